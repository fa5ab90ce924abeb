"""Cells that overlap, and parts that touch without sharing nodes. Both give wrong solutions."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse, spatial

from qols_fenicsx.io.formats.records import number_sets
from qols_fenicsx.mesh import bisection_rule

_JOIN = "In Gmsh, join the parts with BooleanFragments or Coherence"
# A probe lies this share of its cell's height beyond a boundary facet.
_BEYOND = 1e-6
_CHUNK = 20_000


def sides_of(cells: np.ndarray) -> np.ndarray:
    """The vertices of each cell's facets, a row for each. Facet `i` is opposite vertex `i`."""
    dim = cells.shape[1] - 1
    return cells[:, bisection_rule.facets(dim)].reshape(-1, dim)


def neighbours(cells: np.ndarray) -> np.ndarray:
    """For each row of `sides_of`, the other row with that facet, or -1 on the boundary."""
    numbers, first = number_sets(sides_of(cells))
    if np.bincount(numbers).max() > 2:
        raise ValueError("its cells overlap: more than two of them share a facet")
    second = np.flatnonzero(first[numbers] != np.arange(len(numbers)))
    others = np.full(len(numbers), -1)
    others[second], others[first[numbers[second]]] = first[numbers[second]], second
    return others


def check_contacts(
    points: np.ndarray, cells: np.ndarray, others: np.ndarray, is_curved: bool
) -> Iterator[str]:
    """Raise if cells overlap, and yield a warning if separate parts touch.

    Cells are judged by their corners. So an overlap of curved ones is only a warning.

    Args:
        points: The vertices.
        cells: The corners of each cell.
        others: What `neighbours` gives.
        is_curved: Whether the file's cells are curved.
    """
    width, corners = cells.shape[1], points[cells]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1])
    if (np.abs(volumes) <= 1e-13 * np.ptp(corners, axis=1).max(axis=1) ** (width - 1)).any():
        return  # `Domain` names the degenerate cell.
    inner, outer = np.flatnonzero(others >= 0), np.flatnonzero(others < 0)
    centres, rim = corners.mean(axis=1), np.unique(outer // width)

    # A neighbour's far vertex must lie beyond the facet that they share.
    gradients = np.linalg.inv(corners[:, 1:] - corners[:, :1]).mT
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    apexes = corners.reshape(len(others), -1)
    steps = apexes[others[inner]] - apexes[inner]
    folded = np.sum(gradients.reshape(apexes.shape)[inner] * steps, axis=1) > -1

    across = (width * centres[outer // width] - apexes[outer]) / (width - 1)
    probes = np.concatenate([centres[rim], across + _BEYOND * (across - apexes[outer])])
    probe, host = _hosts(probes, corners, gradients)
    source = np.concatenate([rim, outer // width])[probe]

    covered = (probe < len(rim)) & (host != source)
    if len(places := np.concatenate([centres[inner[folded] // width], probes[probe[covered]]])):
        where = f"near {_place(places[0])}"
        if not is_curved:
            raise ValueError(f"its cells overlap {where}. {_JOIN}, and mesh again")
        yield f"its cells, taken as straight, overlap {where}. {_JOIN}, or mesh more finely"
        return
    links = (np.ones(len(inner)), (inner // width, others[inner] // width))
    graph = sparse.coo_array(links, shape=(len(cells), len(cells)))
    parts = sparse.csgraph.connected_components(graph, directed=False)[1]
    if (touching := parts[source] != parts[host]).any():
        yield (
            f"parts of it touch near {_place(probes[probe[touching][0]])} without sharing nodes, "
            f"so nothing flows between them. {_JOIN}"
        )


def _hosts(probes: np.ndarray, corners: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """All pairs of a probe and a cell that holds it, as two rows."""
    tree, centres = spatial.KDTree(probes), corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    sizes = tree.query_ball_point(centres, radii, return_length=True)
    near = np.flatnonzero(sizes)
    pairs = []
    for chunk in np.split(near, np.flatnonzero(np.diff(np.cumsum(sizes[near]) // _CHUNK)) + 1):
        probe = np.concatenate(tree.query_ball_point(centres[chunk], radii[chunk]))
        cell = np.repeat(chunk, sizes[chunk])
        offsets = np.einsum("nvi,ni->nv", gradients[cell], probes[probe] - centres[cell])
        is_inside = offsets.min(axis=1) >= -1 / corners.shape[1] - 1e-12
        pairs.append(np.stack([probe, cell])[:, is_inside])
    return np.concatenate(pairs, axis=1)


def _place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.4g}' for x in point)})"
