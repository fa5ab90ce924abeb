"""Values of a function at points."""

import zlib

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.forms.sites import Sites, check_simplices
from qols_fenicsx.mesh.point_search import PointSearch
from qols_fenicsx.parallel import collectively, gathered, summed


def evaluate(function: fem.Function, points: npt.ArrayLike) -> np.ndarray:
    """The values of a function at points, on every rank.

    Where the function jumps between cells, the value is that of one of them. A point just
    outside the boundary gets the value on it.

    Args:
        function: A function on triangles or tetrahedra.
        points: One point in each row, the same on every rank. In 2D a third coordinate must be 0.

    Returns:
        An array of shape `(n, *value_shape)`, which is `(n,)` for a scalar function.

    Raises:
        ValueError: If a point lies outside the mesh.
    """
    return values_at(function, *locate(function.function_space.mesh, points))


def values_at(function: fem.Function, mine: np.ndarray, sites: Sites) -> np.ndarray:
    """The same at points that `locate` has found."""
    values = np.zeros((len(mine), *function.ufl_shape))
    values[mine] = sites.values(function)
    return summed(sites.mesh.comm, values)


def locate(
    mesh: dmesh.Mesh, points: npt.ArrayLike, among: np.ndarray | None = None
) -> tuple[np.ndarray, Sites]:
    """Give each point to one rank. Returns which ones this rank has, and where they lie.

    They are sought `among` this rank's cells of one material, if those are given.
    """
    check_simplices(mesh)
    comm, dim = mesh.comm, mesh.geometry.dim
    with collectively(comm):
        x = _checked(points, dim)
    if len(set(gathered(comm, (len(x), zlib.crc32(x.tobytes()))))) > 1:
        raise ValueError("evaluate needs the same points on every rank.")

    mine, cells, reference, outside = PointSearch(mesh, among)(x)
    if len(outside):
        others = f", and so do {len(outside) - 1} more" if len(outside) > 1 else ""
        place = "the mesh" if among is None else "the material `within`"
        raise ValueError(f"The point {outside[0].tolist()} lies outside {place}{others}.")
    return mine, Sites(mesh, cells, reference[:, None], np.arange(len(cells)))


def _checked(points: npt.ArrayLike, dim: int) -> np.ndarray:
    """The points, with as many coordinates as the mesh."""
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
    return np.ascontiguousarray(rows[:, :dim])
