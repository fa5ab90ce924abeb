"""The connected pieces of a distributed mesh."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import Lookup, gathered, offset


def find_pieces(labelled: LabelledMesh) -> np.ndarray:
    """For each owned cell, the number of its piece, from zero. Facets connect; vertices do not."""
    comm, facets = labelled.comm, labelled.cell_facets
    cells = np.repeat(np.arange(len(facets)), facets.shape[1])
    links = np.column_stack([cells, len(facets) + facets.ravel()])
    local = np.unique(components(links)[: len(facets)], return_inverse=True)[1]
    count = int(local.max(initial=-1)) + 1
    local += offset(comm, count)

    # A facet that one cell has here may have its other cell on another rank.
    cell, side = np.nonzero(np.bincount(facets.ravel())[facets] == 1)
    names = bisection_rule.name_of(
        labelled.names[cell[:, None], bisection_rule.facets(labelled.dim)[side]]
    )
    joined = np.column_stack([local[cell], Lookup(comm, names, names)(local[cell])])
    return components(np.concatenate(gathered(comm, np.unique(joined, axis=0))))[local]


def components(links: np.ndarray, size: int | None = None) -> np.ndarray:
    """The number of each node's component in a graph with these pairs as its edges."""
    size = size or int(links.max(initial=0)) + 1
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]
