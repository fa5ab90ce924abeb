"""The connected pieces of a distributed mesh."""

from mpi4py import MPI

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


def regions_between(labelled: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """For each owned cell, the number of its piece once the mesh is cut along these sides."""
    left = np.setdiff1d(np.arange(labelled.names.size), sides)
    names = bisection_rule.name_of(labelled.side_vertices(left))
    return linked(labelled.comm, len(labelled.names), labelled.cells_of(left), names)


def linked(comm: MPI.Comm, size: int, nodes: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The components of all ranks' nodes, where two nodes that list the same key are linked."""
    _, first, slots, counts = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    local = components(np.column_stack([nodes, nodes[first][slots]]), size)[:size]
    local = local + offset(comm, int(local.max(initial=-1)) + 1)
    # A key that one node has here may have its other node on another rank.
    lonely = first[counts == 1]
    own = local[nodes[lonely]]
    links = np.column_stack([own, Lookup(comm, keys[lonely], keys[lonely])(own)])
    links = np.concatenate([links, np.repeat(np.unique(local)[:, None], 2, axis=1)])
    return components(np.concatenate(gathered(comm, np.unique(links, axis=0))))[local]


def components(links: np.ndarray, size: int | None = None) -> np.ndarray:
    """The number of each node's component in a graph with these pairs as its edges."""
    size = size or int(links.max(initial=0)) + 1
    graph = coo_array((np.ones(len(links), dtype=bool), tuple(links.T)), shape=(size, size))
    return connected_components(graph, directed=False)[1]
