"""A symmetric matrix of blocks, each of which belongs to a normed space."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.parallel import offset, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block, Space
from qols_fenicsx.spaces.nullspace import Nullspace


@dataclass(eq=False)
class BlockSystem:
    """A matrix whose vectors are this rank's unknowns of each space in turn.

    Attributes:
        workspace: The owner of the matrices.
        trials: The trial spaces, by name.
        entries: The blocks on and above the diagonal, by row and column name.
        nullspaces: The matrix's kernel, in the trial spaces that have one.
    """

    workspace: Workspace
    trials: dict[str, Block]
    entries: dict[tuple[str, str], PETSc.Mat]
    nullspaces: dict[str, Nullspace]

    @cached_property
    def fields(self) -> dict[str, Space]:
        """All spaces, in order."""
        return {**self.trials}

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(block.size for block in self.fields.values())

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each space lies in a vector."""
        return self.layout(self.fields)

    @property
    def lifts(self) -> slice:
        """The part of a vector before the trial spaces."""
        return slice(self.slices[next(iter(self.trials))].start)

    def layout(self, names: Iterable[str]) -> dict[str, slice]:
        """Where each of these spaces lies in a vector of them alone."""
        ends = np.cumsum([0, *(self.fields[name].size for name in names)])
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(names)}

    def product(self, rows: Iterable[str], columns: Iterable[str]) -> Callable:
        """The function that multiplies by these rows and columns."""
        return self.workspace.product(self.submatrix(rows, columns))

    def submatrix(self, rows: Iterable[str], columns: Iterable[str]) -> PETSc.Mat:
        """The MatNest of these rows and columns. Blocks below the diagonal are not stored."""
        blocks = [[self._block(i, j) for j in columns] for i in rows]
        # PETSc takes the sizes of a nest from its blocks, so each row and column needs one.
        for i, row in enumerate(rows):
            for j, column in enumerate(columns):
                if all(b is None for b in blocks[i]) or all(b[j] is None for b in blocks):
                    blocks[i][j] = self.entry(row, column)
        return self.workspace.nest(blocks)

    def entry(self, row: str, column: str) -> PETSc.Mat:
        """A block, even if it is zero."""
        if (row, column) in self.entries:
            return self.entries[row, column]
        return self.workspace.sparse(self.fields[row].size, self.fields[column].size, [])

    def diagonal(self, name: str) -> np.ndarray:
        """The diagonal of a space's Gram matrix."""
        vector = self.fields[name].matrix.getDiagonal()
        diagonal = vector.array_r.copy()
        vector.destroy()
        return diagonal

    def balanced(self, loads: np.ndarray, layout: dict[str, slice] | None = None) -> np.ndarray:
        """Make loads vanish on the kernel, in place. They may have another layout."""
        for name, nullspace in self.nullspaces.items():
            nullspace.balance(loads[(layout or self.slices)[name]])
        return loads

    def without_kernel(self, x: np.ndarray, layout: dict[str, slice] | None = None) -> np.ndarray:
        """Make unknowns orthogonal to the kernel, likewise."""
        for name, nullspace in self.nullspaces.items():
            nullspace.remove(x[(layout or self.slices)[name]])
        return x

    def springs(self, name: str) -> PETSc.Mat:
        """A diagonal matrix on as few unknowns of a space as fix its kernel.

        The loads balance, so these springs carry no force and change nothing.
        """
        size, diagonal = self.trials[name].size, self.diagonal(name)
        pins = self.nullspaces[name].pins(diagonal)
        rows = pins + offset(self.workspace.comm, size)
        return self.workspace.sparse(size, size, [(rows, rows, diagonal[pins])])

    def round_off(self, x: np.ndarray) -> float:
        """The norm of the error that storing the trial part of `x` in floating point makes."""
        squares = [self.diagonal(name) @ x[self.slices[name]] ** 2 for name in self.trials]
        return float(np.finfo(float).eps * np.sqrt(total(self.workspace.comm, squares)))

    def _block(self, row: str, column: str) -> PETSc.Mat | None:
        if (row, column) not in self.entries and (column, row) in self.entries:
            return self.workspace.transposed(self.entries[column, row])
        return self.entries.get((row, column))
