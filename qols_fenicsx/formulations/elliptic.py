"""What the elliptic formulations share: the equation's terms, and its weighted norms.

The weights make the result independent of units and materials. With A = I, ℓ = 1, no lower-order
terms and a domain that is not slender, each of them is one.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm

# The weight ℓ²/a stands until it falls this far short of what Poincaré's inequality needs.
_SLACK = 4.0


@dataclass(frozen=True, eq=False)
class Equation:
    """-div(A∇u) + b·∇u + c u = g + div g₂, with its conditions. Absent terms are None.

    `floating` says for each owned cell whether only its mean fixes u there, or is False. `layers`
    has the conditions that `released` took out, in the form of `conditions`.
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
    layers: BoundaryField

    @property
    def closed(self) -> BoundaryField:
        """A field on the facets whose flux is not given, so that H¹ test functions vanish."""
        return self.dirichlet | self.layers

    @property
    def conditions(self) -> BoundaryField:
        """Each condition as (β, α, h) in β n·p + α u = h."""
        return (
            self.dirichlet.map(lambda h: ufl.as_vector([0, 1, h]))
            | self.neumann.map(lambda h: ufl.as_vector([1, 0, h]))
            | self.robin.map(lambda pair: ufl.as_vector([1, pair[0], pair[1]]))
        )

    @property
    def layer_rate(self) -> Expr:
        """How fast a boundary layer decays where the flow leaves, or where it runs along."""
        n = ufl.FacetNormal(self.domain.mesh)
        a, outflow = ufl.dot(self.A * n, n), ufl.dot(self.b, n)
        along = a * ufl.sqrt(ufl.dot(self.b, self.b)) / (2 * self.domain.length_scale)
        return (outflow + ufl.sqrt(outflow**2 + 4 * along)) / (2 * a)

    def layer_height(self, condition: Expr, u: Expr, p: Expr) -> Expr:
        """What such a layer must take from u, for u and p to meet a condition."""
        (beta, alpha, h), n = condition, ufl.FacetNormal(self.domain.mesh)
        slope = ufl.dot(self.A * n, n) * self.layer_rate
        return (beta * ufl.dot(p, n) + alpha * u - h) / (beta * slope + abs(alpha) + 1e-300)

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
        transport: The flow's speed times the domain's size, which has the units of A.
    """

    energy: H1Norm
    potential: H1Norm
    flux: HdivNorm
    layer: Expr | None
    transport: Expr | None


def resolvable(degree: int) -> float:
    """How many times as high as a layer a cell may be, and still form it to about a per cent."""
    return degree * (degree + 1) / 3


def released(eq: Equation, degree: int) -> Equation:
    """The equation without its conditions where the flow leaves through an unresolved layer.

    Such a condition acts only within its layer. A minimiser that cannot form the layer would
    spread the mismatch along the whole streamline.
    """
    if eq.b is None:
        return eq
    domain, n = eq.domain, ufl.FacetNormal(eq.domain.mesh)
    rate = ufl.dot(eq.b, n) / ufl.dot(eq.A * n, n)  # Of the layer's decay, where it is positive.
    # Where neither the inflow nor a reaction fixes u, only the outflow can.
    absorbs = eq.c is not None and weights.smallest(domain, -weights.cell_means(domain, eq.c)) < 0
    if not absorbs and not weights.unresolved(domain, eq.dirichlet | eq.robin, -rate, 0):
        return eq
    layers = weights.unresolved(domain, eq.conditions, rate, resolvable(degree))
    dirichlet, neumann, robin = (f.without(layers) for f in (eq.dirichlet, eq.neumann, eq.robin))
    return replace(eq, dirichlet=dirichlet, neumann=neumann, robin=robin, layers=layers)


def elliptic_norms(eq: Equation, length: float) -> Norms:
    """The norms for an equation and a length scale."""
    domain, A = eq.domain, eq.A
    a = weights.cell_means(domain, A)
    c = np.abs(weights.cell_means(domain, 0 if eq.c is None else eq.c))
    robin = eq.robin.map(lambda pair: abs(pair[0]))
    transport, gradient = None, A
    if eq.b is not None:
        # A flow that crosses the domain limits the response to a source, as a reaction would.
        speed = np.sqrt(weights.cell_means(domain, ufl.dot(eq.b, eq.b)))
        c = c + speed * ~weights.circulating(domain, eq.b) / (2 * length)
        transport = weights.cellwise(domain, 2 * length * speed)
        # The balance sees the slope along the flow, as far as its test norm lets it on a cell.
        time = weights.cellwise(domain, 1 / (c + a / weights.cell_sizes(domain) ** 2))
        gradient = A if A.ufl_shape else A * ufl.Identity(eq.b.ufl_shape[0])
        gradient += time * ufl.outer(eq.b, eq.b)

    anchor = weights.cellwise(domain, c + eq.floating * weights.smallest(domain, a) / length**2)
    is_anchored = eq.b is not None or eq.c is not None or eq.floating is not False
    energy = H1Norm(A, anchor if is_anchored else None, boundary=robin)

    # `compliance` is how much u a unit source raises, and so what a divergence residual weighs.
    slack = _SLACK * (domain.length_scale / length) ** 2
    nominal = 1 / (a / length**2 + c)
    compliance = weights.torsion(domain, energy, eq.closed, slack * nominal) / slack
    layers = []
    if eq.b is not None:
        layers.append(abs(ufl.dot(eq.b, ufl.FacetNormal(domain.mesh))))
    if eq.b is not None or eq.c is not None:
        layers.append(weights.cellwise(domain, np.sqrt(a * c)))
    layer = sum(layers) if layers else None
    boundary = robin if layer is None else robin | eq.dirichlet.map(lambda _: layer)
    inverse = ufl.inv(A) if A.ufl_shape else 1 / A
    return Norms(
        energy,
        H1Norm(gradient, weights.cellwise(domain, 1 / compliance), boundary=boundary),
        HdivNorm(inverse, weights.cellwise(domain, compliance), length),
        layer,
        transport,
    )


def add_dirichlet(ls: LeastSquares, mismatch: BoundaryField, q: int, norms: Norms) -> None:
    """Add u - h on the Dirichlet boundary, tested against the paper's RT_{q+1} (§4.3)."""
    ls.trace_residual("dirichlet", mismatch, q + 2, norms.flux)
    if norms.layer is not None:
        ls.l2_residual(mismatch, norms.layer, name="layers")


def add_layers(ls: LeastSquares, eq: Equation, u: Expr, p: Expr) -> None:
    """Count the energy of the layers that were released, in the estimator alone."""
    if eq.layers:
        outflow = abs(ufl.dot(eq.b, ufl.FacetNormal(eq.domain.mesh)))

        def root_of_energy(c: Expr) -> Expr:
            return eq.layer_height(c, u, p) * ufl.sqrt(outflow / 2 + c[0] * abs(c[1]))

        ls.l2_residual(eq.layers.map(root_of_energy), name="outflow", minimised=False)
