"""The value of a field at a point."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.forms import evaluation
from qols_fenicsx.forms.compilation import evaluate
from qols_fenicsx.forms.sites import Sites
from qols_fenicsx.geometry.keys import Material
from qols_fenicsx.geometry.selection import describe, select_cells
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Assessor, Goal, GoalValue
from qols_fenicsx.goals.probe import Probe
from qols_fenicsx.mesh.labelled import cell_points, diameters
from qols_fenicsx.mesh.point_search import cells_around
from qols_fenicsx.parallel import anywhere, gathered, largest
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.quadrature.frames import nodes
from qols_fenicsx.results import Quantity
from qols_fenicsx.spaces.cut_space import branches_at, joints_of

# As shares of the domain's length: how near a material must come to count as holding a point.
_SLACK, _CURVED_SLACK = 1e-9, 1e-3
# Cells whose distances from a point differ by this share of their size hold it alike.
_SAME = 1e-7


@dataclass(frozen=True)
class Point(Goal):
    """One component of a field at a point."""

    x: tuple[float, ...]
    field: str
    component: tuple[int, ...]
    within: Material | None = None

    @property
    def point_and_field(self) -> tuple[tuple[float, ...], str]:
        """Its point and its field."""
        return self.x, self.field

    def assessed(self, assessor: Assessor) -> Quantity:
        """Its value with its bar and its place."""
        return replace(assessor.with_bar(self), where=self.x)

    def probe(self, problem: Problem, fields: Fields) -> Probe:
        """The cells that hold the point, in each material that comes that near."""
        check_field("goals.point", fields, self.field, self.component, has_length=False)
        domain, labelled = problem.domain, labelled_of(problem.domain)
        evaluation.locate(domain.mesh, [self.x])
        cells, reference, gaps = cells_around(domain.mesh, np.array(self.x[: labelled.dim]))
        materials = np.zeros(len(cells), dtype=int)
        if domain.cell_tags is not None:
            materials = labelled.cell_values(domain.cell_tags)[1][cells]
        # A curved joint misses the true one, on which the point may lie.
        slack = domain.length_scale * (_CURVED_SLACK if labelled.is_curved else _SLACK)
        is_near = gaps <= max(slack, -largest(labelled.comm, -gaps))
        patches = branches = np.zeros(len(cells), dtype=np.uint64)
        if (joints := joints_of(fields[self.field])) is not None:
            patches, branches = branches_at(labelled, joints, cells, reference)
        if self.within is None and anywhere(labelled.comm, branches[is_near]):
            raise ValueError(
                f"goals.point: {self.x} lies on a contact, where {self.field} has two values. "
                "Give `within`, the material whose side is meant."
            )
        if self.within is not None:
            is_near &= np.isin(cells, select_cells(domain, "goals.point", self.within))
            if not anywhere(labelled.comm, is_near):
                raise ValueError(f"goals.point: {self.x} does not lie in {describe(self.within)}.")
        present = np.unique(np.concatenate(gathered(labelled.comm, materials[is_near])))
        for material in present:
            own = is_near & (materials == material)
            least = -largest(labelled.comm, -gaps[own])
            is_near[own] = gaps[own] <= least + _SAME * diameters(domain.mesh)[cells[own]]
        met = np.concatenate(gathered(labelled.comm, np.column_stack([patches, branches])[is_near]))
        if len(np.unique(met, axis=0)) > len(np.unique(met[:, 0])):
            raise ValueError(
                f"goals.point: {self.x} lies on a contact that has both its sides `within` "
                f"{describe(self.within or 0)}. Move the point to the side that is meant."
            )
        return Probe(
            cells[is_near], reference[is_near], self.field, self.component, len(present) > 1
        )

    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """Evaluate it there, and in the cells around."""
        labelled, probe = labelled_of(problem.domain), self.probe(problem, fields)
        function, rows = fields[self.field], np.arange(len(probe.cells))
        own = Sites(labelled.mesh, probe.cells, probe.reference[:, None], rows).values(function)
        values = np.concatenate(gathered(labelled.comm, own))
        chosen, scale = self._chosen(values), float(np.linalg.norm(values.mean(axis=0)))
        points = np.ascontiguousarray(nodes(labelled.dim, 4)[:, 1:])
        nearby = evaluate(labelled.mesh, function, points, probe.cells.astype(np.int32))
        nearby = self._chosen(nearby.reshape(-1, *function.ufl_shape)).reshape(-1, len(points))
        spread = float(np.abs(chosen - chosen.mean()).max())
        centres = cell_points(labelled.mesh).mean(axis=1)
        distances = np.linalg.norm(centres - self.x[: labelled.dim], axis=1)
        return GoalValue(float(chosen.mean()), scale, probe.cells, nearby, distances, spread)

    def _chosen(self, values: np.ndarray) -> np.ndarray:
        """The component of values whose first axis is for the points."""
        if values.ndim > 1 and not self.component:
            return np.linalg.norm(values, axis=1)
        return np.moveaxis(values, 0, -1)[self.component]


def check_field(
    name: str, fields: Mapping[str, Expr], field: str, component: tuple[int, ...], has_length: bool
) -> None:
    """Raise unless there is such a field, with that component or else with a length."""
    if field not in fields:
        raise ValueError(f"{name}: field must be in {list(fields)}, not {field!r}.")
    shape = fields[field].ufl_shape
    if component not in set(np.ndindex(shape)) and not (
        has_length and len(shape) == 1 and not component
    ):
        raise ValueError(
            f"{name}: {field} has the shape {shape}, which the component {component or None} "
            "does not fit."
        )
