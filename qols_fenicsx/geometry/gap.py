"""The gap between a mesh and its CAD model, as it follows the mesh through refinement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import basix
import numpy as np

from qols_fenicsx.geometry.cad_model import CadModel
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh, measures
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import largest, summed


@dataclass(frozen=True, eq=False)
class Gap:
    """The vector field from a mesh's facets to the faces of its model.

    Attributes:
        model: The model, which has the field on the facets of its first mesh.
        sides: This rank's sides that lie in those facets, sorted.
        facets: For each side, the number of its facet in the model.
        corners: The barycentric coordinates there of its vertices, as (side, vertex, coordinate).
        placement: The affine map from the model's coordinates to the mesh's, as a square matrix.
        is_affine: Whether that is all that moved the mesh.
    """

    model: CadModel
    sides: np.ndarray
    facets: np.ndarray
    corners: np.ndarray
    placement: np.ndarray
    is_affine: bool = True

    @classmethod
    def on_first_mesh(cls, labelled: LabelledMesh, model: CadModel) -> Self:
        """The gap of the mesh that the model has just been given."""
        dim, every = labelled.dim, np.arange(labelled.names.size)
        ours, theirs = (
            _names(points) for points in (labelled.side_points(every)[..., :dim], model.corners)
        )
        keys, wanted = bisection_rule.name_of(theirs), bisection_rule.name_of(ours)
        sides, order = np.flatnonzero(np.isin(wanted, keys)), np.argsort(keys)
        facets = order[np.searchsorted(keys[order], wanted[sides])]
        corners = ours[sides, :, None] == theirs[facets, None]
        return cls(model, sides, facets, corners.astype(float), np.eye(dim + 1))

    def refined(self, refinement: Refinement) -> "Gap":
        """The same field on a finer mesh."""
        facets = refinement.side_values(self.sides, self.facets)[1]
        sides, corners = refinement.side_vertex_values(self.sides, self.corners)
        return replace(self, sides=sides, facets=facets, corners=corners)

    def moved(self, labelled: LabelledMesh, before: np.ndarray) -> "Gap":
        """The same after the mesh's nodes were moved from these places, as to change its unit."""
        comm, dim = labelled.comm, labelled.dim
        old, new = before[:, :dim], labelled.mesh.geometry.x[:, :dim]
        count = summed(comm, len(old))
        start, end = (summed(comm, x.sum(axis=0)) / count for x in (old, new))
        gram, products = (summed(comm, (old - start).T @ x) for x in (old - start, new - end))
        step = np.eye(dim + 1)
        step[:dim, :dim] = np.linalg.solve(gram, products).T
        step[:dim, dim] = end - step[:dim, :dim] @ start
        miss = largest(comm, np.abs(old @ step[:dim, :dim].T + step[:dim, dim] - new))
        is_affine = self.is_affine and miss <= 1e-9 * largest(comm, np.abs(new))
        return replace(self, placement=step @ self.placement, is_affine=is_affine)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The field at barycentric places of the sides' facets, as (axis, side, place)."""
        dim = self.corners.shape[2]
        cell = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        element = basix.create_element(
            basix.ElementFamily.P, cell, self.model.gap_degree, basix.LagrangeVariant.equispaced
        )
        table = element.tabulate(0, places.reshape(-1, dim)[:, 1:].copy())
        values = table.reshape(*places.shape[:2], element.dim) @ self.model.gap[self.facets]
        return np.einsum("ij,npj->inp", self.placement[:dim, :dim], values)

    @property
    def relative_size(self) -> float:
        """The mean over the model's facets, by size, of their largest gap over their width."""
        sizes, dim = measures(self.model.corners), self.corners.shape[2]
        gaps = np.linalg.norm(self.model.gap, axis=2).max(axis=1) / sizes ** (1 / (dim - 1))
        return float(gaps @ sizes / sizes.sum()) if len(sizes) else 0.0

    @cached_property
    def vertices(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct vertices of the model's facets, and the numbers of each facet's."""
        corners = self.model.corners
        points, numbers = np.unique(
            corners.reshape(-1, corners.shape[2]), axis=0, return_inverse=True
        )
        return points, numbers.reshape(corners.shape[:2])


def _names(points: np.ndarray) -> np.ndarray:
    """A hash of the coordinates along the last axis."""
    bits = np.ascontiguousarray(points + 0.0).view(np.uint64)
    return bisection_rule.name_of(
        bisection_rule.mix(bisection_rule.mix(bits) + np.arange(bits.shape[-1], dtype=np.uint64))
    )
