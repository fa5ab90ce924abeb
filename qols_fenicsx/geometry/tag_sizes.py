"""How many cells or facets each tag has, their size and their place.

All ranks know these, so any of them can print.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.forms.sites import Sites
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.parallel import gathered, summed

_CELLS_AT_ONCE = 4096
# Facets are in one plane if their extent across it is below this share of that along it.
_FLAT = 1e-6


@dataclass(frozen=True, eq=False)
class Faces:
    """Where the facets of each tag are.

    Attributes:
        centres: Their centroids.
        normals: The means of their outward normals, in which interior facets count as zero.
        axes: The unit normals, of either sign, of the planes that they lie in, or else zero.
    """

    centres: np.ndarray
    normals: np.ndarray
    axes: np.ndarray


@dataclass(frozen=True, eq=False)
class TagSizes:
    """The figures of one set of tags.

    Attributes:
        tags: The tags that were counted.
        values: Their distinct values on all ranks, sorted.
        counts: For each, the number of its cells or facets.
        sizes: For each, their length, area or volume.
        faces: For tags of facets, where they are.
    """

    tags: dmesh.MeshTags
    values: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray
    faces: Faces | None

    @classmethod
    def of(cls, labelled: LabelledMesh, tags: dmesh.MeshTags) -> "TagSizes":
        """Count and measure. Collective."""
        values = np.unique(np.concatenate(gathered(labelled.comm, np.unique(tags.values))))
        entities, slots = _owned(tags, values)
        counts = summed(labelled.comm, np.bincount(slots, minlength=len(values)))
        if tags.dim < labelled.dim:
            sides = _a_side_of(labelled, entities)
            return cls(tags, values, counts, *_surveyed(labelled, sides, slots, len(values)))
        sizes = np.bincount(slots, cell_sizes(labelled, entities), len(values))
        return cls(tags, values, counts, summed(labelled.comm, sizes), None)

    def refined(self, labelled: LabelledMesh, tags: dmesh.MeshTags) -> "TagSizes":
        """The counts of these same tags on a finer mesh, where the sizes are as before."""
        counts = np.bincount(_owned(tags, self.values)[1], minlength=len(self.values))
        return replace(self, tags=tags, counts=summed(labelled.comm, counts))


def owned_simplices(
    labelled: LabelledMesh, tags: dmesh.MeshTags
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tagged entity of this rank: a cell, the entity's vertices in it, and its tag."""
    entities, slots = _owned(tags, values := np.unique(tags.values))
    if tags.dim == labelled.dim:
        return entities, np.tile(np.arange(tags.dim + 1), (len(entities), 1)), values[slots]
    cells, facets = labelled.pairs(_a_side_of(labelled, entities)).T
    return cells, bisection_rule.facets(labelled.dim)[facets], values[slots]


def cell_sizes(labelled: LabelledMesh, cells: np.ndarray) -> np.ndarray:
    """The areas or volumes of some cells."""
    dim, mesh = labelled.dim, labelled.mesh
    if not labelled.is_curved:
        return measures(cell_points(mesh)[cells])
    points, weights = basix.make_quadrature(mesh.basix_cell(), dim * (map_element(mesh).degree - 1))
    sizes = []
    for chunk in np.array_split(cells, len(cells) // _CELLS_AT_ONCE + 1):
        jacobians = Sites(mesh, chunk, points[None], np.zeros_like(chunk)).jacobians()
        sizes.append(np.abs(np.linalg.det(jacobians)).reshape(-1, len(points)) @ weights)
    return np.concatenate(sizes)


def side_sizes(labelled: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """The lengths or areas of some sides."""
    chunks = _quadrature(labelled, sides)
    return np.concatenate([np.linalg.norm(normals, axis=2).sum(axis=1) for *_, normals in chunks])


def _owned(tags: dmesh.MeshTags, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own tagged entities, and the places of their tags among the values."""
    is_owned = tags.indices < tags.topology.index_map(tags.dim).size_local
    return tags.indices[is_owned], np.searchsorted(values, tags.values[is_owned])


def _a_side_of(labelled: LabelledMesh, facets: np.ndarray) -> np.ndarray:
    """A side of each owned facet. A rank owns a cell of each facet that it owns."""
    known, sides = np.unique(labelled.cell_facets, return_index=True)
    return sides[np.searchsorted(known, facets)]


def _quadrature(
    labelled: LabelledMesh, sides: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For some rows of the sides at a time: points, and the outward normals times the weights."""
    dim, mesh = labelled.dim, labelled.mesh
    simplex = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    degree = max(6, dim * (map_element(mesh).degree - 1)) if labelled.is_curved else 2
    points, weights = basix.make_quadrature(simplex, degree)
    corners = np.eye(dim + 1)[bisection_rule.facets(dim), 1:]
    patterns = corners[:, :1] + points @ (corners[:, 1:] - corners[:, :1])
    # The gradients of the barycentric coordinates point inwards.
    outward = np.vstack([np.ones(dim), -np.eye(dim)])
    for rows in np.array_split(np.arange(len(sides)), len(sides) // _CELLS_AT_ONCE + 1):
        cells, facets = labelled.pairs(sides[rows]).T
        sites, shape = Sites(mesh, cells, patterns, facets), (len(rows), len(points), dim)
        jacobians = sites.jacobians().reshape(*shape, dim)
        normals = (outward[facets, None, None] @ np.linalg.inv(jacobians))[:, :, 0]
        scales = np.abs(np.linalg.det(jacobians)) * weights
        yield rows, sites.points()[:, :dim].reshape(shape), normals * scales[..., None]


def _surveyed(
    labelled: LabelledMesh, sides: np.ndarray, slots: np.ndarray, count: int
) -> tuple[np.ndarray, Faces]:
    """The sizes and places of some sets of sides, given the set of each."""
    dim, comm, is_outer = labelled.dim, labelled.comm, np.isin(sides, labelled.boundary)
    # Moments about a point of each set keep their digits, however small and far away it is.
    sets, first = np.unique(slots, return_index=True)
    anchors = np.zeros((count, dim + 1))
    anchors[sets, 0], anchors[sets, 1:] = 1, labelled.side_points(sides[first])[:, 0, :dim]
    anchors = summed(comm, anchors)
    anchors = anchors[:, 1:] / anchors[:, :1]

    moments, normals = np.zeros((count, dim + 1, dim + 1)), np.zeros((count, dim))
    for rows, points, weighted in _quadrature(labelled, sides):
        x = np.insert(points - anchors[slots[rows], None], 0, 1.0, axis=2)
        np.add.at(moments, slots[rows], x.mT @ (x * np.linalg.norm(weighted, axis=2)[..., None]))
        np.add.at(normals, slots[rows], weighted.sum(axis=1) * is_outer[rows, None])
    moments, normals = summed(comm, moments), summed(comm, normals)
    sizes = moments[:, 0, 0]
    means = moments[:, 1:] / sizes[:, None, None]
    spreads, axes = np.linalg.eigh(means[..., 1:] - means[..., :1] * means[..., :1].mT)
    is_flat = spreads[:, :1] <= _FLAT**2 * spreads[:, -1:]
    return sizes, Faces(anchors + means[..., 0], normals / sizes[:, None], axes[..., 0] * is_flat)
