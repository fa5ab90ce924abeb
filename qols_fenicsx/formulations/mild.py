"""The modified mild formulation (paper, §4.1 (i)')."""

from ufl import FacetNormal, div, dot

from qols_fenicsx import weights
from qols_fenicsx.formulations.elliptic import Equation, Norms, add_dirichlet, add_layers
from qols_fenicsx.least_squares.functional import LeastSquares


def mild(eq: Equation, degree: int, norms: Norms) -> LeastSquares:
    """Find (p, u) in H(div) × H¹, with both field equations in L2."""
    mesh, q = eq.domain.mesh, degree - 1
    d, n = mesh.topology.dim, FacetNormal(mesh)
    flux_norm = weights.tempered(eq.domain, norms.flux)

    ls = LeastSquares(eq.domain)
    p = ls.unknown("flux", ("RT", q + 1), flux_norm, from_residuals=True)  # The paper's RT_q.
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=eq.floating)

    ls.l2_residual(p - eq.flux(u), flux_norm.value, name="constitutive")
    ls.l2_residual(eq.sink(u) - div(p), flux_norm.divergence, name="balance")
    add_dirichlet(ls, eq.dirichlet.map(lambda h: u - h), q, norms)
    ls.trace_residual("neumann", eq.inflow(u).map(lambda h: dot(p, n) - h), q + d, norms.energy)
    add_layers(ls, eq, u, p)
    return ls
