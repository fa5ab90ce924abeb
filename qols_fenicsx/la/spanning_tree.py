"""Exact balances without a solve: every cell's source flows to the ground along a tree."""

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.neighbours import Neighbours

_GROUND = -1
# A way through another rank costs messages, so it must be shorter by this factor.
_SHORTER = 4.0


class SpanningTree:
    """The paths of least resistance from the cells to the ground.

    Args:
        comm: The ranks.
        neighbours: Those of the cells.
        conductances: That of each facet between two cells, from both sides; zero on the boundary.
        ground: Each cell's own conductance to the ground. Each piece must have one.
    """

    def __init__(
        self, comm: MPI.Comm, neighbours: Neighbours, conductances: np.ndarray, ground: np.ndarray
    ):
        self._comm, self._neighbours, self._shape = comm, neighbours, conductances.shape
        with np.errstate(divide="ignore"):
            resistances, offers = 1 / conductances, 1 / ground
        size, cells = len(ground), np.arange(len(ground))
        is_local = neighbours.cells >= 0
        links = resistances[is_local], neighbours.cells[is_local], is_local.sum(axis=1)
        distances, exits = np.full(size, np.inf), np.full(size, _GROUND)
        offered = exits.copy()
        # A cell changes its exit only for a strictly shorter way, so no loop can form.
        while anywhere(comm, np.isfinite(offers)):
            found, parents = _shortest_paths(*links, offers)
            inward = np.argmin(
                np.where(neighbours.cells == parents[:, None], resistances, np.inf), axis=1
            )
            exits = np.where(found < distances, np.where(parents == size, offered, inward), exits)
            distances = np.minimum(distances, found)
            ways = neighbours.beyond(np.broadcast_to(distances[:, None], self._shape))
            ways = np.where(is_local, np.inf, ways + resistances)
            offered = ways.argmin(axis=1)
            offers = ways[cells, offered]
            offers[~(_SHORTER * offers < distances)] = np.inf
        if anywhere(comm, ~np.isfinite(distances)):
            raise ValueError("Some cells have no way to the ground: the data are not finite.")

        self._is_root, self._passing = exits == _GROUND, np.flatnonzero(exits != _GROUND)
        self._exits = exits[self._passing]
        parents = np.where(self._is_root, -1, neighbours.cells[cells, exits])
        self._leaves_rank = parents[self._passing] < 0
        self._resistances = resistances[self._passing, self._exits], 1 / ground[self._is_root]
        # The ancestors 1, 2, 4, ... steps up. Sums over subtrees take one pass for each.
        self._ancestors, up = [], np.append(np.where(parents < 0, size, parents), size)
        while (up < size).any():
            self._ancestors.append(up[:-1].astype(np.int32))
            up = up[up]

    def __call__(self, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """What leaves each cell by each facet and into the ground, and this rank's energy."""
        carried = np.zeros(len(sources))
        while anywhere(self._comm, sources != 0):
            for up in self._ancestors:
                sources = sources + np.bincount(up, sources, len(up) + 1)[:-1]
            carried += sources
            if self._comm.size == 1:
                break
            sent = self._on_exits(sources[self._passing] * self._leaves_rank)
            sources = self._neighbours.beyond(sent).sum(axis=1)
        flows = self._on_exits(passed := carried[self._passing])
        energy = (
            passed**2 @ self._resistances[0] + carried[self._is_root] ** 2 @ self._resistances[1]
        )
        return flows - self._neighbours.beyond(flows), carried * self._is_root, float(energy)

    def _on_exits(self, values: np.ndarray) -> np.ndarray:
        table = np.zeros(self._shape, order="F")
        table[self._passing, self._exits] = values
        return table


def _shortest_paths(
    lengths: np.ndarray, ends: np.ndarray, counts: np.ndarray, offers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and predecessors from one more node, to which the finite offers are the links."""
    size, starts = len(offers), np.flatnonzero(np.isfinite(offers))
    rows = np.cumsum(np.concatenate([[0], counts, [len(starts)]]), dtype=np.int32)
    columns = np.concatenate([ends, starts], dtype=np.int32)
    graph = csr_array((np.concatenate([lengths, offers[starts]]), columns, rows), (size + 1,) * 2)
    distances, parents = dijkstra(graph, indices=size, return_predecessors=True)
    return distances[:-1], parents[:-1]
