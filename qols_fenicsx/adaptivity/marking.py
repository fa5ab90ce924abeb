"""Marking strategies: Dörfler's bulk criterion, the maximum strategy, and graded marking.

Each gives the same answer on any number of ranks.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.engine.settings import check_choice
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, diameters
from qols_fenicsx.parallel import gathered, largest, summed, total

# Indicators this close count as tied, so that symmetric cells are marked together.
_TIE = 1 - 1e-6
_THETA = {"graded": 0.9, "bulk": 0.6, "maximum": 0.5, "uniform": 1.0}


@dataclass(frozen=True, eq=False)
class Indicators:
    """Where the error lies.

    Attributes:
        labelled: The mesh.
        squares: The squared indicator of each owned cell, or zero if it cannot be bisected.
        left: How often each can still be bisected.
        free: The sum of `squares` on all ranks.
        stuck: That of the squared indicators which it leaves out.
    """

    labelled: LabelledMesh
    squares: np.ndarray
    left: np.ndarray
    free: float
    stuck: float

    @classmethod
    def of(cls, domain: Domain, indicators: fem.Function) -> "Indicators":
        """The estimate with these piecewise constant indicators."""
        labelled = labelled_of(domain)
        cells = indicators.function_space.dofmap.list[: len(labelled.names), 0]
        squares, left = (
            indicators.x.array[cells] ** 2,
            bisections_left(labelled, domain.length_scale),
        )
        free, stuck = summed(labelled.comm, [squares[left > 0].sum(), squares[left == 0].sum()])
        return cls(labelled, squares * (left > 0), left, free, stuck)


class Marker:
    """The marking rule of a run, by its name."""

    def __init__(self, marking: str, theta: float | None, degree: int):
        check_choice("marking", marking, _THETA)
        self._marking, self._theta = marking, _THETA[marking] if theta is None else theta
        if not 0 < self._theta <= 1:
            raise ValueError(f"theta must be above 0 and at most 1, not {theta!r}.")
        self._graded = Graded(degree)

    @property
    def state(self) -> list[list[int]]:
        """What the rule remembers of earlier levels, for a checkpoint."""
        graded = self._graded
        return [[name, depth, name in graded.last_peaks] for name, depth in graded.depths.items()]

    @state.setter
    def state(self, rows: list[list[int]]) -> None:
        self._graded.depths = {name: depth for name, depth, _ in rows}
        self._graded.last_peaks = {name for name, _, is_last in rows if is_last}

    def __call__(
        self, indicators: Indicators, wanted: float, room: float, halvings: np.ndarray | None = None
    ) -> np.ndarray:
        """The depth of bisection at each cell's vertices.

        Args:
            indicators: Where the error lies.
            wanted: The share of it that would do.
            room: How many times the cells would end the run. "graded" goes only a little further.
            halvings: How often "graded" must halve each cell's diameter in any case.
        """
        labelled, squares = indicators.labelled, indicators.squares
        if self._marking == "uniform" or (indicators.free == 0 and self._marking != "graded"):
            depth = np.ones((len(squares), 1))
        elif self._marking == "graded":
            share = max(1 - self._theta, (0.9 * wanted) ** 2)
            squares = squares if indicators.free else 1.0 * (indicators.left > 0)
            least = 0 * squares if halvings is None else np.ceil(labelled.dim * halvings)
            room = room if halvings is None else min(room, Graded.GROWTH_AT_A_PEAK)
            return self._graded(indicators, squares, indicators.free * share, room, least)
        else:
            choose = bulk if self._marking == "bulk" else maximum
            depth = choose(labelled.comm, squares, self._theta)[:, None]
        return np.minimum(depth, indicators.left[:, None])


def bulk(comm: MPI.Comm, squares: np.ndarray, theta: float) -> np.ndarray:
    """Dörfler's marking: the fewest cells that hold the share `theta` of the squared indicators."""
    goal = theta * total(comm, squares)
    threshold = _search(comm, squares, lambda t: total(comm, squares[squares >= t]) >= goal)
    return squares >= _TIE * threshold if theta < 1 else np.ones(len(squares), dtype=bool)


def maximum(comm: MPI.Comm, squares: np.ndarray, theta: float) -> np.ndarray:
    """Mark the cells whose squared indicator is at least `theta` times the largest."""
    return squares >= _TIE * theta * largest(comm, squares)


class Graded:
    """Marking that takes large steps, by bisecting a cell several times where that will pay.

    Each cell is bisected until its indicator is expected to fall below a common threshold, if
    the solution is smooth there. At a singularity it falls more slowly. So a vertex at which the
    indicators peak is refined towards, and twice as deeply each time that it peaks again.
    """

    GROWTH = 2.0  # The most by which the marked bisections multiply the cells.
    GROWTH_AT_A_PEAK = 4.0  # A ridge on a coarse mesh needs this, and more is not foreseeable.
    RANGE = 32.0  # The threshold lies at most this far below the largest squared indicator.
    DEEPEST = 16
    MOST_PEAK_CELLS = 400
    LAST_STEP = (1.08, 1.22)  # The last level gets between these multiples of the room left.

    def __init__(self, degree: int):
        self._degree = degree
        self.depths: dict[int, int] = {}
        self.last_peaks: set[int] = set()

    def __call__(
        self,
        indicators: Indicators,
        squares: np.ndarray,
        goal: float,
        room: float,
        least: np.ndarray,
    ) -> np.ndarray:
        """The depth of bisection at each cell's vertices, for a sum of squares near `goal`."""
        labelled = indicators.labelled
        comm, dim = labelled.comm, labelled.dim
        # One bisection lowers the two children's total by this factor.
        gain = 4 ** (self._degree / dim)
        top = largest(comm, squares)
        steps = np.log(np.maximum(squares, 1e-30 * top) / top) / np.log(2 * gain)

        def bisections(threshold: float | np.ndarray) -> np.ndarray:
            needed = steps - np.log(_TIE * threshold / top) / np.log(2 * gain)
            return np.clip(np.ceil(needed), 0, dim)

        def is_enough(threshold: float) -> bool:
            times = bisections(threshold)
            cells, error = summed(comm, [np.sum(2**times), squares @ gain**-times])
            return cells >= self.GROWTH * labelled.num_cells or error <= goal

        threshold = _search(comm, squares, is_enough, 1 / self.RANGE)
        peaks = np.zeros(labelled.names.shape, dtype=np.int8)
        for name, deep in self._peaks(labelled, squares, top).items():
            peaks[labelled.names == np.uint64(name)] = deep

        def depth(restraint: float) -> np.ndarray:
            """Restraint lifts the threshold, unevenly so as to part ties."""
            chance = bisection_rule.mix(labelled.lineage) / 2.0**64
            raised = threshold * (top / threshold * (2 * gain) ** (2 * chance)) ** restraint
            times = np.maximum(bisections(raised)[:, None], np.rint(peaks * (1 - restraint)))
            times = np.maximum(times, np.rint(least * (1 - restraint))[:, None])
            return np.minimum(times, indicators.left[:, None]).astype(np.int8)

        return self._fitted(labelled, depth, room)

    def _fitted(
        self, labelled: LabelledMesh, depth: Callable[[float], np.ndarray], room: float
    ) -> np.ndarray:
        """The depths with as much restraint as keeps the cells within the room."""
        (least, most), fitting = self.LAST_STEP, depth(0)
        if room > 8 or _growth(labelled, fitting) <= most * room:
            return fitting
        low, high, fits = 0.0, 1.0, False
        for _ in range(10):
            trial = depth(middle := (low + high) / 2)
            if (growth := _growth(labelled, trial)) > most * room:
                low, fitting = middle, fitting if fits else trial
            elif growth > 1:
                high, fitting, fits = middle, trial, True
            else:
                high = middle
            if least * room <= growth <= most * room:
                break
        return fitting

    def _peaks(self, labelled: LabelledMesh, squares: np.ndarray, top: float) -> dict[int, int]:
        """The depth for each vertex at which the largest indicators gather."""
        comm, high = labelled.comm, squares >= top / 10
        cells = []
        if total(comm, high) <= self.MOST_PEAK_CELLS:
            rows = zip(squares[high] / top, labelled.names[high].tolist(), strict=True)
            cells = [row for part in gathered(comm, list(rows)) for row in part]
        score: dict[int, float] = defaultdict(float)
        for square, names in cells:
            for name in names:
                score[name] += square
        peaks = {
            max(names, key=lambda name: (round(score[name], 3), name in self.depths, name))
            for square, names in cells
            if square >= 0.3
        }
        for name in peaks:
            factor = 2 if name in self.last_peaks else 1
            self.depths[name] = min(factor * self.depths.get(name, 1), self.DEEPEST)
        self.last_peaks = peaks
        return {name: self.depths[name] for name in peaks}


def _growth(labelled: LabelledMesh, depth: np.ndarray) -> float:
    """By how much these depths multiply the cells, with all that conformity adds."""
    bisection = Bisection(labelled)
    bisection.bisect(depth)
    return total(labelled.comm, bisection.size) / labelled.num_cells


def bisections_left(labelled: LabelledMesh, length: float) -> np.ndarray:
    """How often each cell can be bisected before floating point no longer resolves it."""
    positions = np.abs(cell_points(labelled.mesh)).max(axis=(1, 2))
    # Near the origin the limit is underflow, in the sixth power of the diameter.
    smallest = np.maximum(labelled.resolution * positions, 1e-36 * length)
    left = labelled.dim * np.log2(diameters(labelled.mesh) / smallest)
    return np.clip(left, 0, 100).astype(np.int8)


def _search(
    comm: MPI.Comm, squares: np.ndarray, is_enough: Callable[[float], bool], lowest: float = 1e-30
) -> float:
    """The largest threshold that is low enough, between `lowest` and 1 times the largest square."""
    top = largest(comm, squares)
    low, high = np.log(lowest), 0.0
    while high - low > 1e-7:
        middle = (low + high) / 2
        low, high = (middle, high) if is_enough(top * np.exp(middle)) else (low, middle)
    return top * np.exp(low)
