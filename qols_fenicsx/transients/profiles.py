"""A timed factor as a table, and the exact response of a decaying mode to it."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from qols_fenicsx.problems.variables import Table

# A function is sampled on so many equal intervals, which are then halved up to so many rows.
_FIRST, _MOST_ROWS = 2048, 100_000
# Times that differ by less than this share of their size are one time.
_SAME = 1e-12
_AT_ONCE = 2000


class Profile:
    """A factor from time zero to the last output.

    Args:
        given: A function, or a table.
        times: The outputs.
        tolerance: The share of its size by which the coarser table may miss a function.

    Attributes:
        tables: It as a table, and as one with every second row if it was sampled.
        jumps: The times at which it jumps.
        breaks: Those, with the rows of a given table.
    """

    def __init__(self, given: Callable | Table, times: np.ndarray, tolerance: float):
        self._function = given if callable(given) else None
        if callable(given):
            self.tables = self._sampled(times, tolerance)
            rows, values = self.tables[1]
            is_steep = np.abs(np.diff(values)) > 10 * tolerance * self.size
            self.breaks = self.jumps = rows[1:][is_steep & _is_narrow(rows, times[-1])]
        else:
            self.tables, self.breaks = (given, given), given[0]
            self.jumps = given[0][1:][(np.diff(given[0]) == 0) & (np.diff(given[1]) != 0)]

    @property
    def size(self) -> float:
        """Its largest magnitude."""
        return float(np.abs(self.tables[0][1]).max())

    def __call__(self, time: float) -> float:
        """Its value just before a time."""
        if self._function is None:
            return float(_limits(self.tables[0], np.array([time]), "left")[0])
        return float(self._values(np.array([time * (1 - _SAME)]))[0])

    def slope(self, time: float) -> float:
        """Its derivative just before a time."""
        rows, values = self.tables[0]
        if self._function is not None:
            return (self(time) - self(time * (1 - 1e-7))) / (1e-7 * time)
        i = np.searchsorted(rows, time)
        return (values[i] - values[i - 1]) / (rows[i] - rows[i - 1]) if 0 < i < len(rows) else 0.0

    def mean(self, start: float, end: float) -> float:
        """Its mean between two times."""
        return float(_response(self.tables[0], start, end, np.zeros(1))[0]) / (end - start)

    def responses(self, times: np.ndarray, rates: np.ndarray, is_coarse: bool) -> np.ndarray:
        """The solutions of y' + rate y = factor from y = 0, as (time, rate)."""
        found = [0 * rates]
        for start, end in pairwise([0, *times]):
            added = _response(self.tables[is_coarse], start, end, rates)
            found.append(np.exp(-rates * (end - start)) * found[-1] + added)
        return np.array(found[1:])

    def _values(self, times: np.ndarray) -> np.ndarray:
        assert self._function is not None
        values = np.array([float(self._function(time)) for time in times.tolist()])
        if not np.isfinite(values).all():
            raise ValueError(
                f"timed: the profile is not finite at t = {times[~np.isfinite(values)][0]:g}."
            )
        return values

    def _sampled(self, times: np.ndarray, tolerance: float) -> tuple[Table, Table]:
        # The early outputs get rows of their own. Steps of an odd length follow no period.
        uneven = np.linspace(0, 1, _FIRST + 1) ** 1.1
        rows = np.unique(np.r_[times[-1] * uneven, np.outer(times, uneven[::64]).ravel()])
        values = self._values(rows)
        middles = self._values((rows[:-1] + rows[1:]) / 2)
        while len(rows) < _MOST_ROWS:
            size = max(np.abs(values).max(), np.abs(middles).max())
            is_off = np.abs(middles - (values[:-1] + values[1:]) / 2) > tolerance * size
            if not len(i := np.flatnonzero(is_off & ~_is_narrow(rows, times[-1]))):
                break
            left, right = (self._values(s * rows[i] + (1 - s) * rows[i + 1]) for s in (0.75, 0.25))
            rows = np.insert(rows, i + 1, (rows[i] + rows[i + 1]) / 2)
            values, middles[i] = np.insert(values, i + 1, middles[i]), left
            middles = np.insert(middles, i + 1, right)
        between = np.arange(1, len(rows))
        fine = (
            np.insert(rows, between, (rows[:-1] + rows[1:]) / 2),
            np.insert(values, between, middles),
        )
        return fine, (rows, values)


def _is_narrow(rows: np.ndarray, end: float) -> np.ndarray:
    return np.diff(rows) <= 0.1 * _SAME * np.maximum(rows[1:], 1e-6 * end)


def _limits(table: Table, times: np.ndarray, side: str) -> np.ndarray:
    """A table's values, as limits from the left or from the right."""
    rows, values = table
    after = np.searchsorted(rows, times, "left" if side == "left" else "right")
    low, high = (np.clip(i, 0, len(rows) - 1) for i in (after - 1, after))
    share = (times - rows[low]) / np.where(low < high, rows[high] - rows[low], np.inf)
    return values[low] + share * (values[high] - values[low])


def _response(table: Table, start: float, end: float, rates: np.ndarray) -> np.ndarray:
    """∫ exp(-rate (end - t)) factor(t) dt from the start to the end, for each rate."""
    inside = table[0][slice(*np.searchsorted(table[0], [start, end]))]
    cuts, found = np.unique(np.r_[start, inside, end]), 0 * rates
    for first in range(0, len(cuts) - 1, _AT_ONCE):
        own = cuts[first : first + _AT_ONCE + 1]
        lengths = np.diff(own)
        z = np.outer(rates, lengths)
        is_small = np.abs(z) < 1e-4
        safe = np.where(is_small, 1, z)
        flat = np.where(is_small, 1 - z / 2 + z**2 / 6, -np.expm1(-safe) / safe)
        ramp = np.where(is_small, 1 / 2 - z / 6 + z**2 / 24, (1 - flat) / safe)
        before, after = _limits(table, own[:-1], "right"), _limits(table, own[1:], "left")
        decays = np.exp(-np.outer(rates, end - own[1:]))
        found = found + (decays * (flat * before + ramp * (after - before))) @ lengths
    return found
