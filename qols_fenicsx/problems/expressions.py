"""One datum as UFL: a number, an array, an expression, or a callable for UFL or for NumPy."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from qols_fenicsx.data.fitted_callables import FittedCallable, groups, positions
from qols_fenicsx.data.transfer import linked
from qols_fenicsx.forms.compilation import Constant, check_mesh_of
from qols_fenicsx.forms.quadrature_values import (
    cell_means,
    on_cells,
    on_sides,
    quadrature,
    side_means,
)
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, collectively, gathered, largest
from qols_fenicsx.problems.variables import Nonlinear, Timed, Variable, Variables

type Shape = tuple[int, ...]
# A number, a sequence or array, a UFL expression, or a callable from the coordinate to those.
type Datum = Any


@dataclass(frozen=True, eq=False)
class TracedCallable:
    """What a callable gave for the UFL coordinate, kept to notice if it changes its mind."""

    labelled: LabelledMesh
    keyword: str
    function: Callable
    result: Any
    sides: np.ndarray | None

    def has_changed(self) -> bool:
        """Whether the callable now gives other values, as when it reads a changed variable."""
        mesh = self.labelled.mesh
        with collectively(mesh.comm):
            results = self.result, self.function(ufl.SpatialCoordinate(mesh))
        if not anywhere(mesh.comm, not _is_same(*results)):
            return False
        then, now = (self._values(_to_ufl(mesh, self.keyword, result)) for result in results)
        return anywhere(mesh.comm, ~np.isclose(then, now, rtol=1e-12, atol=0, equal_nan=True))

    def _values(self, expression: Expr) -> np.ndarray:
        if self.sides is None:
            return on_cells(self.labelled, expression)
        return on_sides(self.labelled, expression, self.sides, 4)


class Reader:
    """Turns the data of one problem into UFL, and remembers the callables among them.

    Attributes:
        totals: Where its callers note the loads that were given by their totals.
        variables: What stands for u and the time, if the problem's data may depend on those.
    """

    variables: Variables | None = None

    def __init__(
        self, labelled: LabelledMesh, traced: list[TracedCallable], totals: list | None = None
    ):
        self._labelled, self._traced = labelled, traced
        self.totals = [] if totals is None else totals

    def expression(
        self, keyword: str, datum: Datum, shapes: Sequence[Shape], sides: np.ndarray | None = None
    ) -> Expr:
        """A datum with one of these shapes, on all cells or on sides of distinct cells."""
        expression = self._read(keyword, datum, sides)
        if expression.ufl_shape not in shapes or expression.ufl_free_indices:
            dim, shape = self._labelled.dim, expression.ufl_shape
            if (
                isinstance(expression, FittedCallable)
                and shape == (dim**2,)
                and (dim, dim) in shapes
            ):
                # `Function.interpolate` takes a matrix row after row.
                return ufl.as_matrix(np.reshape(list(expression), (dim, dim)).tolist())
            wanted = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(f"{keyword} must be {wanted}, not of shape {shape}.")
        return expression

    def _read(self, keyword: str, datum: Datum, sides: np.ndarray | None) -> Expr:
        labelled = self._labelled
        if isinstance(datum, (Nonlinear, Timed)):
            return self._varying(keyword, datum, sides)
        if isinstance(datum, (tuple, list)) and any(map(_has_callable, datum)):
            return _stacked(keyword, [self._read(keyword, entry, sides) for entry in datum])
        if not _has_callable(datum):
            with collectively(labelled.comm):
                return _to_ufl(labelled.mesh, keyword, datum)

        failure = None
        try:
            with collectively(labelled.comm):
                datum(_Coordinate(labelled.mesh))
                result = datum(ufl.SpatialCoordinate(labelled.mesh))
                expression = _to_ufl(labelled.mesh, keyword, result)
                if isinstance(result, np.ndarray) and result.shape[1:] == (1,):
                    raise TypeError("Rows that are stacked for NumPy do not make a UFL tensor.")
        except Exception as error:
            failure = error
        if failure is None and not self._misreads(datum, expression, sides):
            kept = result.copy() if isinstance(result, (list, np.ndarray)) else result
            self._traced.append(TracedCallable(labelled, keyword, datum, kept, sides))
            return expression
        try:
            return self._sampled(keyword, datum, sides)
        except Exception as error:
            if failure is None:
                raise
            if anywhere(labelled.comm, _is_from_numpy_code(error)):
                error.add_note(
                    f"{keyword}: that was with a NumPy array of points. With the UFL coordinate, "
                    f"the callable failed too: {type(failure).__name__}: {failure}"
                )
                raise
            failure.add_note(
                f"{keyword}: that was with the UFL coordinate. With a NumPy array of points, the "
                f"callable failed too: {type(error).__name__}: {error}"
            )
        raise failure

    def _varying(self, keyword: str, datum: Nonlinear | Timed, sides: np.ndarray | None) -> Expr:
        if self.variables is None:
            raise TypeError(
                f"{keyword}: only the data of an EllipticProblem may be nonlinear or timed."
            )
        if isinstance(datum, Timed):
            return self.variables.factor(datum) * self._read(keyword, datum.datum, sides)
        with collectively(self._labelled.comm):
            return _to_ufl(self._labelled.mesh, keyword, self.variables.of_u(keyword, datum))

    def _sampled(
        self, keyword: str, function: Callable, sides: np.ndarray | None
    ) -> FittedCallable:
        labelled, sampler = self._labelled, partial(_called, function)
        points, _ = quadrature(labelled.dim - (sides is not None), 4)
        with collectively(labelled.comm):
            probes = [positions(labelled, c[:3], f, points) for f, c in groups(labelled, sides)[:1]]
            shapes = [sampler(x).shape[:-1] for x in probes]
        shape = next(chain(*gathered(labelled.comm, shapes)))
        return FittedCallable(
            labelled, keyword, sampler, () if shape == (1,) else shape, sides
        ).sample()

    def _misreads(self, function: Callable, expression: Expr, sides: np.ndarray | None) -> bool:
        """Whether a callable means something else for NumPy, as `abs(x[1]) == 1` does."""
        labelled, dim, degree = self._labelled, self._labelled.dim, 2 if sides is None else 4
        points, weights = quadrature(dim - (sides is not None), degree)
        places = np.arange(len(labelled.names)) if sides is None else np.sort(sides)
        means = np.zeros((len(places), *expression.ufl_shape))
        try:
            with collectively(labelled.comm), warnings.catch_warnings(action="ignore"):
                for facet, cells in groups(labelled, sides):
                    x = positions(labelled, cells, facet, points)[:dim]
                    _numbers(function(x[:, :2]), 2)  # One that is written for UFL fails cheaply.
                    values = _numbers(function(x), x.shape[1])
                    values = values.reshape(*expression.ufl_shape, len(cells), len(points))
                    rows = (
                        cells
                        if facet is None
                        else np.searchsorted(places, (dim + 1) * cells + facet)
                    )
                    means[rows] = np.moveaxis(values @ weights, -1, 0)
        except Exception:
            return False
        traced = (
            cell_means(labelled, expression)
            if sides is None
            else side_means(labelled, expression, places, degree)
        )
        size = largest(labelled.comm, np.abs(np.nan_to_num(means, posinf=0, neginf=0)))
        with np.errstate(invalid="ignore"):
            return anywhere(labelled.comm, np.abs(means - traced) > 1e-6 * size)


class _Component(ufl.classes.Indexed):
    """A coordinate that refuses `==` with a number, to which UFL would answer False."""

    __slots__ = ()
    __hash__ = ufl.classes.Indexed.__hash__

    def __eq__(self, other: object) -> bool:
        caller = inspect.stack(0)[1].frame.f_globals if isinstance(other, Real) else None
        if caller is not None and caller.get("__package__") != "ufl":
            raise TypeError("== on the UFL coordinate is no test of its value. Use ufl.eq.")
        return super().__eq__(other)


class _Coordinate(ufl.SpatialCoordinate):
    __slots__ = ()

    def __getitem__(self, index: Any) -> Expr:
        component = super().__getitem__(index)
        if type(component) is ufl.classes.Indexed:
            component.__class__ = _Component
        return component


def needs_distinct_cells(expression: Expr) -> bool:
    """Whether a datum holds one polynomial for each cell, and so for only one of its sides."""
    return any(
        isinstance(t, FittedCallable) and t.sides is not None
        for t in traverse_unique_terminals(expression)
    )


def is_numeric(datum: Datum) -> bool:
    """Whether a datum consists of real numbers."""
    if isinstance(datum, (tuple, list)):
        return all(map(is_numeric, datum))
    return not isinstance(datum, Expr) and np.asarray(datum).dtype.kind in "iuf"


def _has_callable(datum: Datum) -> bool:
    if isinstance(datum, (tuple, list)):
        return any(map(_has_callable, datum))
    return isinstance(datum, (Nonlinear, Timed)) or (
        callable(datum) and not isinstance(datum, Expr)
    )


def _is_same(first: Datum, second: Datum) -> bool:
    if isinstance(first, Expr) or isinstance(second, Expr):
        return isinstance(first, Expr) and isinstance(second, Expr) and bool(first == second)
    if isinstance(first, (tuple, list)) and isinstance(second, (tuple, list)):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return is_numeric(first) and is_numeric(second) and np.array_equal(first, second)


def _called(function: Callable, x: np.ndarray) -> np.ndarray:
    return _numbers(function(x), x.shape[1])


def _is_from_numpy_code(error: Exception) -> bool:
    """Whether a callable raised this here by itself, and not by handing its array to UFL."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(frame.f_code is _called.__code__ for frame in frames) and not any(
        frame.f_code is _numbers.__code__ or frame.f_globals.get("__name__", "").startswith("ufl.")
        for frame in frames
    )


def _numbers(values: Any, count: int) -> np.ndarray:
    """What a callable gave for so many points, as (*shape, count)."""
    if isinstance(values, (tuple, list)):
        return np.stack([_numbers(value, count) for value in values])
    if isinstance(values, Expr) or (array := np.asarray(values)).dtype.kind not in "biuf":
        raise TypeError(f"It must return real numbers, not {type(values).__name__}.")
    if array.shape[-1:] not in ((), (count,)):
        raise ValueError(f"It must return a value for each of {count} points, not {array.shape}.")
    return np.broadcast_to(array, (*array.shape[:-1], count)).astype(np.float64)


def _stacked(keyword: str, entries: list[Expr]) -> Expr:
    if len({entry.ufl_shape for entry in entries}) != 1:
        raise ValueError(f"{keyword} must have entries, all of one shape.")
    return ufl.as_tensor(entries)


def _counted(expression: Expr) -> Expr:
    """The expression with one or zero for each comparison that stands for a number."""
    logical = (ufl.classes.AndCondition, ufl.classes.OrCondition, ufl.classes.NotCondition)
    numbers = [expression]
    for node in unique_pre_traversal(expression):
        if not isinstance(node, logical):
            numbers += node.ufl_operands[isinstance(node, ufl.classes.Conditional) :]
    masks = {
        n: ufl.conditional(n, 1.0, 0.0) for n in numbers if isinstance(n, ufl.classes.Condition)
    }
    return ufl.replace(expression, masks) if masks else expression


def _to_ufl(mesh: dmesh.Mesh, keyword: str, datum: Datum) -> Expr:
    """Numbers become Constants, so that a changed number compiles nothing."""
    if isinstance(datum, Expr):
        constants = {}
        for terminal in traverse_unique_terminals(datum):
            if isinstance(terminal, (fem.Constant, fem.Function)):
                if terminal.dtype != np.float64:
                    raise ValueError(f"{keyword} has {terminal.dtype} values; float64 is needed.")
                if type(terminal) is Variable:
                    continue
                if isinstance(terminal, fem.Constant):
                    constants[terminal] = linked(terminal, mesh)
                elif terminal.ufl_element().is_quadrature:
                    raise ValueError(
                        f"{keyword} has a Function with values at quadrature points only. "
                        "Interpolate it into a DG space."
                    )
            elif isinstance(terminal, (ufl.classes.FormArgument, ufl.classes.ComplexValue)):
                raise ValueError(f"{keyword} must have real values, but contains {terminal}.")
        datum = ufl.replace(datum, constants) if constants else datum
        check_mesh_of(keyword, datum, mesh)
        return _counted(datum)
    if isinstance(datum, (tuple, list)) or (isinstance(datum, np.ndarray) and datum.ndim):
        return _stacked(keyword, [_to_ufl(mesh, keyword, entry) for entry in datum])
    if callable(datum):
        return _to_ufl(mesh, keyword, datum(ufl.SpatialCoordinate(mesh)))
    if not is_numeric(datum):
        raise TypeError(
            f"{keyword} must be a real number, an array, a UFL expression or a callable of the "
            f"coordinate, not {datum!r}."
        )
    if not np.isfinite(datum):
        raise ValueError(f"{keyword} is not finite: {datum}.")
    return Constant(mesh, np.float64(datum))
