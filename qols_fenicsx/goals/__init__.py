"""Quantities for `Solution.measure` and `adapt(goal=...)`.

Keys are those of coefficients and conditions: a tag, a group name or, for facets, a predicate.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl

from qols_fenicsx.geometry.keys import Key, Material, is_key, is_material
from qols_fenicsx.goals.extremum import Extremum
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.goals.integrals import BoundaryMean, Flux, Force, Integral, InterfaceFlux, Mean
from qols_fenicsx.goals.point_value import Point
from qols_fenicsx.goals.ufl_functional import UflFunctional
from qols_fenicsx.problems.data import Datum

__all__ = [
    "Goal",
    "boundary_mean",
    "flux",
    "force",
    "functional",
    "integral",
    "maximum",
    "mean",
    "minimum",
    "moment",
    "point",
]


def mean(key: Material | None = None) -> Goal:
    """The mean of u over a material, or over the whole domain."""
    return Mean(_material("mean", key))


def boundary_mean(
    key: Key | tuple, within: Material | None = None, component: int | None = None
) -> Goal:
    """The mean of u over some facets.

    Args:
        key: The facets, which may be given as the pair of materials that they lie between.
        within: The material whose side is meant, as a contact needs. Facets that it does not have
            are left out.
        component: The index of a component, if u is a vector.
    """
    within = _material("boundary_mean", within)
    return BoundaryMean(_facets("boundary_mean", key), within, _indices("boundary_mean", component))


def integral(weight: Datum) -> Goal:
    """∫ weight·u, for a weight of u's shape that is given as a coefficient is."""
    if weight is None:
        raise TypeError("goals.integral needs a weight, such as 1.0.")
    return Integral(weight)


def functional(form: Callable[[Any], ufl.Form]) -> Goal:
    """Any functional, linear or not, such as `lambda u: u**2 * ufl.dx`.

    It may integrate over `dx` and `ds`, whose numbers are the domain's tags. It is taken as it is
    written, on a body of revolution too. A weight times u gets the bar of `integral`, and any
    other form an estimate.
    """
    if not callable(form) or isinstance(form, ufl.Form):
        raise TypeError("goals.functional needs a function of u, such as lambda u: u**2 * ufl.dx.")
    return UflFunctional(form)


def flux(key: Key | tuple) -> Goal:
    """∮ n·p over some facets, or ∮ u·n for a flow, with the outward normal n.

    Since p = A∇u, heat that flows in counts as positive. Inside the domain, both sides add up.
    A pair of materials (a, b) gives the heat that enters a from b, through a contact or a bond.
    """
    return (
        InterfaceFlux(_facets("flux", key))
        if isinstance(key, tuple)
        else Flux(_checked("flux", key))
    )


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
    within: Material | None = None,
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
    within: Material | None = None,
) -> Goal:
    """A field's smallest value. The arguments are those of `maximum`."""
    return _extremum("minimum", -1, field, component, on, within)


def point(
    x: npt.ArrayLike,
    field: str = "u",
    component: int | tuple[int, ...] | None = None,
    within: Material | None = None,
) -> Goal:
    """A field's value at a point. Its error is estimated, as no energy bounds it.

    Args:
        x: The point.
        field: The name of one of the solution's fields.
        component: An index for a vector, and a pair of them for a tensor.
        within: The material whose side of a joint is meant. A point on a contact needs it for u.
            Otherwise, without it, the bar covers all sides.
    """
    within = _material("point", within)
    return Point(_vector("point", "x", x), field, _indices("point", component), within)


def _extremum(
    name: str, sign: int, field: str, component: object, on: Key | None, within: Material | None
) -> Goal:
    on = None if on is None else _checked(name, on)
    within = _material(name, within)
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
    if len(key) != 2 or not all(map(is_material, key)):
        raise TypeError(f"goals.{name}: a pair of materials has two tags or names, not {key!r}.")
    return key


def _checked[K](name: str, key: K) -> K:
    if not is_key(key):
        raise TypeError(f"goals.{name} needs a tag, a group name or a predicate, not {key!r}.")
    return key


def _material[K](name: str, key: K) -> K:
    if key is not None and not is_material(key):
        raise TypeError(f"goals.{name} needs a tag or a group name, not {key!r}.")
    return key


def _vector(name: str, keyword: str, given: npt.ArrayLike) -> tuple[float, ...]:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((2,), (3,)):
        raise ValueError(f"goals.{name}: {keyword} must be two or three numbers, not {given!r}.")
    if not np.isfinite(values).all():
        raise ValueError(f"goals.{name}: {keyword} is not finite: {given!r}.")
    return tuple(values.astype(float).tolist())
