"""Noticing that a maximum or a minimum is infinite, so that a run does not chase it."""

from typing import NamedTuple

import numpy as np

from qols_fenicsx.intervals import shown
from qols_fenicsx.results import Quantity, cell_size_of

# The cells at a peak must shrink by this factor, twice over, before its growth counts.
_SHRUNK = 2.5
# A field at a singularity goes with a power of the cell size, for which this is the least size.
_LEAST_POWER = 0.03
# An unresolved layer has the power 1. From the first figure on, cells must shrink by the second.
_LAYER, _SHRUNK_IN_A_LAYER = 0.75, 16.0
_INFINITE = (
    "adapt stopped, since the exact {} seems to be infinite at {}: it went from {:.4g} to {:.4g} "
    "as the cells there became {:.0f} times smaller, with no sign of a limit. Fields do that at "
    "a re-entrant corner, and where conditions or materials change abruptly. Round that corner, "
    "or leave it out with `on` or `within`."
)


class _Peak(NamedTuple):
    value: float
    where: tuple[float, ...]
    size: float


class PeakWatch:
    """The peaks of a run's levels."""

    def __init__(self, sign: int):
        self._sign, self._peaks = sign, list[_Peak]()
        self._name = "maximum" if sign > 0 else "minimum"

    def __call__(self, found: Quantity) -> str | None:
        """The warning that ends the run, if the peak has grown steadily while its cell shrank."""
        assert found.where is not None
        self._peaks.append(last := _Peak(found.value, found.where, cell_size_of(found)))
        # A peak inside its cell may be a smooth one that is not yet resolved, and gets more time.
        rules = [(_SHRUNK_IN_A_LAYER, np.inf), *([] if found.resolved else [(_SHRUNK, _LAYER)])]
        for factor, most in rules:
            middle = self._before(last, factor)
            if not middle or not (first := self._before(middle, factor)):
                continue
            early, late = self._power(first, middle), self._power(middle, last)
            if _LEAST_POWER < early and max(_LEAST_POWER, 0.7 * early) < late < most:
                figures = first.value, last.value, first.size / last.size
                return _INFINITE.format(self._name, shown(last.where, last.size / 2), *figures)
        return None

    def _before(self, peak: _Peak, factor: float) -> _Peak | None:
        """The latest level whose peak's cell was so many times larger."""
        earlier = self._peaks[: self._peaks.index(peak)]
        return next((p for p in reversed(earlier) if p.size >= factor * peak.size), None)

    def _power(self, coarse: _Peak, fine: _Peak) -> float:
        if min(self._sign * coarse.value, self._sign * fine.value) <= 0:
            return 0.0
        return float(np.log(fine.value / coarse.value) / np.log(coarse.size / fine.size))
