"""The second-order formulation (paper, §6.2), with the H(div) boundary test space of §4.3."""

from functools import partial

from qols_fenicsx.formulations.elliptic import Equation, Norms, add_dirichlet, add_layers
from qols_fenicsx.least_squares.functional import LeastSquares


def second_order(eq: Equation, degree: int, norms: Norms) -> LeastSquares:
    """Find u in H¹, with the usual weak form in the dual of H¹."""
    d, q = eq.domain.mesh.topology.dim, degree - 1

    ls = LeastSquares(eq.domain)
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=eq.floating)

    balance = partial(eq.balance, eq.flux(u), eq.sink(u), u)
    ls.dual_residual("balance", balance, q + d + 1, norms.energy, vanishes_on=eq.closed, core=q + 1)
    add_dirichlet(ls, eq.dirichlet.map(lambda h: u - h), q, norms)
    add_layers(ls, eq, u, eq.flux(u))
    return ls
