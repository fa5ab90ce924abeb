"""The residual of a weak form, integrated against any test functions."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import Part
from qols_fenicsx.galerkin import sliding
from qols_fenicsx.galerkin.law import State, gradient_at
from qols_fenicsx.galerkin.weak_form import WeakForm, matrix_at, vector_at
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.frames import Basis, Frames, lagrange
from qols_fenicsx.quadrature.points import Points, dot, gauss, is_varying, times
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
        self._robin = [(part, quadrature.sides(part)) for part in form.law.robin.parts]
        self._joints = [(part, quadrature.sides(part)) for part in form.law.contact.parts]

    def parts(self, state: State, tests: TestFunctions) -> Iterator[tuple[Points, np.ndarray]]:
        """Its parts on cells and sides, each as (entity, test function, component)."""
        form, loads = self._form, self._form.loads
        for at in self.cells:
            moments = -_tested_gradients(at, tests, at.volume * form.flux(at, state))
            if (source := form.law.source(at, state)) is not None or loads.source is not None:
                load = vector_at(at, loads.source) - (0 if source is None else source)
                moments += _tested(at, tests.values, at.volume * load)
            yield at, moments
        if (point := loads.point) is not None:
            moments = _tested_gradients(point.at, tests, point.gradient)
            yield point.at, moments + _tested(point.at, tests.values, point.value)
        for part, at in self._inflow:
            density = part.share * at.measure * vector_at(at, part.value)
            yield at, _tested(at, tests.traces, density)
        for part, at in self._robin:
            yield at, -_tested(at, tests.traces, outflow(part, at, state))
        yield from sliding.pressed(form, state, tests.traces)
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
            change = form.law.dilatation(at, state) - at.data(form.loads.divergence)
            change = change + form.compliance(at) * at.value(state.pressure)
            yield at, change * (form.constraint.regions[at.cells, None] >= 0)


def outflow(robin: Part, at: Points, state: State) -> np.ndarray:
    """The density of what leaves through some sides of a part of `Law.robin`."""
    return robin.share * at.measure * times(matrix_at(at, robin.value), at.value(state.u))


def _tested(at: Points, basis: Basis, densities: np.ndarray) -> np.ndarray:
    return np.stack([at.moments(basis, row[None]) for row in densities], axis=2)


def _tested_gradients(at: Points, tests: TestFunctions, densities: np.ndarray) -> np.ndarray:
    pulled = np.einsum("ij...,cj...->ci...", at.inverse, densities)
    return np.stack([at.moments(tests.slopes, rows) for rows in pulled], axis=2)


def energies(
    form: WeakForm, quadrature: Quadrature, pairs: Iterable[tuple[State, State]]
) -> np.ndarray:
    """The bilinear form at some pairs of states, as (pair, cell)."""
    pairs, law = list(pairs), form.law
    products = np.zeros((len(pairs), len(quadrature.frames)))
    for at in quadrature.cells(form.coefficients):
        for row, (a, b) in zip(products, pairs, strict=True):
            density = np.einsum("ci...,ci...->...", law.flux(at, a), gradient_at(at, b.u))
            if (source := law.source(at, a)) is not None:
                density = density + dot(source, at.value(b.u))
            if a.pressure is not None and b.pressure is not None:
                change = law.dilatation(at, a) + form.compliance(at) * at.value(a.pressure)
                density = density - at.value(b.pressure) * change
            row[at.cells] = at.mean(at.volume * density)
    for part in law.robin.parts:
        at = quadrature.sides(part)
        for row, (a, b) in zip(products, pairs, strict=True):
            density = dot(outflow(part, at, a), at.value(b.u))
            row += np.bincount(at.cells, at.mean(density), len(row))
    for part in law.contact.parts:
        at = quadrature.sides(part)
        for row, pair in zip(products, pairs, strict=True):
            first, second = (Jump(quadrature.frames, state.u[0])(at) for state in pair)
            density = part.share * at.measure * at.data(part.value) * first * second
            row += np.bincount(at.cells, at.mean(density), len(row))
    return products
