"""Your own PDE: linear elasticity with prescribed displacements.

We solve -div σ(u) = f, with σ(u) = 2μ ε(u) + λ (div u) I and u given on the boundary. One class
lists the residuals. The solver, the estimator, adaptivity and MPI come from the library.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx.mesh import create_rectangle
from ufl import div, dot, dx, grad, inner, sym
from ufl.core.expr import Expr

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=4000, help="stop here (default: 4000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## The formulation
#
# The balance of forces is measured in the dual of H¹₀, and the displacement on the boundary in
# H^½. Together they are equivalent to the H¹ error of u, with constants that grow with λ/μ.


class Elasticity(qols.Problem):
    """An isotropic body of one material, with Lamé constants `mu` and `lam`."""

    def __init__(self, domain: qols.Domain, mu: float, lam: float, force: Any, displacement: Any):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        self.mu, self.lam = self.coefficient("mu", mu), self.coefficient("lam", lam)
        self.force = self.coefficient("force", force, [(d,)])
        self.displacement, uncovered = self.conditions(displacement=(displacement, (d,)))
        if uncovered:
            raise ValueError("displacement must cover the whole boundary.")

    def least_squares(self, degree: int, length_scale: float) -> qols.LeastSquares:
        d, area = self.domain.mesh.topology.dim, length_scale**2
        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("P", degree, (d,)), qols.H1Norm(value=1 / area))

        def balance(v: Expr) -> ufl.Form:
            work = 2 * self.mu * inner(sym(grad(u)), grad(v)) + self.lam * div(u) * div(v)
            # Dividing by a modulus gives both residuals the same units.
            return (work - dot(self.force, v)) / (2 * self.mu) * dx

        ls.dual_residual(
            "balance", balance, degree + d, qols.H1Norm(), shape=(d,), vanishes_on=self.displacement
        )
        mismatch = self.displacement.map(lambda h: u - h)
        ls.trace_residual("boundary", mismatch, degree + 1, qols.HdivNorm(1, area, length_scale))
        return ls


# ## A known solution
#
# This is the upper half of a steel plate in plane strain, around the tip of a crack that opens
# along the negative x-axis. The stress is unbounded at the origin.

mu, lam = 80e9, 120e9


def crack(x: Expr) -> Expr:
    """The displacement of mode I."""
    r, theta = ufl.sqrt(dot(x, x)), ufl.atan2(abs(x[1]), x[0])
    kappa = (lam + 3 * mu) / (lam + mu)
    direction = ufl.as_vector([ufl.cos(theta / 2), ufl.sin(theta / 2)])
    return 1e-4 * ufl.sqrt(r) * (kappa - ufl.cos(theta)) * direction


domain = qols.Domain(create_rectangle(comm, [(-1.0, 0.0), (1.0, 1.0)], (4, 2)))
problem = Elasticity(domain, mu, lam, force=(0.0, 0.0), displacement=crack)
solution = qols.adapt(problem, degree=2, max_dofs=args.max_dofs)
error = qols.examples.exact.error(solution, crack)

# ## Are the test spaces large enough?
#
# `inf_sup` gives the least share of each residual that its test space sees. It must stay away
# from zero under refinement.

constants = qols.inf_sup(problem.refined(2).least_squares(2, 1.0))

path = solution.write(args.output / "elasticity")
solution.plot("u", args.output / "elasticity_displacement.png")
if comm.rank == 0:
    print(f"H1 error {error:.2e}, estimator / error {solution.estimator / error:.2f}")
    print("inf-sup constants:", ", ".join(f"{name} {c:.2f}" for name, c in constants.items()))
    print(f"Wrote {path} and the picture beside it")
