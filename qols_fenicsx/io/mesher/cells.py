"""Curved cells on a straight mesh and its boundary, and their gap to the model."""

from dataclasses import dataclass

import gmsh
import numpy as np

from qols_fenicsx.io.mesher import modes
from qols_fenicsx.io.mesher.boundary import BoundaryMaps
from qols_fenicsx.io.mesher.curved_mesh import CurvedMesh
from qols_fenicsx.io.mesher.triangulation import Triangulation, positions

# A corner is pinched if its determinant is below this share of the straight cell's.
_PINCHED = 0.1


@dataclass
class CurvedCells:
    """A curved mesh of a model.

    Attributes:
        straight: Its simplices, on the vertices as they were before untangling.
        boundary: The model's shape.
        curved: The cells' maps.
        facets: The numbers of the coefficients of the straight mesh's facets.
        placed: The coefficients before untangling.
    """

    straight: Triangulation
    boundary: BoundaryMaps
    curved: CurvedMesh
    facets: np.ndarray
    placed: np.ndarray

    @classmethod
    def of(cls, straight: Triangulation, boundary: BoundaryMaps, order: int) -> "CurvedCells":
        """Interpolate the boundary, and split the cells that it leaves no room to unfold."""
        for _ in range(4):
            cells = cls._interpolating(straight, boundary, order)
            edges = cells.edges_facing_pinches()
            if not len(edges) or not straight.split(edges, straight.points[edges].mean(axis=1)):
                return cells
        return cls._interpolating(straight, boundary, order)

    @classmethod
    def _interpolating(
        cls, straight: Triangulation, boundary: BoundaryMaps, order: int
    ) -> "CurvedCells":
        dim, blocks = straight.dim, straight.simplices
        count, numbers = modes.numbered(order, *(block.vertices for block in blocks[1:]))
        values, freedom = np.zeros((count, dim)), np.tile(np.eye(dim), (count, 1, 1))
        if dim == 3:
            faces, slots = np.unique(blocks[2].tags, return_inverse=True)
            freedom[numbers[1]] = np.array([_freedom_in(face) for face in faces])[slots, None]
            values[numbers[1]] = _lowered(boundary.facets, 2, boundary.degree, order)
        values[numbers[0]] = _lowered(boundary.segments, 1, boundary.degree, order)[..., :dim]
        corners = numbers[-1][:, : dim + 1]
        values[corners] = straight.points[straight.cells, :dim]
        freedom[numbers[0]] = freedom[corners[np.isin(straight.cells, blocks[0].vertices)]] = 0
        curved = CurvedMesh(order, numbers[-1], values, freedom)
        return cls(straight, boundary, curved, numbers[-2], values.copy())

    def edges_facing_pinches(self) -> np.ndarray:
        """Inner edges, each opposite a corner that is flat and has all its edges on the model."""
        curved, straight, dim = self.curved, self.straight, self.straight.dim
        ends, facets = modes.pairs(dim), straight.simplices[dim - 1].vertices
        edges = straight.cells[:, ends]
        outer = facets[:, modes.pairs(dim - 1)].reshape(-1, 2)
        is_outer = positions(edges.reshape(-1, 2), outer).reshape(-1, len(ends)) >= 0
        touches = (ends[:, :, None] == np.arange(dim + 1)).any(axis=1)
        cell, corner = np.nonzero(is_outer.astype(int) @ touches == dim)
        table = modes.derivatives(curved.order, np.eye(dim + 1)).transpose(1, 0, 2)
        jacobians = table[corner] @ curved.values[curved.cells[cell]]
        is_pinched = np.linalg.det(jacobians) < _PINCHED * straight.determinants()[cell]
        cell = cell[is_pinched & ~is_outer[cell].all(axis=1)]
        lengths = np.linalg.norm(np.diff(straight.points[edges[cell]], axis=2)[:, :, 0], axis=2)
        return edges[cell, np.argmax(lengths * ~is_outer[cell], axis=1)]

    def points(self) -> np.ndarray:
        """The vertices, after untangling."""
        dim, points = self.straight.dim, self.straight.points.copy()
        points[self.straight.cells, :dim] = self.curved.values[self.curved.cells[:, : dim + 1]]
        return points

    def drawn_back(self) -> np.ndarray:
        """For each coefficient, how far it has moved in ways that change the shape."""
        moves = self.curved.values - self.placed
        return moves * ~self.curved.freedom.any(axis=2).any(axis=1, keepdims=True)

    def gap(self) -> np.ndarray:
        """The vectors from the facets to the model, at the nodes of the boundary's degree."""
        dim, degree = self.straight.dim, self.boundary.degree
        true, own = self.boundary.facets[..., :dim], (self.placed + self.drawn_back())[self.facets]
        return (
            modes.at_nodes(dim - 1, degree, degree)[:, dim:] @ true[:, dim:]
            - modes.at_nodes(dim - 1, self.curved.order, degree)[:, dim:] @ own[:, dim:]
        )


def _lowered(maps: np.ndarray, dim: int, degree: int, order: int) -> np.ndarray:
    """The interpolants of maps of some degree, at a lower order."""
    inverse = np.linalg.inv(modes.at_nodes(dim, order, order))
    lowered = inverse @ modes.at_nodes(dim, degree, order)[:, dim + 1 :] @ maps[:, dim + 1 :]
    lowered[:, : dim + 1] = maps[:, : dim + 1]
    return lowered


def _freedom_in(face: int) -> np.ndarray:
    """The projection onto the directions in which nodes can move without leaving a face."""
    if gmsh.model.getType(2, face) != "Plane":
        return np.zeros((3, 3))
    normal = gmsh.model.getNormal(face, [0.0, 0.0])
    return np.eye(3) - np.outer(normal, normal) / (normal @ normal)
