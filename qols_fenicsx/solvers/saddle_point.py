"""The symmetric saddle point of a least-squares problem (paper, §2.3)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block


class ConvergenceError(RuntimeError):
    """A linear solve did not reach its tolerance.

    Attributes:
        solution: In an adaptive run, the solution of the last level that was finished.
    """

    solution: Any = None


@dataclass(eq=False)
class SaddlePoint:
    """The matrix [[M, B], [Bᵀ, -C]], where M holds the Gram matrices of the test spaces.

    A vector is this rank's unknowns of each test space, then those of each trial space.

    Attributes:
        workspace: The owner of the matrices.
        tests: The test spaces, by name.
        trials: The trial spaces, by name.
        entries: The blocks of B and -C on and above the diagonal, by row and column name.
        singular: The trial spaces in which the matrix has a kernel.
    """

    workspace: Workspace
    tests: dict[str, Block]
    trials: dict[str, Block]
    entries: dict[tuple[str, str], PETSc.Mat]
    singular: tuple[str, ...] = ()

    @property
    def fields(self) -> dict[str, Block]:
        """All spaces, in order."""
        return self.tests | self.trials

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(block.size for block in self.fields.values())

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each space lies in a vector."""
        ends = np.cumsum([0, *(block.size for block in self.fields.values())])
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.fields)}

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The whole matrix, as a MatNest. Blocks below the diagonal are not stored."""
        return self.submatrix(self.fields, self.fields)

    def submatrix(self, rows: dict[str, Block], columns: dict[str, Block]) -> PETSc.Mat:
        """The MatNest of these rows and columns."""
        blocks = [[self._block(i, j) for j in columns] for i in rows]
        # PETSc takes the sizes of a nest from its blocks, so each row and column needs one.
        for i, row in enumerate(rows.values()):
            for j, column in enumerate(columns.values()):
                if all(b is None for b in blocks[i]) or all(b[j] is None for b in blocks):
                    blocks[i][j] = self.workspace.sparse(row.size, column.size, [])
        return self.workspace.nest(blocks)

    def entry(self, row: str, column: str) -> PETSc.Mat:
        """A block above the diagonal, even if it is zero."""
        if (row, column) in self.entries:
            return self.entries[row, column]
        return self.workspace.sparse(self.fields[row].size, self.fields[column].size, [])

    def dual_residual(self, x: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The vector whose test part is f₁ - Bu, for the trial part u of `x`."""
        argument, product = self._scratch
        argument.array[:] = x
        for name in self.tests:
            argument.array[self.slices[name]] = 0
        self.matrix.mult(argument, product)
        return b - product.array_r

    @cached_property
    def _scratch(self) -> list[PETSc.Vec]:
        return [self.workspace.vector(np.zeros(self.size)) for _ in range(2)]

    def _block(self, row: str, column: str) -> PETSc.Mat | None:
        if row == column and row in self.tests:
            return self.tests[row].matrix
        if (row, column) not in self.entries and (column, row) in self.entries:
            return self.workspace.transposed(self.entries[column, row])
        return self.entries.get((row, column))
