"""Finding very many points among some cells, where each may lie a little outside them."""

import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree

from qols_fenicsx.mesh.curved_cells import hulls, map_element, map_nodes
from qols_fenicsx.mesh.locator import pulled_back

# A point that lies in no cell is looked for in so many with the nearest centres.
_NEIGHBOURS = 12
_ON_FACET = 1e-9

# For each point: a cell, the distance from it, and the reference coordinates in it.
type Found = tuple[np.ndarray, np.ndarray, np.ndarray]


class PointSearch:
    """A search among some of this rank's cells. Making one is collective, and using it is not."""

    def __init__(self, mesh: dmesh.Mesh, cells: np.ndarray):
        self._dim, self._element, self._cells = mesh.topology.dim, map_element(mesh), cells
        self._nodes = map_nodes(mesh)
        boxes = hulls(mesh) if self._element.degree > 1 else mesh
        self._tree = geometry.bb_tree(boxes, self._dim, entities=cells.astype(np.int32))
        corners = self._nodes[:, : self._dim + 1]
        self._inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        self._centres = KDTree(self._nodes[cells].mean(axis=1))

    def inside(self, x: np.ndarray) -> Found:
        """Each point's cell by the straight sides, which is the right one if the distance is zero.

        Newton's method then runs once for each point, and not once for each box around it.
        """
        if not len(self._cells):
            return self._best(x, *np.empty((2, 0), dtype=int))
        boxes = geometry.compute_collisions_points(
            self._tree, np.pad(x, ((0, 0), (0, 3 - self._dim)))
        )
        points, cells = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
        reference = np.einsum(
            "ni,nij->nj", x[points] - self._nodes[cells, 0], self._inverses[cells]
        )
        chosen = _least(points, np.maximum(-reference.min(axis=1), reference.sum(axis=1) - 1))
        found = self._best(x, points[chosen], cells[chosen])
        again = found[1][points] > 0
        others = self._best(x, points[again], cells[again])
        return _nearer(found, others)

    def nearest(self, x: np.ndarray) -> Found:
        """The same for points that may lie outside."""
        count = min(_NEIGHBOURS, len(self._cells))
        if not count or not len(x):
            return self.inside(x)
        near = self._cells[self._centres.query(x, list(range(1, count + 1)))[1]]
        around = self._best(x, np.repeat(np.arange(len(x)), count), near.ravel())
        return _nearer(self.inside(x), around)

    def _best(self, x: np.ndarray, points: np.ndarray, cells: np.ndarray) -> Found:
        found: Found = np.zeros(len(x), np.int32), np.full(len(x), np.inf), np.zeros(x.shape)
        if len(points):
            nodes = self._nodes[cells]
            targets, nodes = x[points] - nodes[:, 0], nodes - nodes[:, :1]
            reference, gaps, _ = pulled_back(self._element, nodes, targets)
            gaps[gaps <= _ON_FACET * np.abs(nodes[:, 1]).max(axis=1)] = 0
            chosen = _least(points, gaps)
            for column, values in zip(found, (cells, gaps, reference), strict=True):
                column[points[chosen]] = values[chosen]
        return found


def _least(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each point, the position of its least value."""
    order = np.lexsort((values, points))
    return order[np.flatnonzero(np.diff(points[order], prepend=-1))]


def _nearer(first: Found, second: Found) -> Found:
    is_nearer = second[1] < first[1]
    for column, values in zip(first, second, strict=True):
        column[is_nearer] = values[is_nearer]
    return first
