"""Three formulations, and the usual alternative: a penalty on the boundary.

All solve Laplace's equation with mixed boundary conditions, the example in §7.1 of Monsuur, Smeets
and Stevenson, arXiv:2412.05965. We compare the H¹ error of u, which all of them compute.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from ufl import div, dot, ds, dx, grad, inner

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=10_000, help="of each run (default: 10000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm, degree = MPI.COMM_WORLD, 2
problem, exact = qols.examples.mixed_corner(), qols.examples.exact.mixed_corner


def h1_error(u: fem.Function) -> float:
    """The distance to the exact solution in H¹."""
    error = u - exact(ufl.SpatialCoordinate(u.function_space.mesh))
    square = fem.form((error**2 + inner(grad(error), grad(error))) * dx(degree=16))
    return float(np.sqrt(comm.allreduce(fem.assemble_scalar(square))))


# ## The quasi-optimal formulations
#
# "mild" has the flux in H(div), "mild-weak" has it in L2, and "second-order" has only u. The last
# two pay with a test space on the whole mesh, so we count test unknowns too. Each refines by its
# own estimator, and none has a parameter to tune.

runs: dict[str, list[qols.Solution]] = {}
sizes, errors = {}, {}
for name in ("mild", "mild-weak", "second-order"):
    runs[name] = []
    qols.adapt(
        problem,
        degree=degree,
        formulation=name,
        max_dofs=args.max_dofs,
        callback=runs[name].append,
        progress=False,
    )
    sizes[name] = [level.dofs + level.test_dofs for level in runs[name]]
    errors[name] = [h1_error(level.u) for level in runs[name]]

# ## The penalty
#
# This is the mild formulation with its boundary residuals in L2. It minimises
#
#     ‖p - ∇u‖² + ‖div p‖² + penalty (‖u - h‖² on the Dirichlet part + ‖n·p‖² on the Neumann part)
#
# and needs no test space, so plain DOLFINx solves it. It gets the meshes and the trial spaces of
# the mild run: only the boundary norms differ. A large enough penalty does well, but how large is
# enough depends on the mesh: each fixed one falls behind as the cells shrink.


def penalised(mesh: Mesh, penalty: float) -> fem.Function:
    """The minimiser's u."""
    elements = [basix.ufl.element(family, "triangle", degree) for family in ("RT", "P")]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    (p, u), (q, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    weight = fem.Constant(mesh, penalty)
    neumann = ufl.conditional(ufl.And(x[0] < 0, n[1] < -0.5), 1, 0)
    guard = ufl.min_value(1, ufl.CellDiameter(mesh) / 1e-4) ** 2  # the library's, against round-off
    interior = (inner(p - grad(u), q - grad(v)) + guard * div(p) * div(q)) * dx
    boundary = (1 - neumann) * (u - exact(x)) * v + neumann * dot(p, n) * dot(q, n)
    linear = LinearProblem(
        *ufl.system(interior + weight * boundary * ds(degree=10)),
        petsc_options_prefix="penalty_",
        petsc_options={
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
            "ksp_error_if_not_converged": True,
        },
    )
    return linear.solve().sub(1).collapse()


for penalty in (1.0, 1e2, 1e4):
    name = f"penalty {penalty:g}"
    sizes[name] = [level.dofs for level in runs["mild"]]
    errors[name] = [h1_error(penalised(level.domain.mesh, penalty)) for level in runs["mild"]]

if comm.rank == 0:
    axes = Figure(figsize=(6.4, 4.4), layout="constrained").add_subplot()
    print("method          all unknowns   H1 error")
    for name in errors:
        print(f"{name:15} {sizes[name][-1]:12,d} {errors[name][-1]:10.2e}")
        axes.loglog(sizes[name], errors[name], ".-" if name in runs else ".--", label=name)
    axes.set(xlabel="trial and test unknowns", ylabel="$H^1$ error of $u$")
    axes.grid(alpha=0.3)
    axes.legend()
    args.output.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(args.output / "formulations.png", dpi=110)
    print(f"Wrote {args.output / 'formulations.png'}")
