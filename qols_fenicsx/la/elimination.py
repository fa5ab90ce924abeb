"""Eliminating test unknowns, by applying the inverses of their Gram matrices (paper, §2.3)."""

import dataclasses
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.preconditioners import Inverse, inverse, solver
from qols_fenicsx.la.saddle_point import ConvergenceError, Extension, SaddlePoint
from qols_fenicsx.spaces.blocks import Block, Diagonal


def is_exact(system: SaddlePoint, name: str) -> bool:
    """Whether a test block, or the block of an extension, has a cheap exact inverse."""
    block = system.fields[name]
    if not isinstance(block, Block) or block.is_local:
        return True
    return cholesky.suits_test(block) and not system.workspace.is_tuned(f"fieldsplit_{name}_")


class Elimination:
    """The map from the loads of some test spaces to their lifts, and to those of all extensions.

    Where a test block has no exact inverse, its preconditioner stands for that; or, if the lifts
    must be `exact`, conjugate gradients under it.
    """

    def __init__(self, system: SaddlePoint, rows: Sequence[str], exact: bool = False):
        self._is_exact = exact
        self._system, self.names = system, [*rows, *system.extensions]
        self._slices = system.layout(self.names)
        # The components of a vector residual share their block.
        shared: dict[int, tuple] = {}
        self._inverses: dict[str, Inverse] = {}
        self._extensions: dict[str, tuple[Inverse, Inverse, Inverse]] = {}
        self._exact: dict[str, PETSc.KSP] = {}
        for name in self.names:
            if (key := id(system.fields[name])) not in shared:
                extension = system.extensions.get(name)
                shared[key] = (
                    self._of_extension(name, extension) if extension else (self._of_test(name),)
                )
            if name in system.extensions:
                self._extensions[name] = shared[key]
            else:
                (self._inverses[name],) = shared[key]

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        """The lifts of these loads."""
        lifts = np.empty(len(loads))
        for name, solve in self._inverses.items():
            lifts[self._slices[name]] = solve(loads[self._slices[name]])
        for name, (tested, solve, traces) in self._extensions.items():
            row = self._system.extensions[name].row
            lifts[self._slices[name]] = field = solve(tested(lifts[self._slices[row]]))
            lifts[self._slices[row]] -= self._inverses[row](traces(field))
        return lifts

    def check(self) -> None:
        """Raise if the latest call left an exact lift unsolved."""
        for name, ksp in self._exact.items():
            if ksp.getConvergedReason() < 0:
                raise ConvergenceError(
                    f"The solve for the norm of the residual {name!r} did not converge in "
                    f'{ksp.getIterationNumber()} iterations. Try solver="direct", or raise '
                    f'"fieldsplit_{name}_ksp_max_it" in petsc_options.'
                )

    def _of_test(self, name: str) -> Inverse:
        block = self._system.fields[name]
        if isinstance(block, Diagonal):
            return lambda loads: loads / block.values
        assert isinstance(block, Block)
        if self._is_exact:
            return self._exact_inverse(name, block)
        return inverse(self._prefix(name), block, cholesky.suits_test(block))

    def _exact_inverse(self, name: str, block: Block) -> Inverse:
        workspace, prefix = self._system.workspace, self._prefix(name)
        if not is_exact(self._system, name):
            iterate = {"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 0, "ksp_max_it": 500}
            workspace.set_defaults(prefix, iterate)
        self._exact[name] = ksp = solver(prefix, block, cholesky.suits_test(block))
        return workspace.applying(ksp.solve, block.size, block.size)

    def _of_extension(self, name: str, extension: Extension) -> tuple[Inverse, Inverse, Inverse]:
        workspace, traces = self._system.workspace, extension.traces
        weighted = workspace.keep(traces.copy())
        weighted.diagonalScale(workspace.vector(1 / self._system.diagonal(extension.row)))
        matrix = workspace.keep(extension.block.matrix.copy())
        matrix.axpy(1, workspace.keep(traces.transposeMatMult(weighted)))
        block = dataclasses.replace(extension.block)
        block.adopt(matrix)
        # The norm is a difference, so an approximate inverse would not do.
        solve = self._exact_inverse(name, block)
        return workspace.product(traces, transposed=True), solve, workspace.product(traces)

    def _prefix(self, name: str) -> str:
        return f"{self._system.workspace.prefix}fieldsplit_{name}_{'lift_' * self._is_exact}"
