"""A field of a weak form at one point, in each of the cells that hold the point."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.fem.frames import Frames
from qols_fenicsx.fem.points import Points, Rule
from qols_fenicsx.least_squares.weak_form import PointLoad, WeakForm
from qols_fenicsx.parallel import gathered, offset, total


@dataclass(frozen=True, eq=False)
class Probe:
    """One component of a field at a point. Its value is the mean over the cells.

    Attributes:
        cells: This rank's cells that hold the point.
        reference: Its reference coordinates in each.
        field: The name of the field.
        component: The indices of the component.
        is_on_joint: Whether the cells are of several materials.
    """

    cells: np.ndarray
    reference: np.ndarray
    field: str
    component: tuple[int, ...]
    is_on_joint: bool

    def linearised(
        self, form: WeakForm, frames: Frames, fields: dict[str, fem.Function]
    ) -> tuple[np.ndarray, float, PointLoad] | None:
        """The values in all ranks' cells, the field's size, and the derivative of the mean.

        That is None if the weak form does not know the field.
        """
        comm, u = frames.labelled.comm, fields["u"]
        inside = np.zeros(len(frames)) if form.constraint is None else form.constraint.regions >= 0
        pressure = fields.get("pressure", ufl.as_ufl(1.0)) * frames.labelled.cellwise(1.0 * inside)
        variables = [ufl.variable(value) for value in (u, ufl.grad(u), pressure)]
        expressions = {"u": variables[0], **form.fields(*variables)}
        if self.field not in expressions:
            return None
        field = expressions[self.field]
        chosen = field[self.component] if self.component else field

        # Each rank's cells get all the points, since sampling data is collective.
        own = np.column_stack([1 - self.reference.sum(axis=1), self.reference])
        own = np.take_along_axis(own, np.argsort(frames.places[self.cells], axis=1), axis=1)
        points = np.concatenate(gathered(comm, own))
        at = Points(frames, Rule(points, np.ones(len(points))), self.cells)
        is_own = np.eye(len(own), len(points), offset(comm, len(own)))

        def sampled(expression: Expr) -> np.ndarray:
            return np.where(is_own, at.data(expression), 0)

        values = np.concatenate(gathered(comm, sampled(chosen).sum(axis=1)))
        size = np.sqrt(total(comm, sampled(field) ** 2) / len(points))
        # The von Mises stress has no derivative where it is zero.
        slopes = [np.nan_to_num(sampled(ufl.diff(chosen, v))) / len(points) for v in variables]
        value, gradient = (slope if form.shape else slope[None] for slope in slopes[:2])
        return (
            values,
            float(size),
            PointLoad(at, value, gradient, slopes[2] * inside[self.cells, None]),
        )
