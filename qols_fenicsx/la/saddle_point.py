"""The symmetric saddle point of a least-squares problem (paper, §2.3)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.spaces.blocks import Block, Space


class ConvergenceError(RuntimeError):
    """A linear solve did not reach its tolerance.

    Attributes:
        solution: In an adaptive run, the solution of the last level that was finished.
    """

    solution: Any = None


class Extension(NamedTuple):
    """A field w that is subtracted from the residual of a row, at the price of its own norm.

    Attributes:
        block: Its space.
        row: The name of a test space with a diagonal Gram matrix.
        traces: The products of that space with w.
    """

    block: Block
    row: str
    traces: PETSc.Mat


@dataclass(eq=False)
class SaddlePoint(BlockSystem):
    """The matrix [[M, B], [Bᵀ, -C]], where M holds the Gram matrices of the test spaces.

    A vector is this rank's unknowns of each test space, each extension and each trial space. The
    first two are its lifts. The `entries` are those of B and -C.

    Attributes:
        tests: The test spaces, by name.
        extensions: The extensions, by name.
        stiff: The test spaces and extensions whose residuals far outweigh the norm of u.
    """

    tests: dict[str, Space]
    extensions: dict[str, Extension]
    stiff: tuple[str, ...] = ()

    @cached_property
    def fields(self) -> dict[str, Space]:
        """All spaces, in order."""
        return self.tests | {n: e.block for n, e in self.extensions.items()} | self.trials

    def _block(self, row: str, column: str) -> PETSc.Mat | None:
        if row == column and row in self.tests:
            return self.tests[row].matrix
        if row == column and row in self.extensions:
            return self.workspace.scaled(self.fields[row].matrix, -1)
        if column in self.extensions and self.extensions[column].row == row:
            return self.extensions[column].traces
        if row in self.extensions and self.extensions[row].row == column:
            return self.workspace.transposed(self.extensions[row].traces)
        return super()._block(row, column)
