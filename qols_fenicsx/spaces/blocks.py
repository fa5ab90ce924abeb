"""A finite element space with its norm: one diagonal block of a preconditioner."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Protocol

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la

from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.mesh.labelled import Element, LabelledMesh, listed
from qols_fenicsx.parallel import offset, total_count
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces import gram_matrices
from qols_fenicsx.spaces.norms import (
    CurlSeminorm,
    H1Norm,
    HcurlNorm,
    HdivNorm,
    L2Norm,
    Norm,
    SumNorm,
)


class Space(Protocol):
    """Unknowns with an inner product: a `Block` or a `Diagonal`."""

    @property
    def size(self) -> int:
        """The number of unknowns on this rank."""

    @property
    def global_size(self) -> int:
        """The number of unknowns on all ranks."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The Gram matrix."""


class Diagonal:
    """Unknowns that are orthogonal, with these squared norms."""

    def __init__(self, workspace: Workspace, values: np.ndarray):
        self.values, self.size = values, len(values)
        self.global_size = total_count(workspace.comm, self.size)
        rows = offset(workspace.comm, self.size) + np.arange(self.size)
        self.matrix = workspace.sparse(self.size, self.size, [(rows, rows, values)])


@dataclass(eq=False)
class Block:
    """A normed space. Its unknowns are those of a DOLFINx space, less the ones fixed at zero.

    Attributes:
        workspace: The owner of its matrices.
        labelled: The mesh.
        space: The DOLFINx space.
        norm: The norm.
        clamped: The sides on which its members vanish; or None, on all ranks.
    """

    workspace: Workspace
    labelled: LabelledMesh
    space: fem.FunctionSpace
    norm: Norm
    clamped: np.ndarray | None = None

    # Whether the Gram matrix consists of small blocks.
    is_local: ClassVar[bool] = False
    is_adopted: bool = field(default=False, init=False)
    # Gives a space of a lower degree with the same matrix's form, and its inclusion in this one.
    coarser: Callable[[], tuple["Block", PETSc.Mat]] | None = field(default=None, init=False)

    @property
    def degree(self) -> int:
        """The polynomial degree of the space."""
        return self.space.ufl_element().embedded_superdegree

    @cached_property
    def free(self) -> np.ndarray:
        """The positions of this rank's unknowns in the array of a function."""
        return np.flatnonzero(np.repeat(self._kept(), self.space.dofmap.bs))

    @property
    def size(self) -> int:
        """The number of unknowns on this rank."""
        return len(self.free)

    @cached_property
    def global_size(self) -> int:
        """The number of unknowns on all ranks."""
        return total_count(self.workspace.comm, self.size)

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """The global unknown of each basis function of these cells, or -1 if it is left out."""
        return self.numbers_in(self.space.dofmap.list.take(cells, axis=0))

    def numbers_in(self, nodes: np.ndarray) -> np.ndarray:
        """The same for rows of local nodes."""
        width = nodes.shape[1] * self.space.dofmap.bs
        return self._numbers.take(nodes, axis=0).reshape(len(nodes), width)

    def function(self, values: np.ndarray, name: str | None = None) -> fem.Function:
        """The function with these values of this rank's unknowns."""
        function = fem.Function(self.space, name=name)
        function.x.array[self.free] = values
        function.x.scatter_forward()
        return function

    def vector(self, form: fem.Form | None) -> np.ndarray:
        """This rank's entries of a linear form. None stands for zero."""
        if form is None:
            return np.zeros(self.size)
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self.free]

    def assemble(self, form: fem.Form, columns: "Block") -> PETSc.Mat:
        """The matrix of a bilinear form, with its test functions from this space."""
        whole = self.workspace.matrix(form)
        if self.clamped is None and columns.clamped is None:
            return whole
        part = whole.createSubMatrix(self.index_set(), columns.index_set())
        whole.destroy()
        return self.workspace.keep(part)

    @property
    def is_tabulated(self) -> bool:
        """Whether the Gram matrix comes from integrals on the reference cell."""
        return not self.labelled.is_curved and gram_matrices.applies(self.space, self.norm)

    @property
    def has_cycle(self) -> bool:
        """Whether its norm is one of the named ones, and suits its element."""
        element = self.space.ufl_element()
        if type(self.norm) is Norm or element.is_mixed:
            return False
        if element.sobolev_space == ufl.HCurl:
            return isinstance(self.norm, HcurlNorm | CurlSeminorm | L2Norm)
        if element.sobolev_space == ufl.HDiv:
            return isinstance(self.norm, HdivNorm | L2Norm)
        return isinstance(self.norm, H1Norm | SumNorm | L2Norm)

    @property
    def has_equal_components(self) -> bool:
        """Whether the Gram matrix is that of one component, repeated for several."""
        norm = self.norm
        if self.space.dofmap.bs == 1 or self.is_adopted or type(norm) is not H1Norm:
            return False
        weights = [
            norm.value,
            *(part.value for part in (norm.boundary.parts if norm.boundary else ())),
        ]
        return norm.divergence is None and not any(getattr(w, "ufl_shape", ()) for w in weights)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Gram matrix."""
        if self.is_tabulated:
            numbers = self.numbers(np.arange(len(self.labelled.names)))
            entries = gram_matrices.entries(self.labelled, self.space, self.norm, numbers)
            matrix = self.workspace.sparse(self.size, self.size, entries)
        else:
            form = self.norm.form(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
            matrix = self.assemble(compile_form(form, 2 * self.degree + 2), self)
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def adopt(self, matrix: PETSc.Mat) -> None:
        """Take this matrix as the Gram matrix."""
        self.matrix, self.is_adopted = matrix, True
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def companion(self, element: Element, norm: Norm) -> "Block":
        """Another space on the same mesh that vanishes on the same facets."""
        space = self.labelled.space(element)
        return Block(self.workspace, self.labelled, space, norm, self.clamped)

    @cached_property
    def _numbers(self) -> np.ndarray:
        first = offset(self.workspace.comm, self.size)
        numbers = self.function(first + 1 + np.arange(self.size)).x.array - 1
        return numbers.astype(PETSc.IntType).reshape(-1, self.space.dofmap.bs)

    def _kept(self) -> np.ndarray:
        """For each owned node, whether it has unknowns."""
        if self.clamped is None:
            return np.ones(self.space.dofmap.index_map.size_local, dtype=bool)
        return ~self._among(self._on_sides(self.clamped))

    def _on_sides(self, sides: np.ndarray) -> np.ndarray:
        layout, dim = self.space.dofmap.dof_layout, self.labelled.dim
        closure = [layout.entity_closure_dofs(dim - 1, facet) for facet in range(dim + 1)]
        cells, local = self.labelled.pairs(sides).T
        return self.space.dofmap.list[cells[:, None], np.array(closure, dtype=int)[local]]

    def _among(self, nodes: np.ndarray) -> np.ndarray:
        """For each owned node, whether any rank lists it."""
        index_map = self.space.dofmap.index_map
        return listed(index_map, nodes)[: index_map.size_local]

    def index_set(self) -> PETSc.IS:
        """This rank's unknowns, numbered as in the DOLFINx space."""
        start = self.space.dofmap.index_map.local_range[0] * self.space.dofmap.bs
        indices = (start + self.free).astype(PETSc.IntType)
        return self.workspace.keep(PETSc.IS().createGeneral(indices, comm=self.workspace.comm))
