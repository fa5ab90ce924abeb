"""The table of levels that a run prints."""

import math
from collections.abc import Sequence

from qols_fenicsx.engine.record import Level
from qols_fenicsx.results import interval, rounded_up

_HEADER = "level    unknowns  test unknowns   estimator   rate  iterations  seconds"


class Table:
    """One line for each level, the first of them under a header."""

    def __init__(self) -> None:
        self._has_header = False

    def row(self, history: Sequence[Level]) -> str:
        """The last level's line."""
        last, title, found, solver = history[-1], "", "", ""
        if last.value is not None and last.error is not None:
            title, found = "  goal", f"  {interval(last.value, last.error, last.shape_error or 0)}"
        elif last.bound is not None:
            title, found = "  certificate", f"  error {rounded_up(last.bound)}"
        if found and (last.shape_error or 0) > (last.error or last.bound or 0) / 10:
            found += f", shape {rounded_up(last.shape_error or 0)}"
        if last.solver == "direct":
            solver = "  switched to the direct solver" if last.iterations else "  direct"
        header, self._has_header = "" if self._has_header else f"{_HEADER}{title}\n", True
        return (
            f"{header}{last.level:5d} {last.dofs:11,d} {last.test_dofs:14,d} "
            f"{last.estimator:11.3e} {_rate(history):>6} {last.iterations:11d} "
            f"{last.seconds:8.2f}{found}{solver}"
        )


def _rate(history: Sequence[Level]) -> str:
    """The estimator's rate over the latest doubling of the unknowns."""
    last = history[-1]
    base = next((level for level in reversed(history) if 2 * level.dofs <= last.dofs), history[0])
    if base.dofs < last.dofs and base.estimator > 0 and last.estimator > 0:
        return f"{math.log(base.estimator / last.estimator) / math.log(last.dofs / base.dofs):.2f}"
    return ""
