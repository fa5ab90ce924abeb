"""A second-order problem in weak form, as its coefficients, loads and Dirichlet conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField, Part
from qols_fenicsx.forms.points import Points
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.spaces.norms import H1Norm, StrainNorm


class Loads(NamedTuple):
    """The functional ∫ source·v - source_flux:∇v + ∮ inflow·v."""

    source: Expr | None
    source_flux: Expr | None
    inflow: BoundaryField


class Dirichlet(NamedTuple):
    """The condition Q u = Q h on some facets.

    Attributes:
        part: The facets, with the value h.
        projector: The orthogonal projector Q onto the components that are held; None for all.
    """

    part: Part
    projector: Expr | None = None


@dataclass(frozen=True, eq=False)
class WeakForm:
    """Find u with (u, v) + ∫ (b·∇u) v = ℓ(v) for all v that vanish where u is given.

    Attributes:
        hierarchy: The mesh.
        shape: The shape of u.
        energy: The symmetric part (u, v).
        loads: The right-hand side ℓ.
        dirichlet: The Dirichlet conditions.
        nullspace: The fields that have no energy and that no condition fixes.
        advection: The vector b, or None.
        eliminated: Gives the unknowns that a mixed formulation would have, in terms of u.
    """

    hierarchy: Hierarchy
    shape: tuple[int, ...]
    energy: H1Norm
    loads: Loads
    dirichlet: tuple[Dirichlet, ...]
    nullspace: tuple[Expr, ...] = ()
    advection: Expr | None = None
    eliminated: Callable[[fem.Function], Mapping[str, Expr]] = lambda _: {}

    @property
    def components(self) -> int:
        """The number of components of u."""
        return self.shape[0] if self.shape else 1

    @property
    def coefficients(self) -> list[Expr]:
        """The data of the bilinear form in the cells."""
        data = self.energy.gradient, self.energy.value, self.energy.divergence, self.advection
        return [ufl.as_ufl(datum) for datum in data if datum is not None]

    @property
    def robin(self) -> tuple[Part, ...]:
        """The coefficients of the boundary term ∮ α u·v."""
        return self.energy.boundary.parts if self.energy.boundary else ()

    def flux(
        self, at: Points, gradient: np.ndarray, pressure: fem.Function | None = None
    ) -> np.ndarray:
        """A∇u, or the stress, of a gradient that is shaped (component, axis, entity, point).

        A pressure stands for -λ div u.
        """
        energy, weight = self.energy, at.data(ufl.as_ufl(self.energy.gradient))
        if weight.ndim > 2:
            return np.einsum("ij...,cj...->ci...", weight, gradient)
        if not isinstance(energy, StrainNorm):
            return weight * gradient
        stress = weight / 2 * (gradient + gradient.swapaxes(0, 1))
        diagonal = np.einsum("ii...->i...", stress)
        if pressure is not None:
            diagonal -= at.value(at.frames.polynomials(pressure))
        elif energy.divergence is not None:
            diagonal += at.data(ufl.as_ufl(energy.divergence)) * np.trace(gradient)
        return stress

    def vector(self, at: Points, datum: Expr | None) -> np.ndarray:
        """The values of a datum of u's shape, with an axis for the components in any case."""
        values = at.data(datum)
        return values if values.ndim == 3 else values[None]

    def source_flux(self, at: Points, loads: Loads) -> np.ndarray | float:
        """The values of that load, shaped as a flux is."""
        if loads.source_flux is None:
            return 0.0
        values = at.data(loads.source_flux)
        return values if self.shape else values[None]


def gradient_at(at: Points, u: np.ndarray) -> np.ndarray:
    """The gradient of piecewise polynomials, as (component, axis, entity, point)."""
    return np.einsum("ij...,ic...->cj...", at.inverse, at.gradient(u))
