"""Stokes flow in velocity, pressure and vorticity (paper, §5)."""

from ufl import Form, curl, div, dot, dx, inner
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, L2Norm

# The paper weighs all residuals alike. These weights conserve mass better, bring the estimator
# close to the H¹ error of u, and save iterations.
_CONSTRAINT_WEIGHT = 16.0
_VORTICITY_WEIGHT = 4.0


def vorticity(
    domain: Domain, degree: int, length: float, nu: Expr, f: Expr, g: Expr, velocity: BoundaryField
) -> LeastSquares:
    """Find (u, p, ω) with ν curl ω + ∇p = f + ν∇g, div u = g and ω = curl u, for constant ν."""
    d, q = domain.mesh.topology.dim, degree - 1
    area = weights.constant(domain, length**2)
    gamma, kappa = _CONSTRAINT_WEIGHT, _VORTICITY_WEIGHT

    ls = LeastSquares(domain)
    u = ls.unknown("u", ("P", q + 1, (d,)), H1Norm(kappa, gamma / area, divergence=gamma))
    p = ls.unknown("pressure", ("DG", q), L2Norm(1 / nu**2), mean_zero=True)
    omega = ls.unknown("vorticity", ("DG", q) if d == 2 else ("DG", q, (3,)), L2Norm(kappa))

    def momentum(v: Expr) -> Form:
        return (inner(omega, curl(v)) + (g - p / nu) * div(v) - dot(f, v) / nu) * dx

    ls.dual_residual("momentum", momentum, q + d, H1Norm(), shape=(d,), vanishes_on=velocity)
    ls.l2_residual(div(u) - g, gamma, name="volume")
    ls.l2_residual(omega - curl(u), kappa, name="rotation")
    boundary_norm = HdivNorm(1 / gamma, area / gamma, length)
    ls.trace_residual("velocity", velocity.map(lambda h: u - h), q + 2, boundary_norm)
    return ls
