"""Matrices between spaces on one mesh: inclusions, curls and interpolations."""

from petsc4py import PETSc

import basix
import numpy as np

from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.mesh.reference import interpolated, orientations, transformed
from qols_fenicsx.solvers.blocks import Block


def inclusion(source: Block, target: Block) -> PETSc.Mat:
    """The matrix that writes a function in a space of the same family and a higher degree."""
    values = _tabulated(source, target, 0)[0]
    reference = np.kron(interpolated(_element(target), values), np.eye(source.space.dofmap.bs))
    rows, cells = _rows(source, target, reference)
    return _matrix(source, target, rows, cells)


def curl(source: Block, target: Block) -> PETSc.Mat:
    """The matrix of the curl, from Lagrange (2D) or Nédélec (3D) to Raviart-Thomas."""
    _, *d = _tabulated(source, target, 1)
    if len(d) == 2:
        values = np.concatenate([d[1], -d[0]], axis=2)
    else:
        cycle = ((1, 2), (2, 0), (0, 1))
        values = np.stack([d[i][..., j] - d[j][..., i] for i, j in cycle], axis=2)
    rows, cells = _rows(source, target, interpolated(_element(target), values))
    return _matrix(source, target, rows, cells)


def components(source: Block, target: Block) -> list[PETSc.Mat]:
    """For each axis, the interpolation of a scalar times its unit vector into a vector element."""
    element, dim = _element(target), target.labelled.dim
    values = _tabulated(source, target, 0)[0]
    reference = np.stack([interpolated(element, values * axis) for axis in np.eye(dim)], axis=2)
    rows, cells = _rows(source, target, reference)

    points = cell_points(target.labelled.mesh)
    spans = points[:, 1:] - points[:, :1]
    if element.map_type == basix.MapType.covariantPiola:
        pull_back = spans
    elif dim == 2:
        pull_back = spans[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        pull_back = np.cross(spans[:, [1, 2, 0]], spans[:, [2, 0, 1]])
    rows = rows @ pull_back[cells]
    return [_matrix(source, target, rows[..., axis], cells) for axis in range(dim)]


def _element(block: Block) -> basix.finite_element.FiniteElement:
    return block.space.element.basix_element


def _tabulated(source: Block, target: Block, order: int) -> np.ndarray:
    return _element(source).tabulate(order, _element(target).points)


def _rows(source: Block, target: Block, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unknown of the target, its row in one cell that has it, and that cell."""
    every = np.arange(len(target.labelled.names))
    nodes, size = target.space.dofmap.list[: len(every)], target.space.dofmap.bs
    places = np.empty(nodes.max(initial=-1) + 1, dtype=np.int64)
    places[nodes.ravel()] = np.arange(nodes.size)
    places = (size * places[:, None] + np.arange(size)).ravel()[target.free]
    cells, local = np.divmod(places, len(reference))

    oriented = orientations(source.space, every) | orientations(target.space, every)
    kinds, kind = np.unique(oriented, return_inverse=True)
    matrices = np.broadcast_to(reference, (len(kinds), *reference.shape))
    if target.space.element.needs_dof_transformations:
        matrices = transformed(target.space.element.Tt_inv_apply, matrices, kinds)
    if source.space.element.needs_dof_transformations:
        matrices = transformed(source.space.element.T_apply, matrices.swapaxes(1, 2), kinds)
        matrices = matrices.swapaxes(1, 2)
    matrices = np.where(np.abs(matrices) > 1e-12 * np.abs(reference).max(), matrices, 0)
    return matrices[kind[cells], local], cells


def _matrix(source: Block, target: Block, rows: np.ndarray, cells: np.ndarray) -> PETSc.Mat:
    columns = source.numbers(cells)
    kept = (rows != 0) & (columns >= 0)
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(PETSc.IntType)
    sizes = [(block.size, None) for block in (target, source)]
    matrix = PETSc.Mat().createAIJ(
        sizes, csr=(starts, columns[kept], rows[kept]), comm=target.workspace.comm
    )
    return target.workspace.keep(matrix)
