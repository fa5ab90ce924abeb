"""Heat conduction in a part from Gmsh: two materials, a heat load and convective cooling.

A chip heats the copper insert of an aluminium heat sink, and air cools the fins. We compute the
chip's temperature with a guaranteed error bar, in SI units and °C, and check the heat's balance.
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
parser.add_argument("--accuracy", type=float, default=1e-7, help="relative (default: 1e-7)")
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
    convection={"air": (transfer, ambient)},
)

# ## Solving
#
# The goal is the mean temperature under the chip. The refinement goes where that needs it: to the
# roots of the fins, the corners of the insert and the chip's edges.

goal = qols.goals.boundary_mean("chip")
solution = qols.adapt(problem, goal=goal, accuracy=args.accuracy)
temperature = solution.measure(goal)
peak, tip = solution.evaluate([[0.0, 0.0], [0.021, 0.022]])

# ## The heat balance
#
# The fields are DOLFINx Functions, and the tags have followed the refinement. A least-squares
# method conserves heat only up to its error, but the certificate's flux does so in every cell.

certificate = solution.certify()


def integral(value: ufl.core.expr.Expr, group: str) -> float:
    """The integral over a named part of the refined boundary."""
    refined = solution.domain
    ds = ufl.Measure("ds", domain=refined.mesh, subdomain_data=refined.facet_tags)
    form = fem.form(value * ds(tuple(refined.facet_groups[group])))
    return comm.allreduce(fem.assemble_scalar(form))


inflow = ufl.dot(certificate.flux, ufl.FacetNormal(solution.domain.mesh))
supplied, removed = integral(inflow, "chip"), -integral(inflow, "air")

path = solution.write(args.output / "heat")
solution.plot("u", args.output / "heat_temperature.png")
solution.plot("indicators", args.output / "heat_indicators.png")
if comm.rank == 0:
    print(f"The chip's mean temperature in °C is {temperature}")
    print(f"{peak:.3f} °C at its centre, {tip:.3f} °C at the tip of the last fin")
    print(f"The {certificate}")
    print(f"{supplied:.3f} W/m enter from the chip, {removed:.3f} W/m leave to the air")
    print(f"Wrote {path} and the pictures beside it")
