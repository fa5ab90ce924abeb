"""The table of levels that a run prints."""

import math
from collections.abc import Sequence

from qols_fenicsx.engine.record import Level
from qols_fenicsx.intervals import interval, rounded_up

_HEADER = "level    unknowns  test unknowns   estimator   rate  iterations  seconds"


class Table:
    """One line for each level, the first of them under a header."""

    def __init__(self) -> None:
        self._has_header = False

    def row(self, histories: Sequence[Sequence[Level]]) -> str:
        """The last level's line, with the figures of each goal and load case."""
        history, solver = histories[0], ""
        last, found = history[-1], " |".join(filter(None, (_found(own[-1]) for own in histories)))
        title = "  goal" if last.value is not None else "  certificate" if found else ""
        if last.solver == "direct":
            solver = "  switched to the direct solver" if last.iterations else "  direct"
        header, self._has_header = "" if self._has_header else f"{_HEADER}{title}\n", True
        return (
            f"{header}{last.level:5d} {last.dofs:11,d} {last.test_dofs:14,d} "
            f"{last.estimator:11.3e} {_rate(history):>6} {last.iterations:11d} "
            f"{last.seconds:8.2f}{found}{solver}"
        )


def _found(level: Level) -> str:
    """A level's goal or certificate, if it has one."""
    found = ""
    if level.value is not None and level.error is not None:
        found = f"  {interval(level.value, level.error, level.shape_error or 0)}"
    elif level.bound is not None:
        found = f"  error {rounded_up(level.bound)}"
    if found and (level.shape_error or 0) > (level.error or level.bound or 0) / 10:
        found += f", shape {rounded_up(level.shape_error or 0)}"
    return found


def _rate(history: Sequence[Level]) -> str:
    """The estimator's rate over the latest doubling of the unknowns."""
    last = history[-1]
    base = next((level for level in reversed(history) if 2 * level.dofs <= last.dofs), history[0])
    if base.dofs < last.dofs and base.estimator > 0 and last.estimator > 0:
        return f"{math.log(base.estimator / last.estimator) / math.log(last.dofs / base.dofs):.2f}"
    return ""
