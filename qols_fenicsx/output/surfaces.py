"""The visible triangles of a mesh, with a function sampled on them, gathered on the first rank."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.output.sampling import cell_corners, degree_of, lattice_points, values_at
from qols_fenicsx.parallel import gathered, largest, total_count

# Cells are cut finer than their degree needs until a picture has about this many triangles.
_TRIANGLES = 200_000


@dataclass
class Surface:
    """Triangles that share no points.

    Attributes:
        points: The coordinates, of shape `(points, 3)`.
        triangles: The rows of `points` at the corners of each triangle.
        values: The function at each point, if there is one.
    """

    points: np.ndarray
    triangles: np.ndarray
    values: np.ndarray | None


def visible_surfaces(mesh: dmesh.Mesh, function: fem.Function | None) -> list[Surface]:
    """In 2D the mesh. In 3D its outside, and that of the half behind its middle. Collective.

    Only the first rank gets the surfaces; the others get an empty list.
    """
    corners = cell_corners(mesh)
    cells = np.arange(len(corners))
    if mesh.topology.dim == 2:
        views = [(corners, cells)]
    else:
        # Halving the thinnest direction lays open the largest section.
        high, low = (
            sign * np.array([largest(mesh.comm, sign * corners[..., k]) for k in range(3)])
            for sign in (1, -1)
        )
        axis = np.argmin(high - low)
        behind = corners[..., axis].mean(axis=1) < (low[axis] + high[axis]) / 2
        views = [_outer_facets(mesh, corners, shown) for shown in (cells, cells[behind])]
    surfaces = [_gathered(mesh, function, *view) for view in views]
    return [surface for surface in surfaces if surface and len(surface.triangles)]


def _outer_facets(
    mesh: dmesh.Mesh, corners: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The facets that only one of the cells has, and that cell.

    Facets between two ranks are among them, but lie hidden inside.
    """
    sides = np.array(list(combinations(range(4), 3)))
    nodes = np.sort(mesh.geometry.dofmaps[0][cells][:, sides].reshape(-1, 3))
    _, first, counts = np.unique(nodes, axis=0, return_index=True, return_counts=True)
    cell, side = np.divmod(first[counts == 1], 4)
    return corners[cells[cell, None], sides[side]], cells[cell]


def _gathered(
    mesh: dmesh.Mesh, function: fem.Function | None, corners: np.ndarray, cells: np.ndarray
) -> Surface | None:
    count = total_count(mesh.comm, len(cells))
    degree = 0 if function is None else degree_of(function)
    parts = int(np.clip(np.sqrt(_TRIANGLES / max(count, 1)), degree, 16 * degree)) or 1
    reference, pattern = _subdivision(parts)
    points = lattice_points(corners, reference)
    values = None if function is None else values_at(function, points, cells)
    pieces = gathered(mesh.comm, (points.reshape(-1, 3), values), root=0)
    if not pieces:
        return None
    return Surface(
        np.concatenate([piece[0] for piece in pieces]),
        (len(reference) * np.arange(count)[:, None, None] + pattern).reshape(-1, 3),
        None if function is None else np.concatenate([piece[1] for piece in pieces]),
    )


def _subdivision(parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and triangles of the reference triangle with each side cut into `parts`."""
    lattice = [(i, j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    index = {point: k for k, point in enumerate(lattice)}
    candidates = [((i, j), (i + s, j), (i, j + s)) for i, j in lattice for s in (1, -1)]
    triangles = [[index[p] for p in c] for c in candidates if all(p in index for p in c)]
    return np.array(lattice) / parts, np.array(triangles)
