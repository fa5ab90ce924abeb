"""The ultra-weak formulation (paper, footnote in §3.2), in which both conditions are natural."""

from dataclasses import replace
from functools import partial

from ufl import FacetNormal, Form, Identity, div, dot, dx, inv
from ufl.core.expr import Expr

from qols_fenicsx.formulations.elliptic import Equation, Norms, add_layers
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import L2Norm


def ultra_weak(eq: Equation, degree: int, norms: Norms) -> LeastSquares:
    """Find (p, u) in L2 × L2, with every derivative on the test functions in H(div) × H¹."""
    mesh, k = eq.domain.mesh, degree
    d, n = mesh.topology.dim, FacetNormal(mesh)

    ls = LeastSquares(eq.domain)
    p = ls.unknown("flux", ("DG", k, (d,)), L2Norm(norms.flux.value))
    u = ls.unknown("u", ("DG", k), L2Norm(norms.potential.value), mean_zero=eq.floating)
    gradient = norms.flux.value * (p if eq.g2 is None else p - eq.g2)  # A⁻¹(p - g₂) = ∇u

    def constitutive(tau: Expr) -> Form:
        values = eq.dirichlet.map(lambda h: h * dot(tau, n)).integral()
        return (dot(gradient, tau) + u * div(tau)) * dx - values

    # The test spaces hold bubbles for the moments of degree k on each cell and facet.
    norm, free = norms.flux, eq.inflow(u) | eq.layers
    if norms.transport is not None:
        # The flow acts on p, so p must stay as close to ∇u as if the flow were a diffusion.
        mixing = eq.A + norms.transport * (Identity(d) if eq.A.ufl_shape else 1)
        norm = replace(norm, value=inv(mixing))
    ls.dual_residual("constitutive", constitutive, k + 2, norm, vanishes_on=free)
    balance = partial(eq.balance, p, eq.sink(u, gradient), u)
    ls.dual_residual("balance", balance, k + d + 1, norms.energy, vanishes_on=eq.closed, core=k + 1)
    add_layers(ls, eq, u, p)
    return ls
