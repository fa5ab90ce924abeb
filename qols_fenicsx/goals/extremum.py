"""The largest or the smallest value of a field."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.geometry.keys import Key, Material
from qols_fenicsx.geometry.selection import select_cells
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Assessor, Goal, GoalValue
from qols_fenicsx.goals.point_value import Point, check_field
from qols_fenicsx.goals.probe import Probe, component_of
from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.parallel import anywhere, gathered, largest
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.quadrature.frames import Frames, lagrange, nodes
from qols_fenicsx.quadrature.points import Points, Rule
from qols_fenicsx.results import Quantity

# Between its samples, a field may exceed them by this share of their range.
_BETWEEN = 0.1
# The search for a polynomial's peak halves its window so many times.
_ZOOMS = 20
_AT_ONCE = 4000


@dataclass(frozen=True, eq=False)
class Place(Point):
    """A point as one cell sees it. Only the rank that owns that cell lists it.

    Attributes:
        cells: That cell.
        reference: The point's reference coordinates there.
        size: The cell's diameter.
        is_on_edge: Whether it is a vertex of the cell or, in 3D, lies on an edge.
    """

    cells: np.ndarray | None = None
    reference: np.ndarray | None = None
    size: float = 0.0
    is_on_edge: bool = False

    def probe(self, problem: Problem, fields: Fields) -> Probe:
        """That cell alone."""
        assert self.cells is not None and self.reference is not None
        return Probe(self.cells, self.reference, self.field, self.component, False)


class Survey(NamedTuple):
    """A field, times the goal's sign, on the cells or sides over which it is searched.

    Attributes:
        frames: The mesh.
        entities: Those cells or sides.
        cells: The cell of each.
        peaks: The field's largest value on each.
        points: The barycentric coordinates of that place.
        samples: Its values all over each, in a row.
        changes: Those, less the values of a second field.
        degree: That of the solution.
    """

    frames: Frames
    entities: np.ndarray
    cells: np.ndarray
    peaks: np.ndarray
    points: np.ndarray
    samples: np.ndarray
    changes: np.ndarray
    degree: int


@dataclass(frozen=True)
class Extremum(Goal):
    """The maximum of a field if `sign` is 1, and its minimum if it is -1."""

    sign: int
    field: str
    component: tuple[int, ...]
    on: Key | None
    within: Material | None

    @property
    def name(self) -> str:
        """What messages call it."""
        return "maximum" if self.sign > 0 else "minimum"

    @property
    def sense(self) -> int:
        """Its sign."""
        return self.sign

    def assessed(self, assessor: Assessor) -> Quantity:
        """Its value at the best place, with a bar that covers the other places."""
        return assessor.extreme(self)

    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """The value at the field's own peak."""
        found = self.survey(problem, earlier, fields, fields)
        return self.place(found, found.peaks).read(problem, earlier, fields)

    def data(self, problem: Problem, earlier: EarlierMeshes) -> list:
        """The facets, if it has any."""
        if self.on is None:
            return []
        part = Part(earlier.select(problem.domain, f"goals.{self.name}", self.on), ufl.zero())
        return [BoundaryField(problem.domain.mesh, (part,))]

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """The facets, since a predicate may read a variable."""
        return b"".join(field.sides.tobytes() for field in self.data(problem, earlier))

    def survey(
        self, problem: Problem, earlier: EarlierMeshes, fields: Fields, others: Fields
    ) -> Survey:
        """Search each cell or side in some fields, and compare them with others."""
        frames, entities = Frames(labelled_of(problem.domain)), self._entities(problem, earlier)
        dim, comm = frames.dim - (self.on is not None), frames.labelled.comm
        degree = fields["u"].ufl_element().embedded_superdegree + 1
        rule = Rule(lattice := nodes(dim, degree), np.ones(len(lattice)))
        both = [self.sign * self._expression(problem, f) for f in (fields, others)]

        def samples() -> Iterator[np.ndarray]:
            for start in range(0, int(largest(comm, len(entities))), _AT_ONCE):
                at = Points(frames, rule, entities[start : start + _AT_ONCE])
                shape = len(at.entities), len(lattice)
                yield np.stack([np.broadcast_to(at.data(field), shape) for field in both])

        values, other = np.concatenate(list(samples()), axis=1)
        peaks, points = values.max(axis=1), lattice[values.argmax(axis=1)]
        is_open = peaks + _BETWEEN * np.ptp(values, axis=1) > largest(comm, peaks)
        peaks[is_open], points[is_open] = _zoomed(values[is_open], points[is_open], degree)
        cells = entities if self.on is None else frames.labelled.cells_of(entities)
        return Survey(frames, entities, cells, peaks, points, values, values - other, degree - 1)

    def place(self, survey: Survey, scores: np.ndarray) -> Place:
        """The peak of the cell or side with the highest score on any rank."""
        frames, comm = survey.frames, survey.frames.labelled.comm
        owner = np.argmax(gathered(comm, scores.max(initial=-np.inf)))
        chosen = np.argsort(-scores, kind="stable")[: int(comm.rank == owner)]
        rule = Rule(np.concatenate(gathered(comm, survey.points[chosen])), np.ones(1))
        at, weights = Points(frames, rule, survey.entities[chosen]), np.zeros(frames.dim + 1)
        if len(chosen):
            weights[at.places[0]] = rule.points[0]
        own = at.position[..., 0].T, diameters(frames.labelled.mesh)[at.cells]
        x, size = (rows[0] for rows in gathered(comm, own)[owner])
        reference = weights[frames.places[at.cells]][:, 1:]
        is_on_edge = np.count_nonzero(rule.points > 1e-9) < frames.dim
        point = tuple(x.tolist()), self.field, self.component, None
        return Place(*point, at.cells, reference, float(size), bool(is_on_edge))

    def _entities(self, problem: Problem, earlier: EarlierMeshes) -> np.ndarray:
        domain, labelled, name = problem.domain, labelled_of(problem.domain), f"goals.{self.name}"
        entities = cells = np.arange(len(labelled.names))
        if self.on is not None:
            cells = labelled.cells_of(entities := earlier.select(domain, name, self.on))
        if self.within is not None:
            entities = entities[np.isin(cells, select_cells(domain, name, self.within))]
        if not anywhere(labelled.comm, len(entities) > 0):
            raise ValueError(f"{name}: on={self.on!r} and within={self.within!r} select nothing.")
        return entities

    def _expression(self, problem: Problem, fields: Fields) -> Expr:
        """The field from u itself where the weak form knows it, and else as it is stored."""
        form, u = problem.error_control().weak_form, fields["u"]
        known = {**fields}
        if form is not None and form.obstacle is None:
            known |= form.fields(u, ufl.grad(u), form.pressure(fields))
        check_field(f"goals.{self.name}", known, self.field, self.component, has_length=True)
        return component_of(known[self.field], self.component)


def _zoomed(values: np.ndarray, points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The peaks of polynomials that have these values at their nodes, from points near them."""
    if not len(values):
        return values[:, 0], points
    dim, rows = points.shape[1] - 1, np.arange(len(values))
    # A step moves weight from one vertex to another, so it can follow any face or edge.
    unit = np.eye(dim + 1)
    steps = np.unique((unit[:, None] - unit).reshape(-1, dim + 1), axis=0)
    for width in np.repeat(0.5 ** np.arange(1, _ZOOMS) / degree, 2):
        tried = (points[:, None] + width * steps).clip(min=0)
        tried /= tried.sum(axis=2, keepdims=True)
        table = lagrange(dim, degree)(tried.reshape(-1, dim + 1))[0]
        found = np.einsum("bnp,nb->np", table.reshape(-1, *tried.shape[:2]), values)
        points = tried[rows, found.argmax(axis=1)]
    return found.max(axis=1), points
