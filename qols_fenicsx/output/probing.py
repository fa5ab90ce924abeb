"""Values of a function at points."""

import zlib

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh

from qols_fenicsx.output.sampling import cell_corners, values_at
from qols_fenicsx.parallel import collectively, gathered, largest

# How far outside the mesh, relative to its size, a point still counts as on the boundary.
_SLACK = 1e-10


def evaluate(function: fem.Function, points: npt.ArrayLike) -> np.ndarray:
    """The values of a function at points, on every rank.

    Where the function jumps between cells, the value is that of one of them.

    Args:
        function: A function on triangles or tetrahedra.
        points: One point in each row, the same on every rank. In 2D a third coordinate must be 0.

    Returns:
        An array of shape `(n, *value_shape)`, which is `(n,)` for a scalar function.

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    mesh = function.function_space.mesh
    comm, dim = mesh.comm, mesh.geometry.dim
    corners = cell_corners(mesh)
    with collectively(comm):
        x = _padded(points, dim)
    if len(set(gathered(comm, (len(x), zlib.crc32(x.tobytes()))))) > 1:
        raise ValueError("evaluate needs the same points on every rank.")

    # DOLFINx's cell search has an absolute tolerance, which cannot tell small cells apart. The
    # slack is therefore given only to points that no cell contains.
    cells, gaps, nearest = _nearest_cells(mesh, corners, x, slack=0.0)
    missed = _smallest(comm, gaps) > 0
    if missed.any():
        extent = max(
            largest(comm, corners[..., k]) + largest(comm, -corners[..., k]) for k in range(dim)
        )
        slack = _SLACK * extent + 8 * np.spacing(largest(comm, np.abs(corners)))
        cells[missed], gaps[missed], nearest[missed] = _nearest_cells(
            mesh, corners, x[missed], slack
        )
    best = _smallest(comm, gaps)
    if np.isinf(best).any():
        outside = x[np.isinf(best), :dim]
        others = f", and so do {len(outside) - 1} more" if len(outside) > 1 else ""
        raise ValueError(f"The point {outside[0].tolist()} lies outside the mesh{others}.")

    mine = _smallest(comm, np.where(gaps == best, comm.rank, np.inf)) == comm.rank
    values = np.zeros((len(x), *function.ufl_shape))
    values[mine] = values_at(function, nearest[mine, None], cells[mine])
    comm.Allreduce(MPI.IN_PLACE, values)
    return values


def _padded(points: npt.ArrayLike, dim: int) -> np.ndarray:
    """The points, checked, with three coordinates each."""
    try:
        given = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"points must be an array of numbers of shape (n, {dim}).") from None
    rows = given.reshape(0, dim) if given.size == 0 else np.atleast_2d(given)
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3):
        raise ValueError(f"points must have the shape (n, {dim}), not {given.shape}.")
    unusable = ~np.isfinite(rows).all(axis=1) | rows[:, dim:].any(axis=1)
    if unusable.any():
        raise ValueError(f"The point {rows[unusable][0].tolist()} lies outside the mesh.")
    return np.ascontiguousarray(np.pad(rows, ((0, 0), (0, 3 - rows.shape[1]))))


def _smallest(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    result = np.empty_like(values)
    comm.Allreduce(values, result, op=MPI.MIN)
    return result


def _nearest_cells(
    mesh: dmesh.Mesh, corners: np.ndarray, x: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each point: the nearest owned cell, the gap to it, and the point moved into that cell.

    The gap is zero inside a cell, and infinite if it would exceed the slack.
    """
    cells, gaps, nearest = np.zeros(len(x), dtype=np.int32), np.full(len(x), np.inf), x.copy()
    if not len(corners) or not len(x):
        return cells, gaps, nearest
    dim = mesh.topology.dim
    tree = geometry.bb_tree(mesh, dim, padding=slack, entities=np.arange(len(corners), dtype="i4"))
    boxes = geometry.compute_collisions_points(tree, x)
    point, cell = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array

    edges = (corners[cell, 1:] - corners[cell, :1])[..., :dim]
    gradients = np.linalg.inv(edges).mT
    local = np.einsum("nij,nj->ni", gradients, (x[point] - corners[cell, 0])[:, :dim])
    barycentric = np.column_stack([1 - local.sum(axis=1), local])
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    gap = np.max(-barycentric / np.linalg.norm(gradients, axis=2), axis=1)
    gap[barycentric.min(axis=1) >= -1e-13] = 0.0

    order = np.lexsort((gap, point))
    first = order[np.unique(point[order], return_index=True)[1]]
    first = first[gap[first] <= slack]
    cells[point[first]], gaps[point[first]] = cell[first], gap[first]

    # The slack can be many times the size of a cell, too far to extrapolate its polynomial.
    beside = first[gap[first] > 0]
    weights = barycentric[beside].clip(min=0)
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = np.einsum("ni,nij->nj", weights[:, 1:], edges[beside])
    nearest[point[beside], :dim] = corners[cell[beside], 0, :dim] + offsets
    return cells, gaps, nearest
