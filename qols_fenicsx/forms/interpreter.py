"""Evaluating UFL with NumPy, at any points.

FFCx builds the points into its code, and takes many seconds for the thousands of a dense rule.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from ufl import classes as c
from ufl.core.expr import Expr

_ELEMENTWISE: dict[type, Callable] = {
    **{c.Sum: np.add, c.Product: np.multiply, c.Division: np.divide, c.Power: np.power},
    **{c.Abs: np.abs, c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log, c.Erf: special.erf},
    **{c.Sin: np.sin, c.Cos: np.cos, c.Tan: np.tan, c.Atan2: np.arctan2},
    **{c.Asin: np.arcsin, c.Acos: np.arccos, c.Atan: np.arctan},
    **{c.Sinh: np.sinh, c.Cosh: np.cosh, c.Tanh: np.tanh},
    **{c.BesselJ: special.jv, c.BesselY: special.yv, c.BesselI: special.iv, c.BesselK: special.kv},
    **{c.MinValue: np.fmin, c.MaxValue: np.fmax, c.Conditional: np.where},
    **{c.EQ: operator.eq, c.NE: operator.ne, c.LT: operator.lt, c.LE: operator.le},
    **{c.GT: operator.gt, c.GE: operator.ge, c.NotCondition: np.logical_not},
    **{c.AndCondition: np.logical_and, c.OrCondition: np.logical_or},
    **{c.Conj: np.real, c.Real: np.real, c.Imag: np.imag},
}
_INPUTS = (c.GeometricQuantity, c.FormArgument, c.Constant, c.Grad, c.CellAvg, c.FacetAvg)
# So many points are evaluated together, which keeps the intermediate arrays in the cache.
_CHUNK = 30_000


def interpret(expression: Expr, given: Callable[[Expr], np.ndarray]) -> np.ndarray:
    """An expression's values, shaped (*components, rows, points).

    Args:
        expression: The expression, after `expand_derivatives`.
        given: The values in that shape of a coordinate, a Constant, a Function or a derivative
            of one. Rows or points may have length one.
    """
    steps = _steps(expression, {})
    inputs = {step: given(step) for step in steps if isinstance(step, _INPUTS)}
    rows, points = np.broadcast_shapes((1, 1), *(array.shape[-2:] for array in inputs.values()))
    result, size = np.empty((*expression.ufl_shape, rows, points)), _CHUNK // points + 1
    for chunk in (slice(start, start + size) for start in range(0, rows, size)):
        values = {k: v[..., chunk, :] if v.shape[-2] > 1 else v for k, v in inputs.items()}
        with np.errstate(all="ignore"):
            for step in steps:
                if step not in values:
                    values[step] = _apply(step, values)
        result[..., chunk, :] = values[expression]
    return result


def _steps(expression: Expr, done: dict[Expr, None]) -> dict[Expr, None]:
    """Each subexpression once, after its operands."""
    if expression not in done and not isinstance(expression, (c.MultiIndex, c.Label)):
        for operand in () if isinstance(expression, _INPUTS) else expression.ufl_operands:
            _steps(operand, done)
        done[expression] = None
    return done


def _apply(step: Any, values: dict[Expr, np.ndarray]) -> np.ndarray:
    """The values of an operator, with an axis for each free index after those of its shape."""
    if isinstance(step, c.Zero):
        return np.zeros((*step.ufl_shape, *step.ufl_index_dimensions, 1, 1))
    if isinstance(step, c.Identity):
        return np.eye(step.ufl_shape[0])[..., None, None]
    if isinstance(step, c.RealValue):
        return np.full((1, 1), float(step))
    operands = step.ufl_operands
    if isinstance(step, c.Variable):
        return values[operands[0]]
    if isinstance(step, c.ListTensor):
        return np.stack(np.broadcast_arrays(*(values[operand] for operand in operands)))
    if isinstance(step, (c.Indexed, c.ComponentTensor, c.IndexSum)):
        return _indexed(step, values[operands[0]])
    if type(step) not in _ELEMENTWISE:
        raise ValueError(f"Data with {type(step).__name__} cannot be sampled for a certificate.")
    free = () if isinstance(step, c.Condition) else step.ufl_free_indices
    return _ELEMENTWISE[type(step)](*(_aligned(o, values[o], free) for o in operands))


def _aligned(operand: Expr, values: np.ndarray, free: tuple[int, ...]) -> np.ndarray:
    """The values with an axis of length one for each free index that the operand lacks."""
    if isinstance(operand, c.Condition):
        return values
    rank = len(operand.ufl_shape)
    missing = [rank + axis for axis, i in enumerate(free) if i not in operand.ufl_free_indices]
    return np.expand_dims(values, tuple(missing)) if missing else values


def _indexed(step: Expr, values: np.ndarray) -> np.ndarray:
    operand, indices = step.ufl_operands
    named = [index.count() for index in indices if isinstance(index, c.Index)]
    before, after = list(operand.ufl_free_indices), list(step.ufl_free_indices)
    if isinstance(step, c.IndexSum):
        axis = len(operand.ufl_shape) + before.index(named[0])
        return values.sum(axis=axis)
    if isinstance(step, c.Indexed):
        values = values[tuple(slice(None) if isinstance(i, c.Index) else int(i) for i in indices)]
        before = named + before
    else:
        after = named + after
    return np.einsum(values, [*map(before.index, before), ...], [*map(before.index, after), ...])
