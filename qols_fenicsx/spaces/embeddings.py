"""Matrices between spaces on one mesh: inclusions, curls and interpolations."""

from petsc4py import PETSc

import basix
import numpy as np
from scipy import sparse

from qols_fenicsx.mesh import reference
from qols_fenicsx.mesh.reference import cofactors, interpolated, orientations, transformed
from qols_fenicsx.spaces.blocks import Block


def inclusion(source: Block, target: Block) -> PETSc.Mat:
    """The matrix that writes a function in a space of the same family and a higher degree."""
    values = _tabulated(source, target, 0)[0]
    local = np.kron(interpolated(_element(target), values), np.eye(source.space.dofmap.bs))
    rows, cells = _rows(source, target, local)
    return _matrix(source, target, rows, source.numbers(cells))


def curl(source: Block, target: Block) -> PETSc.Mat:
    """The matrix of the curl, from Lagrange (2D) or Nédélec (3D) to Raviart-Thomas."""
    values = reference.curl(list(_tabulated(source, target, 1)[1:]))
    rows, cells = _rows(source, target, interpolated(_element(target), values))
    return _matrix(source, target, rows, source.numbers(cells))


def gradient(source: Block, target: Block) -> PETSc.Mat:
    """The matrix of the gradient, from Lagrange to Nédélec."""
    values = np.concatenate(list(_tabulated(source, target, 1)[1:]), axis=-1)
    rows, cells = _rows(source, target, interpolated(_element(target), values))
    return _matrix(source, target, rows, source.numbers(cells))


def components(source: Block, target: Block) -> list[PETSc.Mat]:
    """For each axis, the interpolation of a scalar times its unit vector into a vector element."""
    element, dim = _element(target), target.labelled.dim
    values = _tabulated(source, target, 0)[0]
    local = np.stack([interpolated(element, values * axis) for axis in np.eye(dim)], axis=2)
    rows, cells = _rows(source, target, local)

    pull_backs = target.labelled.jacobians
    if element.map_type == basix.MapType.contravariantPiola:
        pull_backs = cofactors(pull_backs)
    columns = source.numbers(cells)
    return [
        _matrix(source, target, np.einsum("nja,an->nj", rows, axis.take(cells, axis=1)), columns)
        for axis in pull_backs
    ]


def _element(block: Block) -> basix.finite_element.FiniteElement:
    return block.space.element.basix_element


def _tabulated(source: Block, target: Block, order: int) -> np.ndarray:
    return _element(source).tabulate(order, _element(target).points)


def _rows(source: Block, target: Block, local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each unknown of the target, its row in one cell that has it, and that cell."""
    every = np.arange(len(target.labelled.names))
    nodes, size = target.space.dofmap.list[: len(every)], target.space.dofmap.bs
    places = np.empty(nodes.max(initial=-1) + 1, dtype=np.int64)
    places[nodes.ravel()] = np.arange(nodes.size)
    places = (size * places[:, None] + np.arange(size)).ravel()[target.free]
    cells, row = np.divmod(places, len(local))

    oriented = orientations(source.space, every) | orientations(target.space, every)
    kinds = np.flatnonzero(np.bincount(oriented, minlength=1)).astype(np.uint32)
    matrices = np.broadcast_to(local, (len(kinds), *local.shape))
    if target.space.element.needs_dof_transformations:
        matrices = transformed(target.space.element.Tt_inv_apply, matrices, kinds)
    if source.space.element.needs_dof_transformations:
        matrices = transformed(source.space.element.T_apply, matrices.swapaxes(1, 2), kinds)
        matrices = matrices.swapaxes(1, 2)
    matrices = np.where(np.abs(matrices) > 1e-12 * np.abs(local).max(), matrices, 0)
    chosen = len(local) * np.searchsorted(kinds, oriented)[cells] + row
    return matrices.reshape(-1, *local.shape[1:]).take(chosen, axis=0), cells


def _matrix(source: Block, target: Block, rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
    rows[columns < 0] = 0
    starts = np.arange(0, rows.size + 1, rows.shape[1], dtype=PETSc.IntType)
    shape = (target.size, source.global_size)
    matrix = sparse.csr_array((rows.ravel(), np.maximum(columns, 0).ravel(), starts), shape=shape)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return target.workspace.from_rows(matrix, source.size)
