"""What the gap between a mesh and its CAD model changes in a goal, to first order.

With the adjoint z, a goal is the Lagrangian J(u) + ℓ(z) - B(u, z), which is stationary in u and z.
So its derivative along the gap V is that of its integrals with u and z carried along. By Hadamard's
structure theorem, only the boundary and the interfaces between materials count.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.forms.boundary_field import Part
from qols_fenicsx.galerkin.law import gradient_at
from qols_fenicsx.galerkin.weak_form import Loads, WeakForm, vector_at
from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import summed, total
from qols_fenicsx.problems.problem import Problem, totals_of
from qols_fenicsx.quadrature.frames import Frames, lagrange, nodes
from qols_fenicsx.quadrature.points import Points, dot, gauss, times
from qols_fenicsx.results import ShapeDerivative
from qols_fenicsx.spaces.lagrange import Jump

# Data are differentiated by moving their points by this share of the gap.
_STEP = 1e-3


class Answer(NamedTuple):
    """The fields of a solution or of an adjoint, with the loads and any motion that they answer."""

    fields: Mapping[str, fem.Function]
    loads: Loads
    motion: tuple[Part, ...] = ()


@dataclass(eq=False)
class _Surface:
    """Points on the sides that have a gap, with the gap and its derivatives along them."""

    frames: Frames
    gap: Gap

    @cached_property
    def at(self) -> Points:
        """The points."""
        rule = gauss(self.frames.dim - 1, self.gap.model.gap_degree + 5)
        return Points(self.frames, rule, self.gap.sides)

    @cached_property
    def corners(self) -> np.ndarray:
        """The sides' vertices in their first mesh's facets, in the order of the frames."""
        order = np.argsort(self.frames.labelled.side_vertices(self.gap.sides))
        return np.take_along_axis(self.gap.corners, order[..., None], axis=1)

    @cached_property
    def normal(self) -> np.ndarray:
        """The unit normal."""
        return self.at.normal / self.at.measure

    @cached_property
    def duals(self) -> np.ndarray:
        """The surface gradients of the sides' coordinates, as (coordinate, axis, side, point)."""
        at = self.at
        slopes = np.vstack([-at.inverse.sum(axis=0, keepdims=True), at.inverse])
        own = slopes[at.places[:, 1:].T, :, np.arange(len(at.cells))].swapaxes(1, 2)
        return own - self.normal * np.einsum("ai...,i...->a...", own, self.normal)[:, None]

    @cached_property
    def _polynomials(self) -> np.ndarray:
        return self.gap.at(nodes(self.frames.dim - 1, self.gap.model.gap_degree) @ self.corners)

    def _gap(self, gradient: bool) -> np.ndarray:
        basis = lagrange(self.frames.dim - 1, self.gap.model.gap_degree, gradient)
        return self.at.combined(basis, self._polynomials, intrinsic=True)

    @cached_property
    def shift(self) -> np.ndarray:
        """The gap V."""
        return self._gap(False)[0]

    @cached_property
    def rise(self) -> np.ndarray:
        """V·n."""
        return dot(self.shift, self.normal)

    @cached_property
    def slope(self) -> np.ndarray:
        """The surface gradient of V, as (component, axis, side, point)."""
        return np.einsum("ac...,ai...->ci...", self._gap(True), self.duals)

    @cached_property
    def turn(self) -> np.ndarray:
        """The change of the normal."""
        return -np.einsum("c...,ci...->i...", self.normal, self.slope)

    def sampled(self, parts: Iterable[Part], *shape: int) -> tuple[np.ndarray, np.ndarray]:
        """The sum of some boundary data, and its derivative as the points and normals move."""
        at, shape = self.at, (*shape, *self.rise.shape)
        values, changes = np.zeros(shape), np.zeros(shape)
        for part in parts:
            own = np.isin(at.entities, part.sides)
            here, there = (Points(self.frames, at.rule, at.entities[own]) for _ in range(2))
            there.position = here.position + _STEP * self.shift[:, own]
            there.normal = here.normal + _STEP * here.measure * self.turn[:, own]
            before, after = (part.share * points.data(part.value) for points in (here, there))
            values[..., own, :] += before
            # Data need not be defined beyond the mesh.
            changes[..., own, :] += np.where(np.isfinite(after), after - before, 0) / _STEP
        return values, changes

    def derivative(self, density: np.ndarray, carried: np.ndarray) -> ShapeDerivative:
        """∮ density + carried div V, split by the hat functions φ of the first mesh.

        Taking div (φ V) for φ div V changes no sum, and cancels what only slides along a face.
        """
        at, (points, numbers) = self.at, self.gap.vertices
        hats = np.moveaxis(at.rule.points @ self.corners, 2, 0)
        steps = self.corners[:, 1:] - self.corners[:, :1]
        along = np.einsum("nav,ainp,inp->vnp", steps, self.duals, self.shift)
        parts = at.mean(
            at.measure * (hats * (density + carried * np.trace(self.slope)) + carried * along)
        )
        sums = np.bincount(numbers[self.gap.facets].T.ravel(), parts.ravel(), len(points))
        return ShapeDerivative(self.gap, summed(self.frames.labelled.comm, sums))


def shape_derivative(
    gap: Gap,
    form: WeakForm,
    primal: Answer,
    dual: Answer,
    known: Iterable[Loads] = (),
) -> ShapeDerivative:
    """The derivative along the gap of a goal, which is the dual's loads at u plus `known` at 1."""
    frames, law, width = form.frames, form.law, form.law.components
    surface = _Surface(frames, gap)
    at, n, rise = surface.at, surface.normal, surface.rise
    robin, robin_change = surface.sampled(law.robin.parts, width, width)
    is_outer = np.isin(at.entities, frames.labelled.boundary)
    projectors = form.projectors(at)
    free = (np.eye(width)[..., None, None] - projectors) * is_outer[:, None]

    def fields(answer: Answer, own: WeakForm) -> tuple[np.ndarray, ...]:
        state = own.state(answer.fields)
        value, gradient, flux = at.value(state.u), gradient_at(at, state.u), own.flux(at, state)
        inflow, change = surface.sampled(answer.loads.inflow.parts, width)
        # Where a condition gives the traction, that is more accurate than the solution's own.
        traction = np.einsum("ci...,i...->c...", flux, n)
        traction += times(free, inflow - times(robin, value) - traction)
        return value, gradient, flux, traction, inflow, change

    adjoint = replace(form, loads=dual.loads, law=law.transposed() if form.obstacle else law)
    u, grad_u, flux_u, traction_u, inflow_u, change_u = fields(primal, form)
    z, grad_z, _, traction_z, inflow_z, change_z = fields(dual, adjoint)
    volume = dot(vector_at(at, form.loads.source), z) + dot(vector_at(at, dual.loads.source), u)
    volume -= np.sum(flux_u * grad_z + adjoint.source_flux(at) * grad_u, axis=(0, 1))
    if (source := law.source(at, form.state(primal.fields))) is not None:
        volume -= dot(source, z)
    moved_u, moved_z = (np.einsum("ci...,i...->c...", g, surface.shift) for g in (grad_u, grad_z))
    held = (part._replace(is_interior=False) for part, _ in form.dirichlet)
    if dual.motion:
        moved_z = moved_z - times(projectors, surface.sampled(dual.motion, width)[1])
    density = dot(traction_u, moved_z) + dot(traction_z, moved_u - surface.sampled(held, width)[1])
    density += dot(change_u, z) + dot(change_z, u) - dot(times(robin_change, u), z)
    if form.sliding:
        # The true normal is not the smoothed one, so what slides along the one crosses the other.
        tilt = n - times(projectors, n), surface.turn
        slip = z - surface.sampled(dual.motion, width)[0]
        for answer, traction, other in ((primal, traction_u, slip), (dual, traction_z, u)):
            pressure = at.data(law.weight * form.pressure(answer.fields))
            pushes = dot(traction, n) + pressure, dot(traction, n)
            crossing = sum(push * dot(other, own) for push, own in zip(pushes, tilt, strict=True))
            density += crossing * np.isin(at.entities, form.sliding.sides)[:, None]
    carried = dot(inflow_u, z) + dot(inflow_z, u) - dot(times(robin, u), z)
    if frames.joints is not None:
        contact, contact_change = surface.sampled(law.contact.parts, 1)
        here = at.part(own := np.isin(at.entities, frames.joints.sides))
        jump_u, jump_z = (Jump(frames, frames.polynomials(a.fields["u"])) for a in (primal, dual))
        product = jump_u(here) * (jump_z(here) - here.data(dual.loads.jump))
        density[own] -= contact_change[0, own] * product
        carried[own] -= contact[0, own] * product
    for terms in known:
        given, change = surface.sampled(terms.inflow.parts, 1)
        volume = volume + at.data(terms.source)
        carried, density = carried + given[0], density + change[0]
    return surface.derivative(rise * volume + density, carried)


def fixed_totals(problem: Problem, z: fem.Function) -> list[Loads]:
    """The known terms by which a problem's totals stay what they are as the shape changes."""
    return [load.fixed_work(hierarchy_of(problem.domain), z) for load in totals_of(problem)]


def geometric_change(frames: Frames, gap: Gap) -> ShapeDerivative:
    """For a result without an adjoint: the relative change of twice the volume, and of the area.

    The flow through a pipe goes with the square of its cross-section.
    """
    surface, labelled = _Surface(frames, gap), frames.labelled
    volume = total(labelled.comm, measures(cell_points(labelled.mesh)))
    area = total(labelled.comm, measures(labelled.side_points(labelled.boundary)))
    zero = 0 * surface.rise
    stretch = surface.derivative(zero, zero + 1 / area).parts
    swept = surface.derivative(np.abs(surface.rise) * 2 / volume, zero).parts
    return ShapeDerivative(gap, np.abs(stretch) + swept)
