"""The residual of a weak form, integrated against any test functions."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import Part
from qols_fenicsx.galerkin.weak_form import State, WeakForm, gradient_at
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.frames import Basis, Frames, lagrange
from qols_fenicsx.quadrature.points import Points, dot, gauss, is_varying
from qols_fenicsx.spaces.lagrange import Jump, LagrangeSpace


class Quadrature:
    """The rules for the integrals of a trial space of some degree, with their geometry."""

    def __init__(self, frames: Frames, degree: int):
        self.frames, self._degree = frames, degree
        self._cells: dict[bool, list[Points]] = {}

    def cells(self, data: Iterable[Expr | None]) -> list[Points]:
        """Rules on the straight cells and on the curved ones, for integrands with these data."""
        frames, varies = self.frames, any(map(is_varying, data))
        if varies not in self._cells:
            self._cells[varies] = []
            for is_bent in (False, True):
                if anywhere(frames.labelled.comm, cells := frames.is_bent == is_bent):
                    rule = gauss(frames.dim, self._rule_degree(is_bent, varies))
                    self._cells[varies].append(at := Points(frames, rule, np.flatnonzero(cells)))
                    _ = at.inverse, at.volume  # All later copies share these.
        return [at.unsampled() for at in self._cells[varies]]

    def sides(self, part: Part) -> Points:
        """A rule on the sides of a part."""
        degree = self._rule_degree(self.frames.labelled.is_curved, is_varying(part.value))
        return Points(self.frames, gauss(self.frames.dim - 1, degree + 2), part.sides)

    def _rule_degree(self, is_bent: bool, varies: bool) -> int:
        degree, dim = self._degree, self.frames.dim
        order = self.frames.labelled.mesh.geometry.cmaps[0].degree if is_bent else 1
        spare = max(2 * order - 4, (4 if dim == 2 else 2) * varies, 0)
        return max(2 * degree, degree + dim - 1) + spare


class TestFunctions(NamedTuple):
    """A basis on a frame: its values, its gradients, and the values of those on a facet."""

    values: Basis
    slopes: Basis
    traces: Basis

    @classmethod
    def lagrange(cls, dim: int, degree: int) -> "TestFunctions":
        """The Lagrange basis."""
        return cls(lagrange(dim, degree), lagrange(dim, degree, True), lagrange(dim - 1, degree))


class WeakResidual:
    """The functional ℓ(v) - B(u, v). Terms are subtracted before they are integrated.

    So it stays accurate under a high contrast or a large offset, as a matrix would not.
    """

    def __init__(self, form: WeakForm, quadrature: Quadrature):
        self._form, loads = form, form.loads
        data = [*form.coefficients, loads.source, loads.source_flux, loads.divergence]
        self.cells = quadrature.cells(data)
        self._inflow = [(part, quadrature.sides(part)) for part in loads.inflow.parts]
        self._robin = [(part, quadrature.sides(part)) for part in form.robin]
        self._joints = [(part, quadrature.sides(part)) for part in form.joints]

    def parts(self, state: State, tests: TestFunctions) -> Iterator[tuple[Points, np.ndarray]]:
        """Its parts on cells and sides, each as (entity, test function, component)."""
        form, loads = self._form, self._form.loads
        for at in self.cells:
            flux = form.flux(at, gradient_at(at, state.u), state.pressure)
            moments = -_tested_gradients(
                at, tests, at.volume * (flux + form.source_flux(at, loads))
            )
            if loads.source is not None or form.energy.value is not None:
                load = form.vector(at, loads.source)
                if form.energy.value is not None:
                    load = load - at.data(ufl.as_ufl(form.energy.value)) * at.value(state.u)
                moments += _tested(at, tests.values, at.volume * load)
            yield at, moments
        if (point := loads.point) is not None:
            at = point.at
            yield (
                at,
                _tested(at, tests.values, point.value)
                + _tested_gradients(at, tests, point.gradient),
            )
        for part, at in self._inflow:
            yield (
                at,
                _tested(at, tests.traces, part.share * at.measure * form.vector(at, part.value)),
            )
        for part, at in self._robin:
            density = part.share * at.measure * at.data(part.value) * at.value(state.u)
            yield at, -_tested(at, tests.traces, density)
        if self._joints:
            yield from self._through_joints(state, tests)

    def _through_joints(
        self, state: State, tests: TestFunctions
    ) -> Iterator[tuple[Points, np.ndarray]]:
        """The heat that crosses. What leaves one side enters the other, to the last digit."""
        frames = self._joints[0][1].frames
        assert frames.joints is not None
        jump, rows = Jump(frames, state.u[0]), []
        for part, at in self._joints:
            density = part.share * at.measure * at.data(part.value)
            rows.append(
                _tested(
                    at, tests.traces, (density * (at.data(self._form.loads.jump) - jump(at)))[None]
                )
            )
        places = [frames.joints.rows(at.entities) for _, at in self._joints]
        halves = np.concatenate(rows)[np.argsort(np.concatenate(places))]
        moments = frames.joints.difference(halves)
        for (_, at), own in zip(self._joints, places, strict=True):
            yield at, moments[own]

    def vector(self, state: State, space: LagrangeSpace) -> np.ndarray:
        """Its value at the basis functions of each local node, as (node, component)."""
        local = (
            (space.side_nodes(at) if at.on_sides else space.nodes[at.cells], moments)
            for at, moments in self.parts(
                state, TestFunctions.lagrange(space.frames.dim, space.degree)
            )
        )
        return space.summed(local, space.components)

    def dilatations(self, state: State) -> Iterator[tuple[Points, np.ndarray]]:
        """The residual of the constraint on the volume, at the points of each rule."""
        form = self._form
        assert form.constraint is not None and state.pressure is not None
        for at in self.cells:
            change = np.trace(gradient_at(at, state.u)) - at.data(form.loads.divergence)
            change += form.compliance(at) * at.value(state.pressure)
            yield at, change * (form.constraint.regions[at.cells, None] >= 0)


def _tested(at: Points, basis: Basis, densities: np.ndarray) -> np.ndarray:
    return np.stack([at.moments(basis, row[None]) for row in densities], axis=2)


def _tested_gradients(at: Points, tests: TestFunctions, densities: np.ndarray) -> np.ndarray:
    pulled = np.einsum("ij...,cj...->ci...", at.inverse, densities)
    return np.stack([at.moments(tests.slopes, rows) for rows in pulled], axis=2)


def energies(
    form: WeakForm, quadrature: Quadrature, pairs: Iterable[tuple[State, State]]
) -> np.ndarray:
    """The symmetric part of the bilinear form at some pairs of states, as (pair, cell)."""
    pairs = list(pairs)
    products = np.zeros((len(pairs), len(quadrature.frames)))
    for at in quadrature.cells(form.coefficients):
        fields = {id(state.u): state.u for pair in pairs for state in pair}
        gradients = {key: gradient_at(at, u) for key, u in fields.items()}
        for row, (a, b) in zip(products, pairs, strict=True):
            density = np.einsum(
                "ci...,ci...->...", form.flux(at, gradients[id(a.u)]), gradients[id(b.u)]
            )
            if form.energy.value is not None:
                density += at.data(ufl.as_ufl(form.energy.value)) * dot(
                    at.value(a.u), at.value(b.u)
                )
            if a.pressure is not None and b.pressure is not None:
                p, q = at.value(a.pressure), at.value(b.pressure)
                density -= p * np.trace(gradients[id(b.u)]) + q * np.trace(gradients[id(a.u)])
                density -= form.compliance(at) * p * q
            row[at.cells] = at.mean(at.volume * density)
    for part in form.robin:
        at = quadrature.sides(part)
        for row, (a, b) in zip(products, pairs, strict=True):
            density = at.measure * at.data(part.value) * dot(at.value(a.u), at.value(b.u))
            row += np.bincount(at.cells, part.share * at.mean(density), len(row))
    for row, (a, b) in zip(products, pairs, strict=True) if form.contact else ():
        row += joint_energies(form, quadrature, a.u[0], b.u[0])
    return products


def joint_energies(
    form: WeakForm, quadrature: Quadrature, u: np.ndarray, v: np.ndarray
) -> np.ndarray:
    """For each cell, its half of ∮ h [u][v] over its joints."""
    frames, products = quadrature.frames, np.zeros(len(quadrature.frames))
    first, second = Jump(frames, u), Jump(frames, v)
    for part in form.joints:
        at = quadrature.sides(part)
        density = part.share * at.measure * at.data(part.value) * first(at) * second(at)
        products += np.bincount(at.cells, at.mean(density), len(frames))
    return products
