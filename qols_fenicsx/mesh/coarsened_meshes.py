"""The coarsest bisection mesh that has given boundary facets (paper, §7.1)."""

import numpy as np

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import Directory, anywhere, total_count


def coarsened(fine: LabelledMesh, sides: np.ndarray, start: LabelledMesh) -> LabelledMesh:
    """The coarsest refinement of `start` that has the facets of these sides of `fine`.

    `fine` must itself be a refinement of `start`. Sides that cover only a part of a facet of
    `start` may not show how it was cut, and the whole boundary is then matched.
    """
    coarse, outer = _with_vertices_of(fine, sides, start), np.intersect1d(sides, fine.boundary)
    if total_count(fine.comm, len(outer) - len(matching_sides(coarse, fine, outer))) == 0:
        return coarse
    return _with_vertices_of(fine, np.union1d(sides, fine.boundary), start)


def _with_vertices_of(fine: LabelledMesh, sides: np.ndarray, start: LabelledMesh) -> LabelledMesh:
    """A cell is cut exactly when the midpoint of one of its edges is a vertex of these sides."""
    if start.num_cells == fine.num_cells:
        return fine
    vertices = Directory(fine.comm, np.unique(fine.side_vertices(sides)))
    bisection = Bisection(start)
    asked = np.empty(0, dtype=np.uint64)
    while True:
        # A cell that is unchanged since the last round has the same answer: no.
        edges = bisection.edges
        fresh = np.ones(len(edges), dtype=bool)
        fresh[: len(asked)] = edges[: len(asked), 0] != asked
        asked = edges[:, 0].copy()
        due = np.zeros(len(edges), dtype=bool)
        found = vertices.find(edges[fresh].ravel()).reshape(-1, edges.shape[1])
        due[fresh] = np.any(found >= 0, axis=1)
        if not anywhere(fine.comm, due):
            break
        bisection.bisect(due[:, None])
    size = total_count(fine.comm, bisection.size)
    if size in (start.num_cells, fine.num_cells):
        return start if size == start.num_cells else fine
    return bisection.finish()[0]


def matching_sides(coarse: LabelledMesh, fine: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """This rank's boundary sides of `coarse` that are among these of `fine`, on any rank."""
    wanted = Directory(fine.comm, bisection_rule.name_of(fine.side_vertices(sides)))
    return coarse.boundary[
        wanted.find(bisection_rule.name_of(coarse.side_vertices(coarse.boundary))) >= 0
    ]
