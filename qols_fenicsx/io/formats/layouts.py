"""Where the nodes of a triangle or tetrahedron lie, in the orders that files list them.

A *layout* has a row for each node: its barycentric coordinates, times the cell's order.
"""

from functools import cache
from math import comb

import numpy as np

_HIGHEST_ORDER = 10  # As in Gmsh.
_TRIANGLE = [(0, 1), (1, 2), (2, 0)]
_EDGES = {
    "gmsh": [*_TRIANGLE, (3, 0), (3, 2), (3, 1)],
    "vtk": [*_TRIANGLE, (0, 3), (1, 3), (2, 3)],
}
_FACES = {
    "gmsh": [(0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)],
    "vtk": [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)],
}


@cache
def layout(dim: int, nodes: int, convention: str = "vtk") -> np.ndarray:
    """The layout of a simplex with this many nodes, by the convention "vtk" or "gmsh"."""
    for order in range(1, _HIGHEST_ORDER + 1):
        if comb(order + dim, dim) == nodes:
            return _lattice(dim, order, convention)
    raise ValueError(
        f"no Lagrange simplex of dimension {dim} has {nodes} nodes, up to order {_HIGHEST_ORDER}"
    )


def edge_layout(dim: int, order: int) -> np.ndarray:
    """The layout of one of Gmsh's incomplete cells, which has nodes on its edges alone."""
    return _lattice(dim, order, "gmsh")[: dim + 1 + comb(dim + 1, 2) * (order - 1)]


def _lattice(dim: int, order: int, convention: str) -> np.ndarray:
    """Corners, edges, faces, inside. What lies within each is a smaller lattice of its own."""
    if order <= 0:
        return np.zeros((int(order == 0), dim + 1), dtype=np.int64)
    corners = np.eye(dim + 1, dtype=np.int64)
    parts = [order * corners]
    for start, end in _EDGES[convention][: comb(dim + 1, 2)]:
        steps = np.arange(1, order)[:, None]
        parts.append((order - steps) * corners[start] + steps * corners[end])
    if dim == 3:
        inner = _lattice(2, order - 3, convention) + 1
        parts += [inner @ corners[list(face)] for face in _FACES[convention]]
    if dim >= 2:
        parts.append(_lattice(dim, order - dim - 1, convention) + 1)
    return np.concatenate(parts)
