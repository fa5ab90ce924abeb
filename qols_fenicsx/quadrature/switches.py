"""The parts of data that can make them jump or kink inside a cell."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from qols_fenicsx.data.fitted_callables import FittedCallable
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import varies
from qols_fenicsx.quadrature.points import Datum


class Switch(NamedTuple):
    """A scalar that shows where data are not smooth.

    Attributes:
        value: The scalar.
        is_level_set: Whether the data change their formula where it turns positive. Otherwise
            they are as smooth as it is itself, which only samples can tell.
        sides: Those on which it matters, or None for everywhere.
    """

    value: Expr
    is_level_set: bool
    sides: np.ndarray | None


def switches(data: Iterable[Datum]) -> list[Switch]:
    """Those of conditionals, absolute values, extrema, sigmoids and callables for NumPy."""
    kinds = (c.Condition, c.Abs, c.MinValue, c.MaxValue, c.Tanh, c.Erf, c.Atan, c.Atan2, c.Exp)
    return _found(data, _of, (*kinds, FittedCallable))


def poles(data: Iterable[Datum]) -> list[Switch]:
    """The parts of data that may be unbounded: powers, quotients, logarithms and callables."""
    kinds = c.Power, c.Division, c.Ln, FittedCallable

    def itself(node: Expr) -> Iterator[tuple[Expr, bool]]:
        last = node.ufl_operands[-1] if node.ufl_operands else node
        is_bounded = isinstance(node, c.Power) and isinstance(last, c.RealValue) and float(last) > 0
        is_multiple = isinstance(node, c.Division) and not varies(last)
        if isinstance(node, kinds) and not is_bounded and not is_multiple:
            yield node, False

    return _found(data, itself, kinds)


def _found(
    data: Iterable[Datum],
    of: Callable[[Expr], Iterator[tuple[Expr, bool]]],
    kinds: tuple[type, ...],
) -> list[Switch]:
    """What a function makes of the nodes of those data that have one of these kinds."""
    found: list[Switch] = []
    for datum in data:
        parts = datum.parts if isinstance(datum, BoundaryField) else [(None, datum, False)]
        for sides, expression, _ in parts if datum is not None else ():
            if any(isinstance(node, kinds) for node in unique_pre_traversal(expression)):
                distinct = dict.fromkeys(
                    (scalar, is_level_set)
                    for node in unique_pre_traversal(expand_derivatives(expression))
                    for value, is_level_set in of(node)
                    if varies(value)
                    for scalar in _scalars(value)
                )
                found += [Switch(*switch, sides) for switch in distinct]
    return found


def _of(node: Expr) -> Iterator[tuple[Expr, bool]]:
    match node, *node.ufl_operands:
        case c.GT() | c.LE() | c.MinValue() | c.MaxValue(), left, right:
            yield left - right, True
        case c.LT() | c.GE(), left, right:
            yield right - left, True
        case c.EQ() | c.NE(), left, right:
            yield from ((left - right, True), (right - left, True))
        case c.Abs(), operand:
            yield operand, True
        case FittedCallable() | c.Tanh() | c.Erf() | c.Atan() | c.Atan2(), *_:
            yield node, False
        case c.Division(), _, c.Sum() as denominator:
            # A logistic function is a step as steep as this.
            powers = (n for n in unique_pre_traversal(denominator) if isinstance(n, c.Exp))
            yield from ((ufl.tanh(power.ufl_operands[0] / 2), False) for power in powers)


def _scalars(value: Expr) -> list[Expr]:
    """The components of a value, for each choice of its free indices."""
    entries = [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
    if not (free := tuple(map(c.Index, value.ufl_free_indices))):
        return entries
    return [scalar for entry in entries for scalar in _scalars(ufl.as_tensor(entry, free))]
