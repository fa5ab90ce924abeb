"""The modified mild formulation (paper, §4.1 (i)')."""

from typing import TYPE_CHECKING

from ufl import FacetNormal, div, dot

from qols_fenicsx.formulations.weights import Norms, add_dirichlet
from qols_fenicsx.least_squares.functional import LeastSquares

if TYPE_CHECKING:
    from qols_fenicsx.formulations.elliptic import EllipticProblem


def mild(problem: "EllipticProblem", degree: int, norms: Norms) -> LeastSquares:
    """Find (p, u) in H(div) × H¹, with both field equations in L2."""
    mesh, q = problem.domain.mesh, degree - 1
    d, n = mesh.topology.dim, FacetNormal(mesh)
    flux_norm = norms.flux._tempered(problem.domain._labelled)

    ls = LeastSquares(problem.domain)
    p = ls.unknown("flux", ("RT", q + 1), flux_norm, from_residuals=True)  # The paper's RT_q.
    u = ls.unknown("u", ("P", q + 1), norms.potential, mean_zero=norms.floating)

    ls.l2_residual(p - problem._flux(u), flux_norm.value)
    ls.l2_residual(problem._sink(u) - div(p), flux_norm.divergence)
    add_dirichlet(ls, problem.dirichlet.map(lambda h: u - h), q, norms)
    ls.trace_residual(
        "neumann", problem._inflow(u).map(lambda h: dot(p, n) - h), q + d, norms.energy
    )
    return ls
