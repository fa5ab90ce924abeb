"""A field of a weak form at one point, in each of the cells that hold the point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from qols_fenicsx.data.foreign_field import ForeignField
from qols_fenicsx.data.transfer import terminals_of
from qols_fenicsx.galerkin.weak_form import PointLoad, WeakForm
from qols_fenicsx.parallel import gathered, offset, total
from qols_fenicsx.quadrature.points import Points, Rule


def component_of(field: Expr, component: tuple[int, ...]) -> Expr:
    """A component of a field. With no index, that of a vector is its length."""
    if component or not field.ufl_shape:
        return field[component] if component else field
    return ufl.sqrt(ufl.inner(field, field))


class Linearised(NamedTuple):
    """A field at a point.

    Attributes:
        values: Its values in all ranks' cells.
        size: The size of all its components.
        misfit: What the projections of data from other meshes may change in it directly.
        differentiate: Gives `load`.
    """

    values: np.ndarray
    size: float
    misfit: float
    differentiate: Callable[[], PointLoad]

    @property
    def load(self) -> PointLoad:
        """The derivative of the mean, which takes longer than all the rest. Collective."""
        return self.differentiate()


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

    def linearised(self, form: WeakForm, fields: dict[str, fem.Function]) -> Linearised | None:
        """The field at the point; or None if the weak form does not know it."""
        frames, comm, u = form.frames, form.frames.labelled.comm, fields["u"]
        inside = np.zeros(len(frames)) if form.constraint is None else form.constraint.regions >= 0
        pressure = fields.get("pressure", ufl.as_ufl(1.0)) * frames.labelled.cellwise(1.0 * inside)
        variables = [ufl.variable(value) for value in (u, ufl.grad(u), pressure)]
        expressions = {"u": variables[0], **form.fields(*variables)}
        if self.field not in expressions:
            return None
        field = expressions[self.field]
        chosen = component_of(field, self.component)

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

        def slope(by: Expr) -> np.ndarray:
            is_absent = by not in set(unique_pre_traversal(chosen))
            # The von Mises stress has no derivative where it is zero.
            found = sampled(ufl.zero(*by.ufl_shape) if is_absent else ufl.diff(chosen, by))
            return np.nan_to_num(found) / len(points)

        def load() -> PointLoad:
            value, gradient = (slope(v) if form.shape else slope(v)[None] for v in variables[:2])
            return PointLoad(at, value, gradient, slope(variables[2]) * inside[self.cells, None])

        misfit = 0.0
        for datum in (t for t in terminals_of([chosen]) if isinstance(t, ForeignField)):
            misfit += total(comm, np.abs(slope(datum).sum(axis=1)) * datum.misfits[self.cells])
        return Linearised(values, float(size), misfit, load)
