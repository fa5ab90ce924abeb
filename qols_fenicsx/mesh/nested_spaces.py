"""The nested coarse spaces of piecewise linear functions that bisection leaves behind."""

from collections.abc import Iterator

import numpy as np

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import Directory, Gather, Lookup, offset, total_count

# A level that keeps more than this share of the vertices is not worth its work.
_MOST_KEPT = 0.75


def coarsenings(
    labelled: LabelledMesh, free: np.ndarray, enough: int
) -> Iterator[tuple[np.ndarray, int]]:
    """Remove, again and again, the midpoints that are no end of an edge that was cut.

    A function's value at a removed vertex is the mean of those at the two ends. On a uniform mesh
    each step doubles the mesh size, and on a graded one it does so wherever it can.

    Args:
        labelled: The mesh.
        free: The owned P1 nodes at which functions need not vanish.
        enough: Stop at this many vertices.

    Yields:
        For each vertex of the finer level on this rank, the global numbers of the two coarse ones
        whose mean it takes, where -1 stands for zero; and the number of coarse ones on this rank.
    """
    comm = labelled.comm
    size = total_count(comm, len(free))
    if size <= enough:
        return
    ends = _ends(labelled)
    kept = np.zeros(len(ends), dtype=bool)
    kept[free] = True
    is_first = ends[free, 0] < 0
    ends = _Links(labelled, ends).renumbered(kept)[1][free]
    while size > enough:
        links = _Links(labelled, ends)
        kept = is_first.copy()
        kept[links.gather.rows] = True
        if (left := total_count(comm, int(kept.sum()))) > _MOST_KEPT * size or left == 0:
            return
        numbers, ends = links.renumbered(kept)
        yield np.where(kept[:, None], numbers[:, None], ends), int(kept.sum())
        ends, is_first, size = ends[kept], is_first[kept], left


class _Links:
    """The references from this rank's vertices to others, by global number."""

    def __init__(self, labelled: LabelledMesh, ends: np.ndarray):
        self._comm, self._present = labelled.comm, ends >= 0
        self.gather = Gather(self._comm, len(ends), ends[self._present])

    def renumbered(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vertices' numbers among the kept ones, and their references in those."""
        first = offset(self._comm, int(kept.sum()))
        numbers = np.where(kept, first + np.cumsum(kept) - 1, -1)
        ends = np.full(self._present.shape, -1)
        ends[self._present] = self.gather(numbers)
        return numbers, ends


def _ends(labelled: LabelledMesh) -> np.ndarray:
    """For each owned P1 node, the global nodes whose midpoint it is; -1 on the first mesh."""
    comm, dofmap = labelled.comm, labelled.space(("P", 1)).dofmap
    index_map = dofmap.index_map
    names = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.uint64)
    names[dofmap.list[: len(labelled.names)]] = labelled.names
    names = names[: index_map.size_local]
    ends = np.full((len(names), 2), -1)
    if total_count(comm, len(labelled.cuts)):
        midpoints = Directory(comm, bisection_rule.name_of(labelled.cuts))
        numbers = midpoints.find(names)
        pairs = Gather(comm, midpoints.size, numbers[numbers >= 0])(midpoints.store(labelled.cuts))
        nodes = Lookup(comm, names, pairs.ravel())(np.arange(*index_map.local_range))
        ends[numbers >= 0] = nodes.reshape(-1, 2)
    return ends
