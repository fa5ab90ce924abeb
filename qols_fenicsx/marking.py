"""Choosing where to refine. Each rule gives the same answer on any number of ranks."""

from collections import defaultdict
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, diameters
from qols_fenicsx.parallel import largest, total

# Indicators this close count as tied, so that symmetric cells are marked together.
_TIE = 1 - 1e-6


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
            cells, error = comm.allreduce(np.array([np.sum(2**times), squares @ gain**-times]))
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
            cells = comm.allreduce(list(rows))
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
