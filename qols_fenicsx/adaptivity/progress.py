"""The table of levels that a run prints."""

import math
from collections.abc import Sequence

from qols_fenicsx.solving.record import Level

_HEADER = "level    unknowns  test unknowns   estimator   rate  iterations  seconds\n"


def table_row(history: Sequence[Level]) -> str:
    """The last level's line. Its rate is over the latest doubling of the unknowns."""
    last, rate = history[-1], ""
    base = next((level for level in reversed(history) if 2 * level.dofs <= last.dofs), history[0])
    if base.dofs < last.dofs and base.estimator > 0 and last.estimator > 0:
        rate = f"{math.log(base.estimator / last.estimator) / math.log(last.dofs / base.dofs):.2f}"
    solver = ""
    if last.solver == "direct":
        solver = "  switched to the direct solver" if last.iterations else "  direct"
    return (
        f"{_HEADER if len(history) == 1 else ''}{last.level:5d} {last.dofs:11,d} "
        f"{last.test_dofs:14,d} {last.estimator:11.3e} {rate:>6} {last.iterations:11d} "
        f"{last.seconds:8.2f}{solver}"
    )
