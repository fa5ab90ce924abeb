"""The heat equation in space and time at once, with the last coordinate for time.

This is the method of Führer and Karkulik, "Space-time least-squares finite elements for parabolic
equations" (2021). All residuals are in L2, and the estimator refines in space and in time alike.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dim", type=int, choices=(1, 2), default=1, help="of space (default: 1)")
parser.add_argument("--degree", type=int, default=2, help="(default: 2)")
parser.add_argument("--max-dofs", type=int, default=5000, help="stop here (default: 5000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
d, comm = args.dim, MPI.COMM_WORLD


def gradient(u):
    """In space."""
    return ufl.as_vector([u.dx(i) for i in range(d)])


def divergence(p):
    """In space."""
    return sum(p[i].dx(i) for i in range(d))


def exact(x):
    """The temperature, from which the data are made."""
    return ufl.cos(ufl.pi * x[d]) * np.prod([ufl.sin(ufl.pi * x[i]) for i in range(d)])


class Heat(qols.Problem):
    """∂u/∂t + div p = f and p = -∇u, with u = 0 on the walls and u given at the start."""

    def __init__(self, domain: qols.Domain):
        super().__init__(domain)
        start, end = (lambda x, t=t: np.isclose(x[d], t) for t in (0, 1))
        self.start, _, self.walls = self.conditions(start=({start: exact}, ()), end=({end: 0}, ()))

    def least_squares(self, degree: int, length_scale: float) -> qols.LeastSquares:
        u0 = exact(ufl.SpatialCoordinate(self.domain.mesh))
        source = u0.dx(d) - divergence(gradient(u0))
        # No named norm has a divergence in space alone.
        hdiv = qols.Norm(lambda p, q: (ufl.dot(p, q) + divergence(p) * divergence(q)) * dx)

        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("P", degree), qols.H1Norm(), vanishes_on=self.walls)
        p = ls.unknown("flux", ("P", degree, (d,)), hdiv)
        ls.l2_residual(p + gradient(u), name="flux_law")
        ls.l2_residual(u.dx(d) + divergence(p) - source, name="balance")
        ls.l2_residual(self.start.map(lambda value: u - value), name="start")
        return ls


def error_of(solution):
    """The error of u and p, in the norm in which the problem is well posed."""
    u0 = exact(ufl.SpatialCoordinate(solution.domain.mesh))
    e, q = solution.u - u0, solution.flux + gradient(u0)
    square = (gradient(e) ** 2 + q**2 + (e.dx(d) + divergence(q)) ** 2) * dx(degree=8)
    return np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(square))))


box = mesh.create_unit_square(comm, 4, 4) if d == 1 else mesh.create_unit_cube(comm, 3, 3, 3)
solution = qols.adapt(Heat(qols.Domain(box)), degree=args.degree, max_dofs=args.max_dofs)
error = error_of(solution)
solution.plot("u", args.output / "space_time.png")
if comm.rank == 0:
    print(
        f"The error is {error:.2e}, and the estimator {solution.estimator / error:.2f} times that"
    )
    print(", ".join(f"{name} {norm:.1e}" for name, norm in solution.residuals.items()))
