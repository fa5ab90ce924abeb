"""An ill-posed problem: Laplace's equation with both u and its flux given on one side only.

This follows Dahmen, Monsuur and Stevenson, "Least squares solvers for ill-posed PDEs that are
conditionally stable" (2023). The error is small near the data, and grows away from them.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from ufl import dot, dx, grad

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--noise", type=float, default=1e-4, help="in the data (default: 1e-4)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD


class Cauchy(qols.Problem):
    """u = sin x sinh y on (0, π) × (0, 1), from its data at y = 0."""

    def __init__(self, domain: qols.Domain, regularisation: float):
        super().__init__(domain)
        self.epsilon = self.coefficient("regularisation", regularisation)
        data = {lambda x: x[1] == 0: lambda x: (args.noise * ufl.sin(7 * x[0]), -ufl.sin(x[0]))}
        self.data, self.unknown_part = self.conditions(data=(data, (2,)))

    def least_squares(self, degree: int, length_scale: float) -> qols.LeastSquares:
        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("P", degree), qols.H1Norm(1, 1))

        def balance(v):
            return dot(grad(u), grad(v)) * dx - self.data.map(lambda pair: pair[1] * v).integral()

        ls.dual_residual(
            "balance", balance, degree + 2, qols.H1Norm(), vanishes_on=self.unknown_part
        )
        ls.trace_residual(
            "value", self.data.map(lambda pair: u - pair[0]), degree + 1, qols.HdivNorm()
        )
        # The estimate of stability holds for functions that are bounded in H¹.
        ls.l2_residual(self.epsilon * ufl.as_vector([u, *grad(u)]), name="size")
        return ls


x = np.linspace(0.5, np.pi - 0.5, 21)
errors = {}
for cells in (2, 4, 8):
    strip = mesh.create_rectangle(comm, [(0, 0), (np.pi, 1)], (3 * cells, cells))
    # The weight is of the size of the noise, or of the error that the mesh allows.
    problem = Cauchy(qols.Domain(strip), regularisation=args.noise + 0.02 / cells**2)
    solution = qols.solve(problem, degree=2, solver="direct")
    errors[cells] = [
        np.abs(solution.evaluate(np.column_stack([x, y + 0 * x])) - np.sin(x) * np.sinh(y)).max()
        for y in (0.25, 0.5, 1.0)
    ]
    if comm.rank == 0:
        print(
            f"h = 1/{cells}: at y = 1/4, 1/2 and 1 the errors are",
            *(f"{e:.1e}" for e in errors[cells]),
        )
solution.plot("u", args.output / "cauchy.png")
