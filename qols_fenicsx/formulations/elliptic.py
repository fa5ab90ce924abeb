"""What the elliptic formulations share: the equation's terms, and its weighted norms.

The weights make the result independent of units and materials. With A = I, ℓ = 1, no lower-order
terms and a domain that is not slender, each of them is one.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.geometry.domain import Domain
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm

# The weight ℓ²/a stands until it falls this far short of what Poincaré's inequality needs.
_SLACK = 4.0


@dataclass(frozen=True, eq=False)
class Equation:
    """-div(A∇u) + b·∇u + c u = g + div g₂, with its conditions. Absent terms are None.

    `floating` says for each owned cell whether only its mean fixes u there, or is False.
    """

    domain: Domain
    A: Expr
    b: Expr | None
    c: Expr | None
    g: Expr | None
    g2: Expr | None
    dirichlet: BoundaryField
    neumann: BoundaryField
    robin: BoundaryField
    floating: np.ndarray | bool

    def flux(self, u: Expr) -> Expr:
        """A∇u + g₂."""
        return self.A * ufl.grad(u) if self.g2 is None else self.A * ufl.grad(u) + self.g2

    def sink(self, u: Expr, gradient: Expr | None = None) -> Expr:
        """b·∇u + c u - g, which is div p at the solution. `gradient` may stand for ∇u."""
        sink = ufl.zero()
        if self.b is not None:
            sink += ufl.dot(self.b, ufl.grad(u) if gradient is None else gradient)
        if self.c is not None:
            sink += self.c * u
        return sink if self.g is None else sink - self.g

    def inflow(self, u: Expr) -> BoundaryField:
        """What the Neumann and Robin conditions say that n·p is."""
        return self.neumann | self.robin.map(lambda pair: pair[1] - pair[0] * u)

    def balance(self, p: Expr, sink: Expr, u: Expr, v: Expr) -> ufl.Form:
        """The weak form of div p = sink with those conditions, tested by v."""
        inflow = self.inflow(u).map(lambda h: h * v).integral()
        return (ufl.dot(p, ufl.grad(v)) + sink * v) * ufl.dx - inflow


@dataclass(frozen=True, eq=False)
class Norms:
    """The norms of an elliptic problem.

    Attributes:
        energy: For H¹ test functions, which vanish on the Dirichlet boundary.
        potential: For u, which does not.
        flux: For H(div), as the dual of `potential`.
        layer: The energy per area of the boundary layer that a unit mismatch in u causes, with
            advection or reaction. A mesh that does not resolve the layer cannot see that.
    """

    energy: H1Norm
    potential: H1Norm
    flux: HdivNorm
    layer: Expr | None


def elliptic_norms(eq: Equation, length: float) -> Norms:
    """The norms for an equation and a length scale."""
    domain, A = eq.domain, eq.A
    a = weights.cell_means(domain, A)
    c = np.abs(weights.cell_means(domain, 0 if eq.c is None else eq.c))
    robin = eq.robin.map(lambda pair: abs(pair[0]))

    anchor = weights.cellwise(domain, c + eq.floating * weights.smallest(domain, a) / length**2)
    is_anchored = eq.c is not None or eq.floating is not False
    energy = H1Norm(A, anchor if is_anchored else None, boundary=robin)

    # `compliance` is how much u a unit source raises, and so what a divergence residual weighs.
    slack = _SLACK * (domain.length_scale / length) ** 2
    nominal = 1 / (a / length**2 + c)
    compliance = weights.torsion(domain, energy, eq.dirichlet, slack * nominal) / slack
    layers = []
    if eq.b is not None:
        layers.append(abs(ufl.dot(eq.b, ufl.FacetNormal(domain.mesh))))
    if eq.c is not None:
        layers.append(weights.cellwise(domain, np.sqrt(a * c)))
    layer = sum(layers) if layers else None
    boundary = robin if layer is None else robin | eq.dirichlet.map(lambda _: layer)
    inverse = ufl.inv(A) if A.ufl_shape else 1 / A
    return Norms(
        energy,
        H1Norm(A, weights.cellwise(domain, 1 / compliance), boundary=boundary),
        HdivNorm(inverse, weights.cellwise(domain, compliance), length),
        layer,
    )


def add_dirichlet(ls: LeastSquares, mismatch: BoundaryField, q: int, norms: Norms) -> None:
    """Add u - h on the Dirichlet boundary, tested against the paper's RT_{q+1} (§4.3)."""
    ls.trace_residual("dirichlet", mismatch, q + 2, norms.flux)
    if norms.layer is not None:
        ls.l2_residual(mismatch, norms.layer)
