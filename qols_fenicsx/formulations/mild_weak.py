"""The modified mild-weak formulation (paper, §4.1 (ii)' and §4.5)."""

from functools import partial

from qols_fenicsx.formulations.elliptic import Equation, Norms, add_dirichlet, add_layers
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import L2Norm


def mild_weak(eq: Equation, degree: int, norms: Norms) -> LeastSquares:
    """Find (p, u) in L2 × H¹, with the balance law in the dual of H¹."""
    d, q = eq.domain.mesh.topology.dim, degree - 1

    ls = LeastSquares(eq.domain)
    p = ls.unknown("flux", ("DG", q, (d,)), L2Norm(norms.flux.value))
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=eq.floating)

    ls.l2_residual(p - eq.flux(u), norms.flux.value, name="constitutive")
    balance = partial(eq.balance, p, eq.sink(u), u)
    ls.dual_residual("balance", balance, q + d + 1, norms.energy, vanishes_on=eq.closed, core=q + 1)
    add_dirichlet(ls, eq.dirichlet.map(lambda h: u - h), q, norms)
    add_layers(ls, eq, u, p)
    return ls
