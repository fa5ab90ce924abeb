"""The weighted norms of trial and test spaces. Each named one has its own preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from ufl import div, dx, grad, inner
from ufl.core.expr import Expr

from qols_fenicsx.failures import together
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import cell_means
from qols_fenicsx.mesh.labelled import LabelledMesh, diameters

type Weight = float | Expr

# The wave number of a polynomial of degree j on a facet of size h is this times (j + 1) / h.
WAVE_NUMBER = 2.0


def weighted(weight: Weight, u: Expr, v: Expr) -> Expr:
    """The product of two fields under a scalar weight, or a matrix on their last index."""
    weight = ufl.as_ufl(weight)
    return inner(ufl.dot(u, weight), v) if weight.ufl_shape else weight * inner(u, v)


class Norm:
    """The norm of any inner product, such as an optimal test norm. Its matrix is factorised.

    Args:
        product: Maps two functions to their inner product, as a UFL form.
    """

    def __init__(self, product: Callable[[Expr, Expr], ufl.Form]):
        if not callable(product) or isinstance(product, (ufl.Form, Expr)):
            raise TypeError("Norm takes a function product(v, w) that returns a UFL form.")
        self._product = product

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        with together(ufl.domain.extract_unique_domain(v).ufl_cargo().comm):
            if not isinstance(product := self._product(u, v), ufl.Form):
                raise TypeError(
                    f"The product of a Norm must be a UFL form, not {type(product).__name__}. "
                    "Multiply it by dx."
                )
        factors = {"interior_facet": ufl.avg(factor)} if isinstance(factor, Expr) else {}
        return ufl.Form(
            [
                term.reconstruct(factors.get(term.integral_type(), factor) * term.integrand())
                for term in product.integrals()
            ]
        )


@dataclass(frozen=True, eq=False)
class L2Norm(Norm):
    """The norm with square ∫ value |u|², for discontinuous spaces."""

    value: Weight = 1.0

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        return factor * weighted(self.value, u, v) * dx


@dataclass(frozen=True, eq=False)
class H1Norm(Norm):
    """The norm with square ∫ gradient |∇u|² + value |u|² + divergence (div u)² + ∮ boundary |u|².

    It is for Lagrange spaces. `gradient` may be a matrix. Terms that are None are left out, so
    the default is the seminorm, which suits a space that vanishes somewhere.
    """

    gradient: Weight = 1.0
    value: Weight | None = None
    divergence: Weight | None = None
    boundary: BoundaryField | None = None

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        integrand = weighted(self.gradient, self.derivative(u), self.derivative(v))
        if self.value is not None:
            integrand += weighted(self.value, u, v)
        if self.divergence is not None:
            integrand += self.divergence * div(u) * div(v)
        form = factor * integrand * dx
        if self.boundary:
            form += self.boundary.map(lambda weight: factor * weighted(weight, u, v)).integral()
        return form

    def derivative(self, u: Expr) -> Expr:
        """What the weight `gradient` multiplies."""
        return grad(u)


class StrainNorm(H1Norm):
    """An `H1Norm` of vector fields with the symmetric gradient, which rigid motions do not have.

    As a test norm it couples the components, so that they share one space.
    """

    def derivative(self, u: Expr) -> Expr:
        """The strain."""
        return ufl.sym(grad(u))


@dataclass(frozen=True, eq=False)
class SumNorm(Norm):
    """The norm with square min ‖p - q‖²_rough + ‖q‖²_smooth over q, for discontinuous unknowns.

    A pressure has it: along a narrow channel, only its gradient counts.
    """

    rough: L2Norm
    smooth: H1Norm

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product of the rough part, which bounds the norm from above."""
        return self.rough.form(u, v, factor)


@dataclass(frozen=True, eq=False)
class HdivNorm(Norm):
    """The norm with square ∫ value |p|² + divergence (div p)², for Raviart-Thomas spaces.

    `value` may be a matrix. On tiny cells the second term would swamp the first in floating
    point, so with a `length_scale` ℓ it is multiplied by min(1, h / (1e-4 ℓ))².
    """

    value: Weight = 1.0
    divergence: Weight = 1.0
    length_scale: float | None = None

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        return factor * (weighted(self.value, u, v) + self.divergence * div(u) * div(v)) * dx


@dataclass(frozen=True, eq=False)
class HcurlNorm(Norm):
    """The norm with square ∫ value |u|² + curl |curl u|², for Nédélec spaces.

    `value` may be a matrix, and in 3D so may `curl`.
    """

    value: Weight = 1.0
    curl: Weight = 1.0

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        curls = weighted(self.curl, ufl.curl(u), ufl.curl(v))
        return factor * (weighted(self.value, u, v) + curls) * dx


@dataclass(frozen=True, eq=False)
class CurlSeminorm(Norm):
    """The seminorm of the vector potentials of divergence-free fields in 3D.

    Attributes:
        weight: The weight of the curl.
        shift: That of a small mass term, which keeps its preconditioner regular.
    """

    weight: Weight
    shift: Weight

    def form(self, u: Expr, v: Expr, factor: Weight = 1) -> ufl.Form:
        """The inner product, with its integrand multiplied by `factor`."""
        return factor * weighted(self.weight, ufl.curl(u), ufl.curl(v)) * dx


def scalar_weights(labelled: LabelledMesh, weight: Weight) -> np.ndarray:
    """The mean of a weight on each owned cell; for a matrix, that of its eigenvalues."""
    means = cell_means(labelled, ufl.as_ufl(weight))
    return np.einsum("nii->n", means) / labelled.dim if means.ndim > 1 else means


def tempered(labelled: LabelledMesh, norm: HdivNorm) -> HdivNorm:
    """The norm with the factor for tiny cells worked into its weight."""
    if norm.length_scale is None:
        return norm
    h = diameters(labelled.mesh)
    weight = cell_means(labelled, ufl.as_ufl(norm.divergence))
    weight = weight * np.minimum(1, h / (1e-4 * norm.length_scale)) ** 2
    # Where materials differ, the ratio of the two terms can be large on ordinary cells too.
    ceiling = 1e12 * h**2 * scalar_weights(labelled, norm.value)
    return HdivNorm(norm.value, labelled.cellwise(np.minimum(weight, ceiling)))
