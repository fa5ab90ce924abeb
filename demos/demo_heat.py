"""Heat conduction in a part from Gmsh: two materials, a heat load and convective cooling.

A chip heats the copper insert of an aluminium heat sink, and air cools the fins. We compute the
temperature in the cross-section, in SI units and °C, and check that the heat balances.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=20_000, help="stop here (default: 20000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## The problem
#
# The mesh is coarse: it only has to describe the shape. Its physical groups, which heat_sink.geo
# defines, key the data. Newton's law of cooling, n·k∇u = -α (u - ambient), is the Robin pair
# (α, α ambient). The rest of the underside has no condition, and so is insulated.

load, transfer, ambient = 1e5, 80.0, 25.0  # W/m², W/(m² K), °C
domain = qols.read_mesh(Path(__file__).parent / "meshes" / "heat_sink.msh")
problem = qols.EllipticProblem(
    domain,
    diffusion={"aluminium": 200.0, "copper": 400.0},
    neumann={"chip": load},
    robin={"air": (transfer, transfer * ambient)},
)

# ## Solving
#
# The refinement goes to the roots of the fins, the corners of the insert and the chip's edges.

solution = qols.adapt(problem, degree=2, max_dofs=args.max_dofs)
peak, tip = solution.evaluate([[0.0, 0.0], [0.021, 0.022]])

# ## The heat balance
#
# The fields are DOLFINx Functions, and the tags have followed the refinement. A least-squares
# method conserves heat only up to its error, so the balance is a real check.


def integral(value: ufl.core.expr.Expr, group: str) -> float:
    """The integral over a named part of the refined boundary."""
    refined = solution.domain
    ds = ufl.Measure("ds", domain=refined.mesh, subdomain_data=refined.facet_tags)
    form = fem.form(value * ds(tuple(refined.facet_groups[group])))
    return comm.allreduce(fem.assemble_scalar(form))


supplied = integral(ufl.dot(solution.flux, ufl.FacetNormal(solution.domain.mesh)), "chip")
removed = integral(transfer * (solution.u - ambient), "air")

path = solution.write(args.output / "heat")
solution.plot("u", args.output / "heat_temperature.png")
solution.plot("indicators", args.output / "heat_indicators.png")
if comm.rank == 0:
    print(f"{peak:.3f} °C under the chip, {tip:.3f} °C at the tip of the last fin")
    print(f"{supplied:.3f} W/m enter from the chip, {removed:.3f} W/m leave to the air")
    print(f"Wrote {path} and the pictures beside it")
