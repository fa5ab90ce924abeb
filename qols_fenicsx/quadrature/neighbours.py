"""Which cell lies beyond each facet, and sums over the two sides of a facet."""

from mpi4py import MPI

import numpy as np

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.parallel import Route


class Neighbours:
    """A reusable plan that pairs the two sides of each facet, on whichever ranks they are.

    Arrays are shaped (cells, facets, ...). Those in Fortran's order are the quickest.

    Args:
        comm: The ranks.
        facets: This rank's number for the facet opposite each vertex of each owned cell.
        names: The names of those vertices, in increasing order.

    Attributes:
        cells: The cell beyond each facet; or -1 if this rank owns none there.
    """

    def __init__(self, comm: MPI.Comm, facets: np.ndarray, names: np.ndarray):
        size, flat = len(facets), facets.ravel("F")
        self._partners = _partners(flat)
        self._unpaired = np.flatnonzero(self._partners < 0)
        self.cells = (self._partners % max(size, 1)).astype(np.int32)
        self.cells[self._unpaired] = -1
        self.cells = self.cells.reshape(facets.shape, order="F")

        facet, cell = np.divmod(self._unpaired, max(size, 1))
        corners = bisection_rule.facets(facets.shape[1] - 1)[facet]
        keys = bisection_rule.name_of(names[cell[:, None], corners])
        homes = keys % np.uint64(comm.size)
        route = Route(comm, homes)
        is_split = route.reply(_partners(_numbered(route.send(keys))) >= 0)
        self._split, self._route = self._unpaired[is_split], Route(comm, homes[is_split])
        self._swap = _partners(_numbered(self._route.send(keys[is_split])))

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """The value on the other side of each facet, which is zero on the boundary."""
        rows = values.T.reshape(int(np.prod(values.shape[2:])), len(self._partners))
        others = rows.take(self._partners, axis=1, mode="clip")
        others[:, self._unpaired] = 0
        arrived = self._route.send(rows[:, self._split].T)
        others[:, self._split] = self._route.reply(arrived[self._swap]).T
        return others.reshape(values.shape[::-1]).T

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The sum over both sides of each facet."""
        sums = self.beyond(np.asarray(values, dtype=float))
        sums += values
        return sums


def _numbered(keys: np.ndarray) -> np.ndarray:
    return np.unique(keys, return_inverse=True)[1]


def _partners(numbers: np.ndarray) -> np.ndarray:
    """For numbers that occur once or twice, the position of the other one, or -1."""
    positions = np.arange(1, len(numbers) + 1)
    return np.bincount(numbers, positions).astype(int)[numbers] - positions - 1
