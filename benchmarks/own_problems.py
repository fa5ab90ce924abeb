"""Two first-order systems of users' own: their rates, their estimators and their iterations.

python benchmarks/own_problems.py {curl,heat} DEGREE CELLS...
"""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, dx

import qols_fenicsx as qols


class CurlCurl(qols.Problem):
    """curl h + u = f and h = curl u in the unit cube, where u has no tangential trace."""

    def __init__(self, cells: int):
        super().__init__(qols.Domain(mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3)))
        (self.walls,) = self.conditions()
        s = [ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(self.domain.mesh)]
        self.exact = ufl.as_vector([s[1] * s[2], s[0] * s[2], s[0] * s[1]])

    def least_squares(self, degree, length_scale):
        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("N1curl", degree), qols.HcurlNorm(), vanishes_on=self.walls)
        h = ls.unknown("h", ("N1curl", degree), qols.HcurlNorm())
        ls.l2_residual(h - curl(u))
        ls.l2_residual(curl(h) + u - (1 + 2 * ufl.pi**2) * self.exact)
        return ls

    def error_density(self, solution):
        gaps = solution.u - self.exact, solution.h - curl(self.exact)
        return sum(e**2 + curl(e) ** 2 for e in gaps)


def gradient(u):
    return ufl.as_vector([u.dx(0), u.dx(1)])


def divergence(p):
    return p[0].dx(0) + p[1].dx(1)


class Heat(qols.Problem):
    """∂u/∂t + div p = f and p = -∇u on the unit square, with the third coordinate for time."""

    def __init__(self, cells: int):
        super().__init__(qols.Domain(mesh.create_unit_cube(MPI.COMM_WORLD, *[cells] * 3)))
        x, y, t = ufl.pi * ufl.SpatialCoordinate(self.domain.mesh)
        self.exact = ufl.sin(x) * ufl.sin(y) * ufl.cos(t)
        start, end = ({lambda x, t=t: np.isclose(x[2], t): self.exact} for t in (0, 1))
        self.start, _, self.walls = self.conditions(start=(start, ()), end=(end, ()))

    def least_squares(self, degree, length_scale):
        ls, u0 = qols.LeastSquares(self.domain), self.exact
        hdiv = qols.Norm(lambda p, q: (ufl.dot(p, q) + divergence(p) * divergence(q)) * dx)
        u = ls.unknown("u", ("P", degree), qols.H1Norm(), vanishes_on=self.walls)
        p = ls.unknown("flux", ("P", degree, (2,)), hdiv)
        ls.l2_residual(p + gradient(u))
        ls.l2_residual(u.dx(2) + divergence(p) - u0.dx(2) - 2 * ufl.pi**2 * u0)
        ls.l2_residual(self.start.map(lambda value: u - value))
        return ls

    def error_density(self, solution):
        e, q = solution.u - self.exact, solution.flux + gradient(self.exact)
        return gradient(e) ** 2 + q**2 + (e.dx(2) + divergence(q)) ** 2


def solved(problem: CurlCurl | Heat, degree: int) -> tuple[qols.Solution, float]:
    """The solution by the default solver, and its error."""
    solution = qols.solve(problem, degree=degree)
    square = fem.form(problem.error_density(solution) * dx(degree=2 * degree + 2))
    return solution, float(np.sqrt(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(square))))


if __name__ == "__main__":
    kind, (degree, *sizes) = {"curl": CurlCurl, "heat": Heat}[sys.argv[1]], map(int, sys.argv[2:])
    for cells in sizes:
        start, (solution, error) = time.process_time(), solved(kind(cells), degree)
        if MPI.COMM_WORLD.rank == 0:
            print(
                f"{solution.dofs:9,} unknowns, error {error:.3e}, estimator / error "
                f"{solution.estimator / error:.3f}, {solution.iterations} iterations of "
                f"{solution.history[0].solver}, {time.process_time() - start:.1f} s",
                flush=True,
            )
