"""The value of a field at a point."""

from dataclasses import dataclass

import numpy as np

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.compiling import evaluate
from qols_fenicsx.forms.frames import nodes
from qols_fenicsx.goals.goal import Fields, Goal, Reading
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.output import probing
from qols_fenicsx.parallel import largest
from qols_fenicsx.problems.problem import Problem


@dataclass(frozen=True)
class Point(Goal):
    """One component of a field at a point."""

    x: tuple[float, ...]
    field: str
    component: tuple[int, ...]

    def read(self, problem: Problem, origin: Origin, fields: Fields) -> Reading:
        """Evaluate it there, and in the cells around."""
        if self.field not in fields:
            raise ValueError(f"goals.point: field must be in {list(fields)}, not {self.field!r}.")
        function, labelled = fields[self.field], labelled_of(problem.domain)
        if self.component not in set(np.ndindex(function.ufl_shape)):
            raise ValueError(
                f"goals.point: {self.field} has the shape {function.ufl_shape}, which the "
                f"component {self.component or None} does not fit."
            )
        values = probing.evaluate(function, [self.x])[0]

        # A point in a curved cell may lie outside the straight one, so the nearest cells count.
        corners = cell_points(labelled.mesh)
        offsets = np.subtract(self.x[: labelled.dim], corners[:, 0])
        local = np.linalg.solve(labelled.jacobians.transpose(2, 0, 1), offsets[..., None])[..., 0]
        depth = np.minimum(local.min(axis=1), 1 - local.sum(axis=1))
        cells = np.flatnonzero(depth >= min(largest(labelled.comm, depth), 0) - 0.05)
        points = np.ascontiguousarray(nodes(labelled.dim, 4)[:, 1:])
        nearby = evaluate(labelled.mesh, function, points, cells.astype(np.int32))
        value, scale = float(values[self.component]), float(np.linalg.norm(values))
        nearby = np.moveaxis(nearby, (0, 1), (-2, -1))[self.component]
        distances = np.linalg.norm(corners.mean(axis=1) - self.x[: labelled.dim], axis=1)
        return Reading(value, scale, cells, nearby, distances)
