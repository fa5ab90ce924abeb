"""Choosing where to refine. Each rule gives the same answer on any number of ranks."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, diameters
from qols_fenicsx.parallel import gathered, largest, summed, total
from qols_fenicsx.solving.settings import check_choice

# Indicators this close count as tied, so that symmetric cells are marked together.
_TIE = 1 - 1e-6
_THETA = {"graded": 0.9, "bulk": 0.6, "maximum": 0.5, "uniform": 1.0}


@dataclass(frozen=True, eq=False)
class Estimate:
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
    def of(cls, domain: Domain, indicators: fem.Function) -> "Estimate":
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

    def __call__(self, estimate: Estimate, wanted: float) -> np.ndarray:
        """The depth of bisection at each cell's vertices, if this share of the error would do."""
        labelled, squares = estimate.labelled, estimate.squares
        if self._marking == "uniform" or estimate.free == 0:
            depth = np.ones((len(squares), 1))
        elif self._marking == "graded":
            share = max(1 - self._theta, (0.9 * wanted) ** 2)
            depth = self._graded(labelled, squares, estimate.free * share)
        else:
            rule = bulk if self._marking == "bulk" else maximum
            depth = rule(labelled.comm, squares, self._theta)[:, None]
        return np.minimum(depth, estimate.left[:, None])


def bulk(comm: MPI.Comm, squares: np.ndarray, theta: float) -> np.ndarray:
    """Mark the fewest cells that hold the fraction `theta` of the squared indicators."""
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
    RANGE = 32.0  # The threshold lies at most this far below the largest squared indicator.
    DEEPEST = 16
    MOST_PEAK_CELLS = 400

    def __init__(self, degree: int):
        self._degree = degree
        self._depths: dict[int, int] = {}
        self._last_peaks: set[int] = set()

    def __call__(self, labelled: LabelledMesh, squares: np.ndarray, goal: float) -> np.ndarray:
        """The depth of bisection at each cell's vertices, for a sum of squares near `goal`."""
        comm, dim = labelled.comm, labelled.dim
        # One bisection lowers the two children's total by this factor.
        gain = 4 ** (self._degree / dim)
        top = largest(comm, squares)
        steps = np.log(np.maximum(squares, 1e-30 * top) / top) / np.log(2 * gain)

        def bisections(threshold: float) -> np.ndarray:
            needed = steps - np.log(_TIE * threshold / top) / np.log(2 * gain)
            return np.clip(np.ceil(needed), 0, dim)

        def is_enough(threshold: float) -> bool:
            times = bisections(threshold)
            cells, error = summed(comm, [np.sum(2**times), squares @ gain**-times])
            return cells >= self.GROWTH * labelled.num_cells or error <= goal

        threshold = _search(comm, squares, is_enough, 1 / self.RANGE)
        depth = np.repeat(bisections(threshold)[:, None], dim + 1, axis=1).astype(np.int8)
        for name, deep in self._peaks(labelled, squares, top).items():
            at_peak = labelled.names == np.uint64(name)
            depth[at_peak] = np.maximum(depth[at_peak], deep)
        return depth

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
            max(names, key=lambda name: (round(score[name], 3), name in self._depths, name))
            for square, names in cells
            if square >= 0.3
        }
        for name in peaks:
            factor = 2 if name in self._last_peaks else 1
            self._depths[name] = min(factor * self._depths.get(name, 1), self.DEEPEST)
        self._last_peaks = peaks
        return {name: self._depths[name] for name in peaks}


def bisections_left(labelled: LabelledMesh, length: float) -> np.ndarray:
    """How often each cell can be bisected before floating point no longer resolves it."""
    positions = np.abs(cell_points(labelled.mesh)).max(axis=(1, 2))
    # Near the origin the limit is underflow, in the sixth power of the diameter.
    smallest = np.maximum(1e-13 * positions, 1e-36 * length)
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
