"""A second-order problem in weak form, as its coefficients, loads and Dirichlet conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss
from qols_fenicsx.spaces.norms import H1Norm, StrainNorm


class PointLoad(NamedTuple):
    """The functional value·v + gradient:∇v + pressure q, at one point in each of some cells.

    Attributes:
        at: The cells, with a rule that holds all the points.
        value: Its factor, as (component, cell, point). It is zero at the other cells' points.
        gradient: The same, as (component, axis, cell, point).
        pressure: The same, as (cell, point).
    """

    at: Points
    value: np.ndarray
    gradient: np.ndarray
    pressure: np.ndarray


class Loads(NamedTuple):
    """The functional ∫ source·v - source_flux:∇v - divergence q + ∮ inflow·v, and a point load.

    `jump` has opposite values g on the two sides of some joints, and adds ∮ h g [v] there.
    """

    source: Expr | None
    source_flux: Expr | None
    inflow: BoundaryField
    divergence: Expr | None = None
    point: PointLoad | None = None
    jump: BoundaryField | None = None


class Dirichlet(NamedTuple):
    """The condition Q u = Q h on some facets.

    Attributes:
        part: The facets, with the value h.
        projector: The orthogonal projector Q onto the components that are held; None for all.
    """

    part: Part
    projector: Expr | None = None


class Incompressibility(NamedTuple):
    """The constraint div u + compliance p = divergence, whose multiplier p is a pressure.

    Attributes:
        regions: For each owned cell, the number of the region in which p is continuous; or -1
            where there is no constraint.
        compliance: The reciprocal of Lamé's λ, or None for zero.
        sealed: For each piece of the mesh, whether only its mean fixes p.
    """

    regions: np.ndarray
    compliance: Expr | None
    sealed: np.ndarray


class State(NamedTuple):
    """A solution as piecewise polynomials: u as (component, cell, node), and any pressure."""

    u: np.ndarray
    pressure: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class WeakForm:
    """Find u with (u, v) + ∫ (b·∇u) v - p div v = ℓ(v) for all v that vanish where u is given.

    Attributes:
        hierarchy: The mesh.
        shape: The shape of u.
        energy: The symmetric part (u, v).
        loads: The right-hand side ℓ.
        dirichlet: The Dirichlet conditions.
        nullspace: The fields that have no energy and that no condition fixes.
        advection: The vector b, or None.
        constraint: The equation for the pressure p, if there is one.
        fields: Gives the solution's other fields at a point, from u, its gradient and p.
        eliminated: The names of those that a mixed formulation has as unknowns.
        excess: Gives what the true traction has beyond this form's, from the gradient of u.
        follower: Gives the tractions that depend on that gradient. They make it unsymmetric.
        obstacle: Why minimal test spaces cannot solve it; None if they can.
        other_formulations: The names of the problem's formulations that it does not stand for.
        residuals: What the other formulations call the test spaces.
        unit: The coefficient by which the squared estimator is divided.
        contact: The conductance h on the joints, across which a scalar u may jump by [u]. They
            add ∮ h [u][v] to the energy, and only minimal test spaces carry them.
    """

    hierarchy: Hierarchy
    shape: tuple[int, ...]
    energy: H1Norm
    loads: Loads
    dirichlet: tuple[Dirichlet, ...]
    nullspace: tuple[Expr, ...] = ()
    advection: Expr | None = None
    constraint: Incompressibility | None = None
    fields: Callable[[Expr, Expr, Expr], Mapping[str, Expr]] = lambda *_: {}
    eliminated: tuple[str, ...] = ()
    excess: Callable[[Expr], Expr] | None = None
    follower: Callable[[Expr], BoundaryField] | None = None
    obstacle: str | None = None
    other_formulations: tuple[str, ...] = ()
    residuals: tuple[str, ...] = ("balance", "dirichlet")
    unit: float = 1.0
    contact: BoundaryField | None = None

    @property
    def components(self) -> int:
        """The number of components of u."""
        return self.shape[0] if self.shape else 1

    @property
    def coefficients(self) -> list[Expr]:
        """The data of the bilinear form in the cells."""
        energy, compliance = self.energy, self.constraint and self.constraint.compliance
        data = energy.gradient, energy.value, energy.divergence, self.advection, compliance
        return [ufl.as_ufl(datum) for datum in data if datum is not None]

    @property
    def robin(self) -> tuple[Part, ...]:
        """The coefficients of the boundary term ∮ α u·v."""
        return self.energy.boundary.parts if self.energy.boundary else ()

    @property
    def joints(self) -> tuple[Part, ...]:
        """The parts of `contact`."""
        return self.contact.parts if self.contact else ()

    def frames(self) -> Frames:
        """The frames of its mesh, with its joints."""
        return Frames(self.hierarchy.labelled, self.contact)

    def state(self, frames: Frames, fields: Mapping[str, fem.Function]) -> State:
        """The unknowns among a solution's fields."""
        u, pressure = frames.polynomials(fields["u"]), None
        if self.constraint is not None:
            pressure = (
                frames.polynomials(fields["pressure"]) * (self.constraint.regions >= 0)[:, None]
            )
        return State(u if self.shape else u[None], pressure)

    def pressure(self, fields: Mapping[str, fem.Function]) -> Expr:
        """The multiplier p among a solution's fields, which is zero away from the constraint."""
        if self.constraint is None:
            return ufl.zero()
        return fields["pressure"] * self.hierarchy.labelled.cellwise(self.constraint.regions >= 0)

    def modulus(self, at: Points) -> np.ndarray:
        """The weight of the gradient, or of the strain."""
        return at.data(ufl.as_ufl(self.energy.gradient))

    def flux(
        self, at: Points, gradient: np.ndarray, pressure: np.ndarray | None = None
    ) -> np.ndarray:
        """A∇u, or the stress, of a gradient that is shaped (component, axis, entity, point)."""
        energy, weight = self.energy, self.modulus(at)
        if weight.ndim > 2:
            return np.einsum("ij...,cj...->ci...", weight, gradient)
        is_strain = isinstance(energy, StrainNorm)
        flux = weight / 2 * (gradient + gradient.swapaxes(0, 1)) if is_strain else weight * gradient
        if energy.divergence is not None:
            diagonal = np.einsum("ii...->i...", flux)
            diagonal += at.data(ufl.as_ufl(energy.divergence)) * np.trace(gradient)
        if pressure is not None:
            diagonal = np.einsum("ii...->i...", flux)
            diagonal -= at.value(pressure)
        return flux

    def traction(self, at: Points, state: State) -> np.ndarray:
        """The density of the outward flux on some sides."""
        flux = self.flux(at, gradient_at(at, state.u), state.pressure) + self.source_flux(
            at, self.loads
        )
        return np.einsum("ci...,i...->c...", flux, at.normal)

    def compliance(self, at: Points) -> np.ndarray:
        """That of the constraint, and zero where there is none."""
        assert self.constraint is not None
        is_constrained = self.constraint.regions[at.cells, None] >= 0
        return np.where(is_constrained, at.data(self.constraint.compliance), 0)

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

    def held(self, frames: Frames, sides: np.ndarray) -> np.ndarray:
        """The projector Q of each of these sides, as (component, component, side)."""
        projectors, unit = np.zeros((self.components,) * 2 + sides.shape), np.eye(self.components)
        for part, projector in self.dirichlet:
            own = np.isin(sides, part.sides)
            centres = Points(frames, gauss(frames.dim - 1, 1), sides[own])
            projectors[..., own] = (
                unit[..., None] if projector is None else centres.data(projector)[..., 0]
            )
        return projectors


def gradient_at(at: Points, u: np.ndarray) -> np.ndarray:
    """The gradient of piecewise polynomials, as (component, axis, entity, point)."""
    return np.einsum("ij...,ic...->cj...", at.inverse, at.gradient(u))
