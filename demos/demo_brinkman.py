"""Your own PDE: Brinkman flow, through a channel that is filled with a porous medium.

We solve -Δu + u/k + ∇p = 0 and div u = 0, with the permeability k and u given on the boundary. One
class lists the residuals. The solver, the estimator, adaptivity and MPI come from the library.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_unit_square
from ufl import div, dot, dx, grad, inner
from ufl.core.expr import Expr

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=10_000, help="stop here (default: 10000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## The formulation
#
# The balance of forces is measured in the dual of the energy |∇v|² + |v|²/k, the divergence in L2,
# and the velocity on the boundary in H^½. The term u/k needs test functions with a bubble for each
# moment of u on a cell, which have the degree of u plus d + 1.


class Brinkman(qols.Problem):
    """A fluid of unit viscosity in a porous medium."""

    def __init__(self, domain: qols.Domain, permeability: Any, velocity: Any):
        super().__init__(domain)
        self.k = self.coefficient("permeability", permeability)
        self.velocity, uncovered = self.conditions(velocity=(velocity, (domain.mesh.topology.dim,)))
        if uncovered:
            raise ValueError("velocity must cover the whole boundary.")

    def least_squares(self, degree: int, length_scale: float) -> qols.LeastSquares:
        d, k = self.domain.mesh.topology.dim, self.k
        energy = qols.H1Norm(1, 1 / k)
        # Over distances beyond √k, Darcy's law makes the pressure's gradient count, not its size.
        darcy = qols.SumNorm(qols.L2Norm(), qols.H1Norm(k, k / length_scale**2))

        ls = qols.LeastSquares(self.domain)
        u = ls.unknown("u", ("P", degree, (d,)), energy)
        p = ls.unknown("pressure", ("DG", degree - 1), darcy, mean_zero=True)
        mismatch, n = self.velocity.map(lambda h: u - h), ufl.FacetNormal(self.domain.mesh)

        def momentum(v: Expr) -> ufl.Form:
            return (inner(grad(u), grad(v)) + dot(u, v) / k - p * div(v)) * dx

        def mass(q: Expr) -> ufl.Form:
            return div(u) * q * dx - mismatch.map(lambda gap: dot(gap, n) * q).integral()

        ls.dual_residual(
            "momentum", momentum, degree + d + 1, energy, shape=(d,), vanishes_on=self.velocity
        )
        ls.l2_residual(div(u))
        ls.dual_residual("mass", mass, 1, darcy.smooth)
        ls.trace_residual("velocity", mismatch, degree + 1, qols.HdivNorm(1, k, length_scale))
        return ls


# ## A known solution
#
# The flow is a plug, with layers of width √k at the walls.

k = 1e-3


def plug(x: Expr) -> Expr:
    """The velocity under a pressure gradient of -1/k."""
    return ufl.as_vector([1 - ufl.cosh((x[1] - 0.5) / k**0.5) / np.cosh(0.5 / k**0.5), 0])


problem = Brinkman(qols.Domain(create_unit_square(comm, 2, 2)), k, plug)
solution = qols.adapt(problem, max_dofs=args.max_dofs)
error = qols.examples.exact.error(solution, plug)

# ## Are the test spaces large enough?
#
# `inf_sup` gives the least share of each residual that its test space sees. It must stay away
# from zero under refinement.

constants = qols.inf_sup(problem.refined(4).least_squares(2, 0.5))

path = solution.write(args.output / "brinkman")
solution.plot("u", args.output / "brinkman_velocity.png")
if comm.rank == 0:
    print(f"H1 error {error:.2e}, estimator / error {solution.estimator / error:.2f}")
    print(f"inf-sup constants: {constants['momentum']:.2f} and {constants['velocity']:.2f}")
    print(f"Wrote {path} and the picture beside it")
