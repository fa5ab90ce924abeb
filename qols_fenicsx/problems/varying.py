"""How users write data that depend on u or on the time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.problems.totals import Total
from qols_fenicsx.problems.variables import Nonlinear, Table, Timed


def nonlinear(law: Any) -> Nonlinear:
    """A datum that depends on u: for `diffusion`, `source`, `capacity` or the h of `convection`.

    Args:
        law: A function of u in UFL, or a table `(us, values)` with rising `us`. A table is linear
            between its rows and constant beyond them. A solution that leaves it gets a warning.
    """
    if _is_function(law):
        return Nonlinear(law)
    us, values = _table("nonlinear", law, "(us, values)")
    if len(us) < 2 or np.any(np.diff(us) <= 0):
        raise ValueError(f"nonlinear: a table needs two or more rising us, not {us.tolist()}.")
    return Nonlinear((us, values))


def timed(datum: Any, profile: Any) -> Any:
    """A load or a boundary value, times a factor that depends on the time. It is for `evolve`.

    In the pairs of `robin`, `convection` and `radiation`, the second entry may be timed.

    Args:
        datum: Any datum, or a `total`.
        profile: A function of the time, or a table `(times, factors)`. A table is linear between
            its rows and constant beyond them, and a repeated time is a jump. A function is
            sampled at 4,096 times and more, so give a shorter pulse as a table.
    """
    if not _is_function(profile):
        profile = times, _ = _table("timed", profile, "(times, factors)")
        if np.any(np.diff(times) < 0) or np.any(times[2:] == times[:-2]):
            raise ValueError(
                f"timed: the times must not fall, and only two may be equal, not {times.tolist()}."
            )
    if isinstance(datum, Mapping):
        return {key: timed(entry, profile) for key, entry in datum.items()}
    if isinstance(datum, Total):
        return replace(datum, value=timed(datum.value, profile))
    if isinstance(datum, Timed):
        raise TypeError("timed: that datum is timed already. Multiply the two profiles.")
    return Timed(datum, profile)


def _is_function(given: Any) -> bool:
    return callable(given) and not isinstance(given, Expr)


def _table(name: str, given: Any, form: str) -> Table:
    try:
        first, second = table = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or not table.size:
        raise TypeError(
            f"{name} needs a function, or a table {form} of two lists of one length, not {given!r}."
        )
    if not np.isfinite(table).all():
        raise ValueError(f"{name}: the table has numbers that are not finite.")
    return first, second
