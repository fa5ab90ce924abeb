"""How many cells or facets each tag has, and their size: known to all ranks, so any can print."""

from dataclasses import dataclass, replace

import basix
import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import rule
from qols_fenicsx.mesh.curved import map_element
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.output.sampling import Sites
from qols_fenicsx.parallel import gathered, summed

_CELLS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Census:
    """The figures of one set of tags.

    Attributes:
        tags: The tags that were counted.
        values: Their distinct values on all ranks, sorted.
        counts: For each, the number of its cells or facets.
        sizes: For each, their length, area or volume.
    """

    tags: dmesh.MeshTags
    values: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, labelled: LabelledMesh, tags: dmesh.MeshTags) -> "Census":
        """Count and measure. Collective."""
        values = np.unique(np.concatenate(gathered(labelled.comm, np.unique(tags.values))))
        entities, slots = _owned(tags, values)
        if tags.dim == labelled.dim:
            sizes = _sizes(labelled, entities, None)
        else:
            # A rank owns a cell of each facet that it owns.
            facets, sides = np.unique(labelled.cell_facets, return_index=True)
            sizes = _sizes(labelled, *labelled.pairs(sides[np.searchsorted(facets, entities)]).T)
        sums = [np.bincount(slots, weights, len(values)) for weights in (None, sizes)]
        return cls(tags, values, *summed(labelled.comm, sums))

    def refined(self, labelled: LabelledMesh, tags: dmesh.MeshTags) -> "Census":
        """The census of these same tags on a finer mesh, where the sizes are as before."""
        counts = np.bincount(_owned(tags, self.values)[1], minlength=len(self.values))
        return replace(self, tags=tags, counts=summed(labelled.comm, counts))


def _owned(tags: dmesh.MeshTags, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own tagged entities, and the places of their tags among the values."""
    is_owned = tags.indices < tags.topology.index_map(tags.dim).size_local
    return tags.indices[is_owned], np.searchsorted(values, tags.values[is_owned])


def _sizes(labelled: LabelledMesh, cells: np.ndarray, facets: np.ndarray | None) -> np.ndarray:
    """The measures of cells, or of a local facet of each."""
    dim, mesh = labelled.dim, labelled.mesh
    vertices = np.arange(dim + 1)[None] if facets is None else rule.facets(dim)
    choices = np.zeros_like(cells) if facets is None else facets
    if not labelled.is_curved:
        return measures(cell_points(mesh)[cells[:, None], vertices[choices]])
    corners = np.eye(dim + 1)[vertices, 1:]
    spans = corners[:, 1:] - corners[:, :1]
    simplex = basix.CellType[("interval", "triangle", "tetrahedron")[spans.shape[1] - 1]]
    points, weights = basix.make_quadrature(simplex, max(6, dim * (map_element(mesh).degree - 1)))
    sizes = []
    for chunk in np.array_split(np.arange(len(cells)), len(cells) // _CELLS_AT_ONCE + 1):
        sites = Sites(mesh, cells[chunk], corners[:, :1] + points @ spans, choices[chunk])
        tangents = (
            sites.jacobians().reshape(-1, len(points), dim, dim) @ spans[choices[chunk], None].mT
        )
        sizes.append(np.sqrt(np.linalg.det(tangents.mT @ tangents)) @ weights)
    return np.concatenate(sizes)
