"""Strong advection beside SUPG, on a mesh that does not resolve the outflow layer.

The problem is Eriksson and Johnson's (1993), and SUPG is the method of Brooks and Hughes (1982).
Least squares lets go of the condition at the outflow, and counts its layer in the estimator.
SUPG meets it, so most of its error lies in the last cells.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import div, dot, dx, grad

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=16, help="along each side (default: 16)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

square = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
x, b, eps = ufl.SpatialCoordinate(square), ufl.as_vector([1.0, 0.0]), fem.Constant(square, 1.0)
data = ufl.sin(ufl.pi * x[1]) * (1 - x[0])
problem = qols.EllipticProblem(qols.Domain(square), diffusion=eps, advection=b, dirichlet=data)

# ## SUPG, with the Dirichlet data imposed at the nodes

space = fem.functionspace(square, ("P", 2))
u, v, boundary = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
boundary.interpolate(lambda x: np.sin(np.pi * x[1]) * (1 - x[0]))
walls = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
h = fem.Constant(square, 0.5 / args.cells)  # The distance between nodes.
tau = h / 2 * (1 / ufl.tanh(h / (2 * eps)) - 2 * eps / h)
form = eps * dot(grad(u), grad(v)) + dot(b, grad(u)) * v
form += tau * (dot(b, grad(u)) - eps * div(grad(u))) * dot(b, grad(v))
supg = LinearProblem(
    form * dx,
    ufl.ZeroBaseForm((v,)),
    bcs=[fem.dirichletbc(boundary, walls)],
    petsc_options_prefix="supg_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)


def error(u):
    """The error in L2, without the layer itself, which no rule of quadrature would see."""
    decay = 2 * eps * ufl.pi**2 / (1 + ufl.sqrt(1 + (2 * eps * ufl.pi) ** 2))
    square_of_error = (u - ufl.exp(-decay * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2 * dx(degree=8)
    return np.sqrt(square.comm.allreduce(fem.assemble_scalar(fem.form(square_of_error))))


errors = {}
for eps.value in (1e-3, 1e-5, 1e-8):
    solution = qols.solve(problem, degree=2)
    ours, theirs = errors[float(eps.value)] = error(solution.u), error(supg.solve())
    if square.comm.rank == 0:
        layer = solution.residuals["outflow"]
        print(f"ε = {eps.value:.0e}: the error is {ours:.1e}, and SUPG's {theirs:.1e}.", end=" ")
        print(f"The estimator has {layer:.3f} for the layer, whose energy norm is about 0.5.")
solution.plot("u", args.output / "advection.png")
