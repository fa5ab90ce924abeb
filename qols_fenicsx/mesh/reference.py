"""Linear algebra on the reference cell, for moving fields between spaces and meshes."""

from collections.abc import Callable, Sequence

import basix
import numpy as np
from dolfinx import fem
from scipy.special import factorial

from qols_fenicsx.mesh import bisection_rule


def barycentric(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of an element's points, with exact zeros on the facets."""
    coordinates = np.column_stack([1 - points.sum(axis=1), points])
    return np.where(np.abs(coordinates) < 1e-12, 0.0, coordinates)


def bernstein(powers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The Bernstein polynomials with these powers at barycentric points, as (points, powers)."""
    return np.prod(points[:, None] ** powers / factorial(powers), axis=2) * factorial(
        powers[0].sum()
    )


def placements(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group cells by the barycentric coordinates of their vertices in their parents.

    Returns:
        One cell of each group, and the group of each cell. There are few groups.
    """
    flat = corners.reshape(len(corners), corners.shape[1] ** 2).view(np.uint64)
    keys = bisection_rule.name_of(
        bisection_rule.mix(bisection_rule.mix(flat) + np.arange(flat.shape[1], dtype=np.uint64))
    )
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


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


def cell_dofs(space: fem.FunctionSpace, cells: np.ndarray) -> np.ndarray:
    """Array positions as (cell, basis function, component of a blocked element)."""
    dofs = space.dofmap.list[cells, :, None] * space.dofmap.bs + np.arange(space.dofmap.bs)
    size = space.element.basix_element.dim
    return dofs.reshape(len(cells), size, space.element.space_dimension // size)


def coefficients(function: fem.Function, cells: np.ndarray) -> np.ndarray:
    """A function's coefficients for the reference cell's basis, shaped as by `cell_dofs`."""
    space = function.function_space
    values = function.x.array[cell_dofs(space, cells)]
    return transformed(space.element.Tt_apply, values, orientations(space, cells))
