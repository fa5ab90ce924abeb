"""The second-order formulation (paper, §6.2), with the H(div) boundary test space of §4.3."""

from typing import TYPE_CHECKING

from ufl import Form, dot, dx, grad
from ufl.core.expr import Expr

from qols_fenicsx.formulations.weights import Norms, add_dirichlet
from qols_fenicsx.least_squares.functional import LeastSquares

if TYPE_CHECKING:
    from qols_fenicsx.formulations.elliptic import EllipticProblem


def second_order(problem: "EllipticProblem", degree: int, norms: Norms) -> LeastSquares:
    """Find u in H¹, with the usual weak form in the dual of H¹."""
    d, q = problem.domain.mesh.topology.dim, degree - 1

    ls = LeastSquares(problem.domain)
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=norms.floating)

    def balance(v: Expr) -> Form:
        inflow = problem._inflow(u).map(lambda h: h * v).integral()
        return (dot(problem._flux(u), grad(v)) + problem._sink(u) * v) * dx - inflow

    ls.dual_residual("balance", balance, q + d + 1, norms.energy, vanishes_on=problem.dirichlet)
    add_dirichlet(ls, problem.dirichlet.map(lambda h: u - h), q, norms)
    return ls
