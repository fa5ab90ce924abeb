"""The modified mild-weak formulation (paper, §4.1 (ii)' and §4.5)."""

from typing import TYPE_CHECKING

from ufl import Form, dot, dx, grad
from ufl.core.expr import Expr

from qols_fenicsx.formulations.weights import Norms, add_dirichlet
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.solvers.norms import L2Norm

if TYPE_CHECKING:
    from qols_fenicsx.formulations.elliptic import EllipticProblem


def mild_weak(problem: "EllipticProblem", degree: int, norms: Norms) -> LeastSquares:
    """Find (p, u) in L2 × H¹, with the balance law in the dual of H¹."""
    d, q = problem.domain.mesh.topology.dim, degree - 1

    ls = LeastSquares(problem.domain)
    p = ls.unknown("flux", ("DG", q, (d,)), L2Norm(norms.flux.value))
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=norms.floating)

    def balance(v: Expr) -> Form:
        inflow = problem._inflow(u).map(lambda h: h * v).integral()
        return (dot(p, grad(v)) + problem._sink(u) * v) * dx - inflow

    ls.l2_residual(p - problem._flux(u), norms.flux.value)
    ls.dual_residual("balance", balance, q + d + 1, norms.energy, vanishes_on=problem.dirichlet)
    add_dirichlet(ls, problem.dirichlet.map(lambda h: u - h), q, norms)
    return ls
