"""Conjugate gradients for a positive definite system, under multigrid or a factorisation."""

import dataclasses

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.iteration import Iteration
from qols_fenicsx.la.preconditioners import part
from qols_fenicsx.spaces.blocks import Block


class ConjugateGradients(Iteration):
    """The solver of a system that has one block, which is the Gram matrix of its space.

    Args:
        system: The system.
        factorise: Whether to factorise it, whatever its size.
        is_patient: Whether a slow iteration goes on.
    """

    def __init__(self, system: BlockSystem, factorise: bool, is_patient: bool):
        workspace, block = system.workspace, pinned(system, *system.trials)
        if factorise and block.matrix.getType() in ("seqbaij", "mpibaij"):
            entries, block = block.matrix.convert("aij", PETSc.Mat()), dataclasses.replace(block)
            block.adopt(workspace.keep(entries))
        norm = part(block, factorise or cholesky.is_sheet(block))
        super().__init__(system, "cg", block.matrix, norm, is_patient)
        self.name = "direct" if factorise else "cg"

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers the latest residual by this factor."""
        if self._pc.getType() not in ("cholesky", "lu", "redundant"):
            return super().step(residual, reduction)
        self.iterations += self.name == "cg"
        return self._system.without_kernel(self._change)


def pinned(system: BlockSystem, name: str) -> Block:
    """A trial space whose norm has the springs that fix its kernel."""
    block = system.trials[name]
    if name not in system.nullspaces:
        return block
    springs, matrix = system.springs(name), system.workspace.keep(block.matrix.copy())
    matrix.setDiagonal(system.workspace.keep(springs.getDiagonal()), addv=True)
    return _on_springs(block, matrix, springs)


def _on_springs(block: Block, matrix: PETSc.Mat, springs: PETSc.Mat) -> Block:
    """A block with a matrix that holds some springs. The degrees that correct it get them too."""
    twin, keep, lower = dataclasses.replace(block), block.workspace.keep, block.coarser
    twin.adopt(matrix)

    def coarser() -> tuple[Block, PETSc.Mat]:
        assert lower is not None
        coarse, inclusion = lower()
        restricted = keep(springs.ptap(inclusion))
        coarse.matrix.axpy(1, restricted, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return _on_springs(coarse, coarse.matrix, restricted), inclusion

    twin.coarser = lower and coarser
    return twin
