"""Helmholtz's equation without pollution, by the optimal test norm.

This is the ultra-weak method of Monsuur and Stevenson, "A pollution-free ultra-weak FOSLS
discretization of the Helmholtz equation" (2023). A plane wave crosses the unit square.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import as_vector, div, dot, ds, dx, grad, inner

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--k", type=float, default=60.0, help="the wave number (default: 60)")
parser.add_argument("--cells", type=int, default=24, help="along each side (default: 24)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

square = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
k, x, n = fem.Constant(square, args.k), ufl.SpatialCoordinate(square), ufl.FacetNormal(square)

# A complex number is a vector of two parts. We solve -Δu - k²u = 0, with ∂u/∂n / k + i u = g.
i, phase = ufl.perp, k * (np.cos(1) * x[0] + np.sin(1) * x[1])
wave = as_vector([ufl.cos(phase), ufl.sin(phase)])
g = grad(wave) * n / k + i(wave)


# ## The formulation
#
# With p = ∇u / k, every derivative moves to the test functions (v, q). Their norm is that of the
# adjoint operator, so the residual's dual norm is the L2 norm of the error itself. The paper's
# test functions meet the adjoint's boundary condition, for which a large weight stands here.


def adjoint(test):
    """What multiplies u and p in the volume, and what multiplies u on the boundary."""
    v, q = as_vector([test[0], test[1]]), ufl.as_matrix([[test[2], test[3]], [test[4], test[5]]])
    return div(q) / k - v, grad(v) / k + q, -(q * n + i(v)) / k


class Helmholtz(qols.Problem):
    """Both unknowns are continuous, although L2 would do."""

    def least_squares(self, degree: int, length_scale: float) -> qols.LeastSquares:
        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("P", degree, (2,)), qols.L2Norm())
        p = ls.unknown("p", ("P", degree, (2, 2)), qols.L2Norm())

        def residual(test):
            (of_u, of_p, of_trace), v = adjoint(test), as_vector([test[0], test[1]])
            return (dot(u, of_u) + inner(p, of_p)) * dx + (dot(u, of_trace) - dot(g, v) / k) * ds

        def product(a, b):
            (a0, a1, a2), (b0, b1, b2) = adjoint(a), adjoint(b)
            return (dot(a0, b0) + inner(a1, b1)) * dx + 1e2 * k * dot(a2, b2) * ds

        ls.dual_residual("wave", residual, ("P", degree + 2, (6,)), qols.Norm(product))
        return ls


solution = qols.solve(Helmholtz(qols.Domain(square)), degree=2)

# ## Beside the best approximation, and Galerkin's method


def solved(form):
    """The function of degree 2 that makes a form vanish."""
    space = fem.functionspace(square, ("P", 2, (2,)))
    forms = ufl.system(form(ufl.TrialFunction(space), ufl.TestFunction(space)))
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    return LinearProblem(*forms, petsc_options_prefix="demo_", petsc_options=options).solve()


def error(u):
    """The error in L2."""
    form = fem.form((u - wave) ** 2 * dx(degree=10))
    return np.sqrt(square.comm.allreduce(fem.assemble_scalar(form)))


def galerkin(u, v):
    """The usual weak form."""
    return (inner(grad(u), grad(v)) - k**2 * dot(u, v)) * dx + k * dot(i(u) - g, v) * ds


errors = {
    "least squares": error(solution.u),
    "best": error(solved(lambda u, v: dot(u - wave, v) * dx(degree=10))),
    "Galerkin": error(solved(galerkin)),
}
solution.plot("u", args.output / "helmholtz.png", title="|u|, which should be 1")
if square.comm.rank == 0:
    print("L2 errors:", ", ".join(f"{name} {value:.3f}" for name, value in errors.items()))
    print(f"The estimator, for u and p together, is {solution.estimator:.3f}")
