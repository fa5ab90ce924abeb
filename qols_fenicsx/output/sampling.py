"""Cell geometry and function values as arrays, for this rank's own cells."""

from collections.abc import Mapping

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

# DOLFINx tabulates the whole basis at all points at once.
_POINTS_AT_ONCE = 20_000


def named_functions(
    fields: Mapping[str, fem.Function], indicators: fem.Function
) -> dict[str, fem.Function]:
    """The fields and the indicators by name, checked to be on one mesh."""
    if "indicators" in fields:
        raise ValueError("The name 'indicators' is taken. Give that field another one.")
    functions = {**fields, "indicators": indicators}
    for name, function in functions.items():
        if not isinstance(name, str) or not name or not name.isprintable():
            raise ValueError(f"A field's name must be printable text, not {name!r}.")
        if not isinstance(function, fem.Function):
            raise TypeError(f"{name!r} must be a DOLFINx Function, not {type(function).__name__}.")
    for name, function in fields.items():
        if function.function_space.mesh is not indicators.function_space.mesh:
            raise ValueError(f"The field {name!r} is on another mesh than the indicators.")
    return functions


def cell_corners(mesh: dmesh.Mesh) -> np.ndarray:
    """The vertices of the owned cells, of shape `(cells, dim + 1, 3)`."""
    dim, nodes = mesh.topology.dim, mesh.geometry.dofmaps[0]
    if dim < 2 or mesh.geometry.dim != dim or nodes.shape[1] != dim + 1:
        raise ValueError("Output needs straight triangles in 2D or straight tetrahedra in 3D.")
    return mesh.geometry.x[nodes[: mesh.topology.index_map(dim).size_local]]


def degree_of(function: fem.Function) -> int:
    """The degree of the polynomials that hold the function exactly on each cell."""
    return function.function_space.ufl_element().embedded_superdegree


def lattice_points(corners: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The images of reference points in each simplex, of shape `(simplices, points, 3)`."""
    # Offsets from one vertex keep their digits in a small cell far from the origin.
    return corners[:, :1] + reference @ (corners[:, 1:] - corners[:, :1])


def values_at(function: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The values at `points[i, j]` in `cells[i]`, of shape `(i * j, *value_shape)`."""
    cells = np.repeat(cells.astype(np.int32), points.shape[1])
    points = points.reshape(-1, 3)
    values = np.empty((len(points), *function.ufl_shape))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        values[part] = function.eval(points[part], cells[part]).reshape(values[part].shape)
    return values
