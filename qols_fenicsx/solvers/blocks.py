"""A finite element space with its norm, and the maps between such spaces."""

from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from qols_fenicsx.forms.compiling import compile_form
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points
from qols_fenicsx.mesh.reference import interpolated, orientations, transformed
from qols_fenicsx.solvers.norms import Norm
from qols_fenicsx.solvers.petsc import Workspace, arguments, global_dofs, owned_size


@dataclass(eq=False)
class Block:
    """A normed space: one diagonal block of a preconditioner.

    Attributes:
        workspace: The owner of its matrices.
        labelled: The mesh.
        space: The space.
        norm: Its norm.
        clamped: The boundary facets on which its members vanish, or None on all ranks.
    """

    workspace: Workspace
    labelled: LabelledMesh
    space: fem.FunctionSpace
    norm: Norm
    clamped: np.ndarray | None = None

    @property
    def degree(self) -> int:
        """The polynomial degree of the space."""
        return self.space.ufl_element().embedded_superdegree

    @cached_property
    def bcs(self) -> list[fem.DirichletBC]:
        """The homogeneous boundary conditions."""
        if self.clamped is None:
            return []
        dofs = fem.locate_dofs_topological(self.space, self.labelled.dim - 1, self.clamped)
        return [fem.dirichletbc(fem.Function(self.space), dofs)]

    @property
    def fixed(self) -> np.ndarray:
        """The local unknowns, ghosts included, that those conditions fix."""
        return self.bcs[0].dof_indices()[0] if self.bcs else np.empty(0, dtype=np.int32)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Gram matrix, with rows of the identity for the fixed unknowns."""
        form = compile_form(self.norm.form(*arguments(self.space)), 2 * self.degree + 2)
        matrix = self.workspace.matrix(form, self.bcs)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def companion(self, element: tuple, norm: Norm) -> "Block":
        """Another space on the same mesh that vanishes on the same facets."""
        return Block(
            self.workspace, self.labelled, self.labelled.space(element), norm, self.clamped
        )


def inclusion(source: Block, target: Block) -> PETSc.Mat:
    """The matrix that writes a Lagrange function in a Lagrange space of higher degree."""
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
    """For each owned unknown of the target, its row in one cell that has it, and that cell."""
    every = np.arange(len(target.labelled.names))
    nodes, size = target.space.dofmap.list[: len(every)], target.space.dofmap.bs
    places = np.empty(nodes.max(initial=-1) + 1, dtype=np.int64)
    places[nodes.ravel()] = np.arange(nodes.size)
    places = size * places[: owned_size(target.space) // size, None] + np.arange(size)
    cells, local = np.divmod(places.ravel(), len(reference))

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
    columns = global_dofs(source.space, cells, source.fixed)
    kept = (rows != 0) & (columns >= 0)
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(PETSc.IntType)
    sizes = [(owned_size(block.space), None) for block in (target, source)]
    matrix = PETSc.Mat().createAIJ(
        sizes, csr=(starts, columns[kept], rows[kept]), comm=target.workspace.comm
    )
    return target.workspace.keep(matrix)
