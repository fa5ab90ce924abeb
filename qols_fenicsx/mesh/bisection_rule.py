"""The newest-vertex rule: how one triangle or tetrahedron is labelled and cut.

A labelled cell is an order of its vertices and a *kind*. It is cut at the midpoint of the edge
between its first two vertices. Triangles have one kind. Tetrahedra follow Arnold, Mukherjee and
Pouly (SIAM J. Sci. Comput. 22, 2000), whose rule works from any conforming mesh: each face has a
marked edge, and the kind encodes a flag and the marks of the two faces that are not cut.

Vertices are named by 64-bit hashes. The name of a midpoint follows from the names of its two
ends, so every rank and every refinement of a mesh agree on it without communicating, and
coordinates are never compared.
"""

from functools import cache
from itertools import combinations, permutations

import numpy as np


def mix(keys: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers one to one, as SplitMix64 does."""
    z = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def name_of(vertices: np.ndarray) -> np.ndarray:
    """The name of the simplex whose vertex names lie along the last axis.

    An edge and its midpoint have the same name.
    """
    return mix(sum(np.moveaxis(vertices, -1, 0)))


def edges(dim: int) -> np.ndarray:
    """The vertex pairs of a cell. The first is the edge that is cut."""
    return np.array(list(combinations(range(dim + 1), 2)))


def facets(dim: int) -> np.ndarray:
    """The vertices of each facet of a cell; facet `i` lies opposite vertex `i`."""
    return np.array([[v for v in range(dim + 1) if v != i] for i in range(dim + 1)])


_UNCUT_FACES = ((0, 2, 3), (1, 2, 3))


@cache
def children(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and kinds of the children, each indexed by (parent's kind, child).

    Vertex `dim + 1` is the midpoint.
    """
    if dim == 2:
        return np.array([[[0, 2, 3], [1, 2, 3]]]), np.zeros((1, 2), dtype=np.int8)
    table = [[_tetrahedron_child(kind, end) for end in (0, 1)] for kind in range(18)]
    return (
        np.array([[order for order, _ in pair] for pair in table]),
        np.array([[kind for _, kind in pair] for pair in table], dtype=np.int8),
    )


def _tetrahedron_child(kind: int, end: int) -> tuple[list[int], int]:
    """The child that keeps vertex `end`. A mark is given by the apex opposite the marked edge."""
    flagged, midpoint = kind >= 9, 4
    apexes = (_UNCUT_FACES[0][kind // 3 % 3], _UNCUT_FACES[1][kind % 3])
    planar = apexes[0] == apexes[1]
    order = [v for v in _UNCUT_FACES[end] if v != apexes[end]] + [apexes[end], midpoint]

    def mark(face: list[int]) -> int:
        is_new = set(face) == {2, 3, midpoint}
        return face.index(apexes[0] if is_new and planar and flagged else midpoint)

    first, second = (mark([order[v] for v in face]) for face in _UNCUT_FACES)
    return order, 9 * (planar and not flagged) + 3 * first + second


def initial_labels(names: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex order and kind that mark the longest edge of each cell and face.

    Args:
        names: Vertex names, of shape (cells, dim + 1).
        points: Their coordinates, of shape (cells, dim + 1, dim).
    """
    dim = points.shape[2]
    pairs = edges(dim)
    squares = np.sum((points[:, pairs[:, 0]] - points[:, pairs[:, 1]]) ** 2, axis=2)
    # Lengths within round-off tie, and names decide, so that units do not change the labels.
    length = np.floor(1e5 * np.log(squares) + 0.5)
    rank = np.argsort(np.lexsort((name_of(names[:, pairs]), length), axis=1), axis=1)
    ranks = np.zeros((len(names), dim + 1, dim + 1), dtype=np.int8)
    ranks[:, pairs[:, 0], pairs[:, 1]] = ranks[:, pairs[:, 1], pairs[:, 0]] = rank

    orders = np.array(
        [next(p for p in permutations(range(dim + 1)) if p[:2] == e) for e in map(tuple, pairs)]
    )
    order = orders[np.argmax(rank, axis=1)]
    kind = np.zeros(len(names), dtype=np.int8)
    if dim == 3:
        cell = np.arange(len(names))[:, None]
        for face in _UNCUT_FACES:
            opposite = order[:, np.array(face)[facets(2)]]
            kind = 3 * kind + np.argmax(ranks[cell, opposite[..., 0], opposite[..., 1]], axis=1)
    return order.astype(np.int8), kind.astype(np.int8)
