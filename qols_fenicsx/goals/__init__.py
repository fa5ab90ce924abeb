"""Quantities for `Solution.measure` and `adapt(goal=...)`.

Keys are those of coefficients and conditions: a tag, a group name or, for facets, a predicate.
"""

import numpy as np
import numpy.typing as npt

from qols_fenicsx.geometry.selection import Key
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.goals.integrals import BoundaryMean, Flux, Force, Integral, Mean
from qols_fenicsx.goals.point_value import Point
from qols_fenicsx.problems.data import Datum

__all__ = ["Goal", "boundary_mean", "flux", "force", "integral", "mean", "point"]


def mean(key: int | str | None = None) -> Goal:
    """The mean of u over a material, or over the whole domain."""
    return Mean(None if key is None else _checked("mean", key, (int, np.integer, str)))


def boundary_mean(key: Key) -> Goal:
    """The mean of u over some facets."""
    return BoundaryMean(_checked("boundary_mean", key))


def integral(weight: Datum) -> Goal:
    """∫ weight·u, for a weight of u's shape that is given as a coefficient is."""
    if weight is None:
        raise TypeError("goals.integral needs a weight, such as 1.0.")
    return Integral(weight)


def flux(key: Key) -> Goal:
    """∮ n·p over some facets, or ∮ u·n for a flow, with the outward normal n.

    Since p = A∇u, heat that flows in counts as positive. Inside the domain, both sides add up.
    """
    return Flux(_checked("flux", key))


def force(key: Key, direction: npt.ArrayLike) -> Goal:
    """The force of a fluid or solid on some facets, along a direction of any length.

    Drag is positive along the flow.
    """
    along = np.array(_vector("force", "direction", direction))
    if not along.any():
        raise ValueError("goals.force needs a direction that is not zero.")
    return Force(_checked("force", key), tuple((along / np.linalg.norm(along)).tolist()))


def point(
    x: npt.ArrayLike,
    field: str = "u",
    component: int | tuple[int, ...] | None = None,
    within: int | str | None = None,
) -> Goal:
    """A field's value at a point. Its error is estimated, as no energy bounds it.

    Args:
        x: The point.
        field: The name of one of the solution's fields.
        component: An index for a vector, and a pair of them for a tensor.
        within: The material whose side of a joint is meant. Without it, the bar covers all sides.
    """
    indices = np.atleast_1d(() if component is None else component)
    if indices.size and (indices.dtype.kind not in "iu" or indices.ndim > 1):
        raise TypeError(f"goals.point: component must be an index or a pair, not {component!r}.")
    within = None if within is None else _checked("point", within, (int, np.integer, str))
    return Point(_vector("point", "x", x), field, tuple(indices.tolist()), within)


def _checked[K](name: str, key: K, kinds: tuple[type, ...] | None = None) -> K:
    if not isinstance(key, kinds or (int, np.integer, str)) and (kinds or not callable(key)):
        wanted = "a tag or a group name" if kinds else "a tag, a group name or a predicate"
        raise TypeError(f"goals.{name} needs {wanted}, not {key!r}.")
    return key


def _vector(name: str, keyword: str, given: npt.ArrayLike) -> tuple[float, ...]:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((2,), (3,)):
        raise ValueError(f"goals.{name}: {keyword} must be two or three numbers, not {given!r}.")
    if not np.isfinite(values).all():
        raise ValueError(f"goals.{name}: {keyword} is not finite: {given!r}.")
    return tuple(values.astype(float).tolist())
