"""Quantities for `Solution.measure` and `adapt(goal=...)`.

Keys are those of coefficients and conditions: a tag, a group name or, for facets, a predicate.
"""

from typing import Any

import numpy as np
import numpy.typing as npt

from qols_fenicsx.geometry.selection import Key
from qols_fenicsx.goals.extremum import Extremum
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.goals.integrals import BoundaryMean, Flux, Force, Integral, Mean, Transfer
from qols_fenicsx.goals.point_value import Point
from qols_fenicsx.problems.data import Datum

__all__ = [
    "Goal",
    "boundary_mean",
    "flux",
    "force",
    "integral",
    "maximum",
    "mean",
    "minimum",
    "moment",
    "point",
]


def mean(key: int | str | None = None) -> Goal:
    """The mean of u over a material, or over the whole domain."""
    return Mean(None if key is None else _checked("mean", key, (int, np.integer, str)))


def boundary_mean(key: Key | tuple, within: int | str | None = None) -> Goal:
    """The mean of u over some facets.

    Args:
        key: The facets, which may be given as the pair of materials that they lie between.
        within: The material whose side is meant, as a contact needs. Facets that it does not have
            are left out.
    """
    within = None if within is None else _checked("boundary_mean", within, (int, np.integer, str))
    return BoundaryMean(_facets("boundary_mean", key), within)


def integral(weight: Datum) -> Goal:
    """∫ weight·u, for a weight of u's shape that is given as a coefficient is."""
    if weight is None:
        raise TypeError("goals.integral needs a weight, such as 1.0.")
    return Integral(weight)


def flux(key: Key | tuple) -> Goal:
    """∮ n·p over some facets, or ∮ u·n for a flow, with the outward normal n.

    Since p = A∇u, heat that flows in counts as positive. Inside the domain, both sides add up.
    A pair of materials (a, b) gives the heat that enters a from b, through a contact or a bond.
    """
    return Transfer(_facets("flux", key)) if isinstance(key, tuple) else Flux(_checked("flux", key))


def force(key: Key, direction: npt.ArrayLike) -> Goal:
    """The force of a fluid or solid on some facets, along a direction of any length.

    Drag is positive along the flow.
    """
    return Force(_checked("force", key), _unit("force", "direction", direction))


def moment(key: Key, axis: npt.ArrayLike, about: npt.ArrayLike) -> Goal:
    """The moment of what `force` adds up, about an axis of any length through a point.

    In 2D the axis is (0, 0, 1), for which an anticlockwise moment is positive.
    """
    if len(direction := _unit("moment", "axis", axis)) != 3:
        raise ValueError(f"goals.moment: axis must be three numbers, not {axis!r}.")
    return Force(_checked("moment", key), direction, _vector("moment", "about", about))


def maximum(
    field: str = "u",
    *,
    component: int | tuple[int, ...] | None = None,
    on: Key | None = None,
    within: int | str | None = None,
) -> Goal:
    """A field's largest value, as an estimate. Its `Quantity` has the place as `where`.

    Args:
        field: The name of one of the solution's fields.
        component: An index for a vector, and a pair of them for a tensor. Without it, a vector
            stands for its length.
        on: The facets to search, in place of the whole domain.
        within: The material to search.
    """
    return _extremum("maximum", 1, field, component, on, within)


def minimum(
    field: str = "u",
    *,
    component: int | tuple[int, ...] | None = None,
    on: Key | None = None,
    within: int | str | None = None,
) -> Goal:
    """A field's smallest value. The arguments are those of `maximum`."""
    return _extremum("minimum", -1, field, component, on, within)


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
        within: The material whose side of a joint is meant. A point on a contact needs it for u.
            Otherwise, without it, the bar covers all sides.
    """
    within = None if within is None else _checked("point", within, (int, np.integer, str))
    return Point(_vector("point", "x", x), field, _indices("point", component), within)


def _extremum(
    name: str, sign: int, field: str, component: object, on: Key | None, within: int | str | None
) -> Goal:
    on = None if on is None else _checked(name, on)
    within = None if within is None else _checked(name, within, (int, np.integer, str))
    return Extremum(sign, field, _indices(name, component), on, within)


def _indices(name: str, component: Any) -> tuple[int, ...]:
    indices = np.atleast_1d(() if component is None else component)
    if indices.size and (indices.dtype.kind not in "iu" or indices.ndim > 1):
        raise TypeError(f"goals.{name}: component must be an index or a pair, not {component!r}.")
    return tuple(indices.tolist())


def _unit(name: str, keyword: str, given: npt.ArrayLike) -> tuple[float, ...]:
    if not (along := np.array(_vector(name, keyword, given))).any():
        raise ValueError(f"goals.{name} needs its {keyword} to be a vector that is not zero.")
    return tuple((along / np.linalg.norm(along)).tolist())


def _facets[K](name: str, key: K) -> K:
    """A key, which may be a pair of materials."""
    if not isinstance(key, tuple):
        return _checked(name, key)
    if len(key) != 2 or not all(isinstance(k, (int, np.integer, str)) for k in key):
        raise TypeError(f"goals.{name}: a pair of materials has two tags or names, not {key!r}.")
    return key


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
