"""Polynomial maps of simplices in a hierarchical basis, and bounds on their Jacobians.

A map is the straight simplex plus *modes*: bubbles of its edges, its faces and its inside. A cell
whose own modes are zero thus follows its curved facets smoothly, and moves with its vertices.
There is one coefficient for each row of a `lattice`, and the first are the vertices.
"""

from functools import cache
from itertools import combinations, product
from math import comb, factorial

import numpy as np

from qols_fenicsx.io.formats.layouts import layout
from qols_fenicsx.io.formats.records import number_sets

_CHUNK = 1024


def lattice(dim: int, order: int) -> np.ndarray:
    """The barycentric coordinates of the equispaced nodes, times the order."""
    return layout(dim, comb(order + dim, dim), "gmsh")


def basis(order: int, places: np.ndarray) -> np.ndarray:
    """The basis at barycentric places, as (places, coefficients)."""
    powers = lattice(places.shape[1] - 1, order)
    support, x = powers > 0, places[:, None]
    rest = (1 - (x * support).sum(axis=2, keepdims=True)) / support.sum(axis=1, keepdims=True)
    return np.where(support, x * (x + rest) ** np.maximum(powers - 1, 0), 1).prod(axis=2)


@cache
def at_nodes(dim: int, order: int, degree: int) -> np.ndarray:
    """The matrix from a map's coefficients to its values at the nodes of some degree."""
    return basis(order, lattice(dim, degree) / degree)


def fitted(nodes: np.ndarray, dim: int, order: int) -> np.ndarray:
    """The coefficients of the maps through these nodes, both as (simplices, nodes, coordinates)."""
    corners = nodes[:, : dim + 1]
    offsets = nodes - lattice(dim, order) / order @ corners
    coefficients = np.linalg.inv(at_nodes(dim, order, order)) @ offsets
    coefficients[:, : dim + 1] = corners
    return coefficients


def numbered(order: int, *blocks: np.ndarray) -> tuple[int, list[np.ndarray]]:
    """Number the coefficients of blocks of simplices, so that those that they share agree.

    Returns:
        How many there are, and for each block the numbers, as (simplices, coefficients).
    """
    width, keys = max(block.shape[1] for block in blocks), []
    for block in blocks:
        powers = lattice(block.shape[1] - 1, order)
        key = np.full((len(block), len(powers), width), -1)
        key[..., : block.shape[1]] = np.where(powers > 0, block[:, None] * order + powers - 1, -1)
        keys.append(key)
    numbers, first = number_sets(np.concatenate([key.reshape(-1, width) for key in keys]))
    parts = np.split(numbers, np.cumsum([key.size // width for key in keys])[:-1])
    return len(first), [part.reshape(key.shape[:2]) for part, key in zip(parts, keys, strict=True)]


def pairs(dim: int) -> np.ndarray:
    """The ends of a simplex's edges."""
    return np.array(list(combinations(range(dim + 1), 2)))


def derivatives(order: int, places: np.ndarray) -> np.ndarray:
    """The basis's derivatives along the edges from vertex 0, as (edges, places, coefficients)."""
    corners = np.eye(places.shape[1])
    steps = 1e-30j * (corners[1:] - corners[0])
    return np.array([basis(order, places + step).imag * 1e30 for step in steps])


def cofactors(jacobians: np.ndarray) -> np.ndarray:
    """The determinants' derivatives by the entries of matrices, whose indices come first."""
    j = jacobians
    if len(j) == 2:
        return np.array([[j[1, 1], -j[1, 0]], [-j[0, 1], j[0, 0]]])
    result = np.empty_like(j)
    for row, column in np.ndindex(3, 3):
        a, b, c, d = (row + 1) % 3, (row + 2) % 3, (column + 1) % 3, (column + 2) % 3
        result[row, column] = j[a, c] * j[b, d] - j[a, d] * j[b, c]
    return result


class Determinant:
    """The Bernstein coefficients of cells' Jacobian determinants, which bound them.

    A last column holds the determinant of the straight cell on the same vertices.
    """

    def __init__(self, dim: int, order: int):
        degree = max(dim * (order - 1), 1)
        every = product(range(degree + 1), repeat=dim + 1)
        powers = np.array([power for power in every if sum(power) == degree])
        places, factorials = powers / degree, np.array([factorial(k) for k in range(degree + 1)])
        values = factorial(degree) * np.prod(places[:, None] ** powers / factorials[powers], axis=2)
        self._to_bernstein = np.eye(len(powers) + 1)
        self._to_bernstein[:-1, :-1] = np.linalg.inv(values).T
        table = derivatives(order, places)
        straight = table[:, :1] * (np.arange(table.shape[2]) <= dim)
        self.table = np.concatenate([table, straight], axis=1)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        """The coefficients, given the maps as (cells, coefficients, dim)."""
        chunks = np.array_split(maps, len(maps) // _CHUNK + 1)
        return np.concatenate([self.with_cofactors(chunk)[0] for chunk in chunks])

    def with_cofactors(self, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and what `gradient` needs."""
        jacobians = np.ascontiguousarray(maps.transpose(2, 0, 1)) @ self.table.mT[:, None]
        minors = cofactors(jacobians)
        return (jacobians[0] * minors[0]).sum(axis=0) @ self._to_bernstein, minors

    def gradient(self, minors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The derivative by the maps of a weighted sum of each cell's coefficients."""
        weighted = minors * (weights @ self._to_bernstein.T)
        return (weighted @ self.table[:, None]).sum(axis=0).transpose(1, 2, 0)
