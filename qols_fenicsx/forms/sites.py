"""Cell geometry and function values as arrays, for this rank's own cells."""

from collections.abc import Mapping
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.reference import coefficients

_ENTRIES_AT_ONCE = 2**21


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
    check_simplices(indicators.function_space.mesh)
    return functions


def check_simplices(mesh: dmesh.Mesh) -> None:
    """Raise unless this package can sample on the mesh."""
    if (mesh.topology.cell_name(), mesh.geometry.dim) not in (("triangle", 2), ("tetrahedron", 3)):
        raise ValueError("Output needs triangles in 2D or tetrahedra in 3D.")


def degree_of(function: fem.Function) -> int:
    """The degree of the polynomials that hold the function on the reference cell."""
    return function.function_space.ufl_element().embedded_superdegree


@dataclass(frozen=True)
class Sites:
    """Points in cells, given by reference coordinates. Results have one row for each point.

    Attributes:
        mesh: The mesh, straight or curved.
        cells: The cells. One may be listed many times.
        patterns: Sets of reference points, as (patterns, points, dim).
        choices: The pattern of each cell.
    """

    mesh: dmesh.Mesh
    cells: np.ndarray
    patterns: np.ndarray
    choices: np.ndarray

    def points(self) -> np.ndarray:
        """The coordinates, always with three components."""
        # Offsets from one vertex keep their digits in a small cell far from the origin.
        origins, offsets = self._nodes()
        return (origins + self._combined(map_element(self.mesh), offsets)[:, 0]).reshape(-1, 3)

    def jacobians(self) -> np.ndarray:
        """The derivatives of the cells' maps."""
        dim = self.mesh.topology.dim
        derivatives = self._combined(map_element(self.mesh), self._nodes()[1][..., :dim], 1)
        return np.moveaxis(derivatives[:, 1:], 1, -1).reshape(-1, dim, dim)

    def values(self, function: fem.Function) -> np.ndarray:
        """The values of a function. Unlike `Function.eval`, this inverts no map."""
        kind = function.function_space.ufl_element()
        if kind.is_mixed or kind.is_quadrature:
            raise ValueError(
                f"The function {function.name!r} has a mixed or a quadrature element. "
                "Interpolate what is wanted of it into a DG space."
            )
        element = function.function_space.element.basix_element
        values = self._combined(element, coefficients(function, self.cells))
        values = values.reshape(-1, 1, values.shape[-1])
        if element.map_type != basix.MapType.identity and len(values):
            J = np.ascontiguousarray(self.jacobians())
            values = element.push_forward(values, J, np.linalg.det(J), np.linalg.inv(J))
        elif kind.is_symmetric:
            rows, columns = np.sort(np.indices(function.ufl_shape), axis=0)
            values = values[..., columns * (columns + 1) // 2 + rows]
        return values.reshape(-1, *function.ufl_shape)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        nodes = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][self.cells]]
        return nodes[:, :1], nodes - nodes[:, :1]

    def _combined(
        self, element: basix.finite_element.FiniteElement, weights: np.ndarray, derivatives: int = 0
    ) -> np.ndarray:
        """The basis times weights (cells, basis, block), as (cells, derivative, point, value)."""
        _, size, dim = self.patterns.shape
        shape = (1 + derivatives * dim, size, element.value_size * weights.shape[2])
        result = np.empty((len(weights), *shape))
        step = _ENTRIES_AT_ONCE // (shape[0] * size * element.dim * element.value_size) + 1
        for start in range(0, len(weights), step):
            chunk = slice(start, start + step)
            used, slots = np.unique(self.choices[chunk], return_inverse=True)
            table = element.tabulate(derivatives, self.patterns[used].reshape(-1, dim))
            table = table.reshape(shape[0], len(used), size, element.dim, -1).transpose(
                1, 0, 2, 4, 3
            )
            table = table.reshape(len(used), -1, element.dim)
            result[chunk] = (table[slots] @ weights[chunk]).reshape(-1, *shape)
        return result
