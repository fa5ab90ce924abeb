"""A second-order problem in weak form, as its law, loads and Dirichlet conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.galerkin.law import Law, State
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss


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


class Names(NamedTuple):
    """How a weak form answers for the formulations of the paper.

    Attributes:
        residuals: What those call their test spaces.
        eliminated: The fields that they have as unknowns, and that a solution therefore stores.
        others: The formulations that it does not stand for.
    """

    residuals: tuple[str, ...] = ("balance", "dirichlet")
    eliminated: tuple[str, ...] = ()
    others: tuple[str, ...] = ()


class Tractions(NamedTuple):
    """What forces need beyond the law, each as a function of u.

    Attributes:
        excess: What the true traction has beyond that of the law's flux.
        follower: The loads that depend on its gradient. They make the form unsymmetric.
    """

    excess: Callable[[Expr], Expr] | None = None
    follower: Callable[[Expr], BoundaryField] | None = None


@dataclass(frozen=True, eq=False)
class WeakForm:
    """Find u with B(u, v) = ℓ(v) for all v that vanish where u is given.

    Attributes:
        hierarchy: The mesh.
        law: The form B.
        loads: The right-hand side ℓ.
        dirichlet: The Dirichlet conditions.
        nullspace: The fields that have no energy and that no condition fixes.
        constraint: The equation for the pressure p, if there is one.
        fields: Gives the solution's other fields at a point, from u, its gradient and p.
        obstacle: Why Galerkin's method cannot solve it; None if it can.
        unit: The coefficient by which the squared estimator is divided.
        sliding: The facets on which a projector is that of a smoothed normal, and so varies.
    """

    hierarchy: Hierarchy
    law: Law
    loads: Loads
    dirichlet: tuple[Dirichlet, ...]
    nullspace: tuple[Expr, ...] = ()
    constraint: Incompressibility | None = None
    fields: Callable[[Expr, Expr, Expr], Mapping[str, Expr]] = lambda *_: {}
    obstacle: str | None = None
    unit: float = 1.0
    names: Names = field(default_factory=Names)
    tractions: Tractions = field(default_factory=Tractions)
    sliding: BoundaryField | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of u."""
        return self.law.shape

    @property
    def frames(self) -> Frames:
        """The frames of its mesh, with its joints."""
        return self.law.frames

    @property
    def coefficients(self) -> list[Expr]:
        """The data of the bilinear form in the cells."""
        compliance = self.constraint and self.constraint.compliance
        return [*self.law.coefficients, *([] if compliance is None else [compliance])]

    def state(self, fields: Mapping[str, fem.Function]) -> State:
        """The unknowns among a solution's fields."""
        u, pressure = self.frames.polynomials(fields["u"]), None
        if self.constraint is not None:
            inside = self.constraint.regions[:, None] >= 0
            pressure = self.frames.polynomials(fields["pressure"]) * inside
        return State(u if self.shape else u[None], pressure)

    def pressure(self, fields: Mapping[str, fem.Function]) -> Expr:
        """The multiplier p among a solution's fields, which is zero away from the constraint."""
        if self.constraint is None:
            return ufl.zero()
        return fields["pressure"] * self.hierarchy.labelled.cellwise(self.constraint.regions >= 0)

    def flux(self, at: Points, state: State) -> np.ndarray:
        """The law's flux with that of the loads, as (component, axis, entity, point)."""
        flux = self.law.flux(at, state)
        return flux if self.loads.source_flux is None else flux + self.source_flux(at)

    def source_flux(self, at: Points) -> np.ndarray:
        """The values of that load, shaped as a flux is."""
        values = at.data(self.loads.source_flux)
        return values if values.ndim != 3 else values[None]

    def traction(self, at: Points, state: State) -> np.ndarray:
        """The density of the outward flux on some sides."""
        return np.einsum("ci...,i...->c...", self.flux(at, state), at.normal)

    def compliance(self, at: Points) -> np.ndarray:
        """That of the constraint, and zero where there is none."""
        assert self.constraint is not None
        is_constrained = self.constraint.regions[at.cells, None] >= 0
        return np.where(is_constrained, at.data(self.constraint.compliance), 0)

    def held(self, sides: np.ndarray) -> np.ndarray:
        """The projector Q at the centre of each of these sides, as (component, component, side)."""
        return self.projectors(Points(self.frames, gauss(self.frames.dim - 1, 1), sides))[..., 0]

    def projectors(self, at: Points) -> np.ndarray:
        """The same at the points of a rule, with a single point unless there is `sliding`."""
        unit, count = np.eye(self.law.components), len(at.rule.points) if self.sliding else 1
        projectors = np.zeros((*unit.shape, len(at.entities), count))
        for part, projector in self.dirichlet:
            own = np.isin(at.entities, part.sides)
            values = unit[..., None, None] if projector is None else at.part(own).data(projector)
            projectors[:, :, own] = values[..., :count]
        return projectors


def vector_at(at: Points, datum: Expr | None) -> np.ndarray:
    """The values of a scalar or a vector, with an axis for the components in any case."""
    values = at.data(datum)
    return values if values.ndim == 3 else values[None]


def matrix_at(at: Points, datum: Expr) -> np.ndarray:
    """The values of a scalar or a matrix, with two such axes."""
    values = at.data(datum)
    return values if values.ndim == 4 else values[None, None]
