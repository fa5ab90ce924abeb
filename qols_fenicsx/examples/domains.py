"""The coarse meshes of the examples: unions of squares or cubes."""

from collections.abc import Sequence
from itertools import permutations

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from qols_fenicsx.domains.domain import Domain

QUADRANTS = [(0, 0), (-1, 0), (-1, -1), (0, -1)]


def squares(
    comm: MPI.Comm, corners: Sequence[tuple[int, ...]], side: float = 1.0, slit: bool = False
) -> Domain:
    """Squares, each cut along both diagonals, by their lower left corners in units of `side`.

    With `slit`, those below the positive x-axis get vertices of their own on it.
    """
    ring = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    cells = np.array(
        [np.add([ring[i], ring[i + 1], (0.5, 0.5)], c) for c in corners for i in range(4)]
    )
    below = cells[:, 2:, 1] < 0
    bank = slit & below & (cells[..., 1] == 0) & (cells[..., 0] > 0)
    return _domain(comm, side * cells, bank)


def cubes(comm: MPI.Comm, corners: Sequence[tuple[int, ...]]) -> Domain:
    """Unit cubes by their lowest corners, each cut into six, mirrored in the coordinate planes."""
    paths = [np.cumsum([np.zeros(3), *np.eye(3)[list(p)]], axis=0) for p in permutations(range(3))]
    cells = [np.where(c < 0, c + 1 - path, c + path) for c in np.array(corners) for path in paths]
    return _domain(comm, np.array(cells), np.zeros((len(cells), 4)))


def _domain(comm: MPI.Comm, cells: np.ndarray, copy: np.ndarray) -> Domain:
    dim = cells.shape[2]
    labelled = np.concatenate([cells, copy[..., None]], axis=2).reshape(-1, dim + 1)
    points, numbers = np.unique(labelled, axis=0, return_inverse=True)
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    topology = numbers.reshape(-1, dim + 1)[mine]
    return Domain(dmesh.create_mesh(comm, topology, ufl.Mesh(element), points[mine, :dim]))
