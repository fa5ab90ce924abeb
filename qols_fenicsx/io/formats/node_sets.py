"""The boundary facets that named sets of nodes stand for."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from qols_fenicsx.io.formats.contacts import sides_of
from qols_fenicsx.io.formats.records import Elements, MeshFile, joined


def add_facet_groups(file: MeshFile, chosen: np.ndarray, others: np.ndarray) -> None:
    """Give a file a group for each node set, of the boundary facets whose nodes are all in it.

    Args:
        file: The file.
        chosen: The rows of its cells, each cell once.
        others: What `neighbours` gives for those.
    """
    if not file.node_sets:
        return
    dim, size = file.dim, len(file.points)
    for name, nodes in file.node_sets.items():
        if len(nodes) and not 0 <= nodes.min() <= nodes.max() < size:
            raise ValueError(f"its set {name!r} has a node outside the {size} that it defines")
    sets = dict(_distinct_sets(file))
    blocks = [block for block in file.elements if block.dim == dim]
    sides = sides_of(np.concatenate([block.vertices for block in blocks])[chosen])
    boundary = np.flatnonzero(others < 0)
    rows = (dim + 1) * chosen[boundary // (dim + 1)] + boundary % (dim + 1)

    members = _incidence([nodes[None] for nodes in sets.values()], size)
    held = _held(members, _incidence([_side_nodes(block) for block in blocks], size)[rows])
    held_by_corners = _held(members, _incidence([sides], size))
    groups, lost = [], []
    for name, facets, near_misses in zip(sets, held, held_by_corners, strict=True):
        if len(facets):
            groups.append((name, [Elements.of(dim - 1, sides[boundary[facets]])]))
        elif len(near_misses):
            lost.append(name)
    file.add_groups(groups)
    if lost:
        file.warnings.append(
            f"the node sets {lost} hold only interior facets, or corners without the nodes "
            "between them, and are ignored"
        )


def _distinct_sets(file: MeshFile) -> Iterator[tuple[str, np.ndarray]]:
    """The node sets that do not repeat a group of their name, under names that are free."""
    dim, is_vertex = file.dim, np.zeros(len(file.points), dtype=bool)
    corners: dict[str, dict[int, list[np.ndarray]]] = {}
    for block in (block for block in file.elements if len(block.nodes)):
        is_vertex[block.vertices] = True
        order = np.argsort(block.groups)
        numbers, starts = np.unique(block.groups[order], return_index=True)
        for number, rows in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
            for name in file.names.get((block.dim, number), ()):
                own = corners.setdefault(name, {}).setdefault(block.dim, [])
                own.append(block.vertices[rows].ravel())
    for name, nodes in file.node_sets.items():
        nodes, groups = np.unique(nodes), corners.get(name, {})
        every = joined(part for parts in groups.values() for part in parts)
        is_repeat = groups and any(
            np.array_equal(np.unique(vertices), nodes[is_vertex[nodes]])
            for vertices in (every, *map(joined, groups.values()))
        )
        if not is_repeat:
            yield f"node set {name}" if dim - 1 in groups else name, nodes


def _side_nodes(block: Elements) -> np.ndarray:
    """All nodes of each cell's facets, in the rows of `sides_of`."""
    columns = np.array([np.flatnonzero(weights == 0) for weights in block.layout.T])
    return block.nodes[:, columns].reshape(-1, columns.shape[1])


def _incidence(tables: list[np.ndarray], size: int) -> sparse.csr_array:
    """A matrix with a row for each row of the tables, and ones in the columns that it lists."""
    widths = joined(np.full(len(table), table.shape[1]) for table in tables)
    columns = joined(table.ravel() for table in tables)
    entries = (np.ones(len(columns), np.int32), columns, np.append(0, np.cumsum(widths)))
    return sparse.csr_array(entries, shape=(len(widths), size))


def _held(sets: sparse.csr_array, facets: sparse.csr_array) -> Iterator[np.ndarray]:
    """For each set of nodes, the facets that have no others."""
    shared, widths = sparse.csr_array(sets @ facets.T), np.diff(facets.indptr)
    for start, end in zip(shared.indptr[:-1], shared.indptr[1:], strict=True):
        touched = shared.indices[start:end]
        yield np.sort(touched[shared.data[start:end] == widths[touched]])
