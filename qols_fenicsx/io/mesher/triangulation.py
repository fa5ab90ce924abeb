"""The straight cells that Gmsh made, as arrays, and the splitting of their edges."""

from dataclasses import dataclass

import gmsh
import numpy as np

from qols_fenicsx.io.formats.records import number_sets, plural, require_simplices
from qols_fenicsx.io.mesher import modes


@dataclass
class Simplices:
    """Simplices by their vertices, and the tag of the model's entity that each lies in."""

    vertices: np.ndarray
    tags: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Simplices":
        return Simplices(self.vertices[rows], self.tags[rows])

    def split(self, middles: dict[tuple[int, int], int]) -> "Simplices":
        """Cut edges, given by their sorted ends, at new vertices. No simplex may have two."""
        ends = modes.pairs(self.vertices.shape[1] - 1)
        edges = np.sort(self.vertices[:, ends]).reshape(-1, 2)
        found = positions(edges, np.array(list(middles)))
        rows, local = np.divmod(np.flatnonzero(found >= 0), len(ends))
        new = np.array(list(middles.values()))[found[found >= 0]]
        first, second = self.vertices.copy(), self.vertices[rows]
        first[rows, ends[local, 0]] = second[np.arange(len(rows)), ends[local, 1]] = new
        return Simplices(np.concatenate([first, second]), np.append(self.tags, self.tags[rows]))


@dataclass
class Triangulation:
    """A mesh of a model.

    Attributes:
        points: The vertices, with three coordinates.
        simplices: Those on the model's points, curves, faces and solids, by dimension.
    """

    points: np.ndarray
    simplices: list[Simplices]

    @classmethod
    def from_gmsh(cls, dim: int) -> "Triangulation":
        """Gmsh's mesh up to some dimension, with the vertices in the order of their tags."""
        tags, points = nodes()
        blocks = [elements(d) for d in range(dim + 1)]
        for d, block in enumerate(blocks):
            block.vertices = np.searchsorted(tags, block.vertices[:, : d + 1])
        return cls(points, blocks)

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return len(self.simplices) - 1

    @property
    def cells(self) -> np.ndarray:
        """The vertices of the cells."""
        return self.simplices[-1].vertices

    def determinants(self) -> np.ndarray:
        """The cells' signed sizes, times the factorial of the dimension."""
        corners = self.points[self.cells, : self.dim]
        return np.linalg.det(corners[:, 1:] - corners[:, :1])

    def orient(self) -> None:
        """Make all determinants positive."""
        is_mirrored = self.determinants() < 0
        self.cells[is_mirrored, :2] = self.cells[is_mirrored, 1::-1]

    def split(self, edges: np.ndarray, middles: np.ndarray) -> int:
        """Cut edges at these points, as far as no cell is cut twice or turned inside out.

        Returns:
            The number of edges that were cut.
        """
        ends = modes.pairs(self.dim)
        found = positions(self.cells[:, ends].reshape(-1, 2), edges).reshape(-1, len(ends))
        rows, local = np.nonzero(found >= 0)
        which, is_barred = found[rows, local], np.zeros(len(edges), dtype=bool)
        volumes = self.determinants()[rows]
        for end in ends[local].T:
            corners = self.points[self.cells[rows], : self.dim]
            corners[np.arange(len(rows)), end] = middles[which, : self.dim]
            is_barred[which[np.linalg.det(corners[:, 1:] - corners[:, :1]) < volumes / 10]] = True
        is_cut, chosen = np.zeros(len(self.cells), dtype=bool), []
        for edge in np.unique(which[~is_barred[which]]):
            if not is_cut[around := rows[which == edge]].any():
                is_cut[around] = True
                chosen.append(edge)
        if chosen:
            keys = np.sort(edges[chosen]).tolist()
            new = {(a, b): len(self.points) + i for i, (a, b) in enumerate(keys)}
            self.simplices[2:] = [block.split(new) for block in self.simplices[2:]]
            self.points = np.concatenate([self.points, middles[chosen]])
        return len(chosen)


def nodes() -> tuple[np.ndarray, np.ndarray]:
    """The sorted tags of Gmsh's nodes, and their coordinates."""
    tags, x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    return tags[order].astype(np.int64), x.reshape(-1, 3)[order]


def elements(dim: int, width: int | None = None) -> Simplices:
    """Gmsh's elements of one dimension, by the tags of their vertices or of `width` nodes."""
    width = width or dim + 1
    rows, tags = [np.empty((0, width), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for _, tag in gmsh.model.getEntities(dim):
        for kind, numbers, listed in zip(*gmsh.model.mesh.getElements(dim, tag), strict=True):
            name, *_, corners = gmsh.model.mesh.getElementProperties(kind)
            if corners != dim + 1:
                require_simplices([plural(name)])
            block = listed.reshape(len(numbers), -1)[:, :width].astype(np.int64)
            # The edge that a sphere has at its pole is a point.
            rows.append(block[block[:, 0] != block[:, 1]] if dim else block)
            tags.append(np.full(len(rows[-1]), tag))
    return Simplices(np.concatenate(rows), np.concatenate(tags))


def positions(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """For each wanted set of vertices, a row of `known` with the same ones, or -1."""
    numbers, first = number_sets(np.concatenate([known.reshape(-1, wanted.shape[1]), wanted]))
    rows = first[numbers[len(known) :]]
    return np.where(rows < len(known), rows, -1)
