"""Linear algebra on the reference cell, for moving fields between spaces and meshes."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx import fem


def interpolated(element: basix.finite_element.FiniteElement, values: np.ndarray) -> np.ndarray:
    """The element's degrees of freedom of several fields, as (dofs, fields).

    Args:
        element: The element.
        values: The fields at `element.points`, as (points, fields, components).
    """
    return element.interpolation_matrix @ values.transpose(2, 0, 1).reshape(-1, values.shape[1])


def curl(derivatives: Sequence[np.ndarray]) -> np.ndarray:
    """The curl of scalars in 2D or of vectors in 3D, from their tabulated derivatives."""
    d = derivatives
    if len(d) == 2:
        return np.concatenate([d[1], -d[0]], axis=2)
    return np.stack([d[i][..., j] - d[j][..., i] for i, j in ((1, 2), (2, 0), (0, 1))], axis=2)


def cofactors(jacobians: np.ndarray) -> np.ndarray:
    """The determinant times the transposed inverse, of matrices given as (row, column, cell)."""
    J = jacobians
    if len(J) == 2:
        return np.array([[J[1, 1], -J[1, 0]], [-J[0, 1], J[0, 0]]])
    cycle = ((1, 2), (2, 0), (0, 1))
    return np.array([[J[i, a] * J[j, b] - J[i, b] * J[j, a] for a, b in cycle] for i, j in cycle])


def orientations(space: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """How the cells' edges and faces are oriented, or zeros where the space does not care."""
    if not space.element.needs_dof_transformations:
        return np.zeros(len(cells), dtype=np.uint32)
    space.mesh.topology.create_entity_permutations()
    return space.mesh.topology.get_cell_permutation_info()[cells]


def transformed(apply: Callable, rows: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """Apply one of an element's `T_apply` family to the second axis of (cells, dofs, ...)."""
    result = np.array(rows, dtype=np.float64, order="C")
    if orientation.any():
        apply(result.reshape(-1), orientation, int(np.prod(rows.shape[2:])))
    return result
