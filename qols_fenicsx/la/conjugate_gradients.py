"""Conjugate gradients for a positive definite system, under multigrid or a factorisation."""

import dataclasses
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.krylov import iterate
from qols_fenicsx.la.preconditioners import precondition
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells
from qols_fenicsx.parallel import offset, total, total_count
from qols_fenicsx.spaces.blocks import Block

# A wall has about 1.5 cells for each facet of its boundary, for each cell across it.
_SHEET = 3


class ConjugateGradients:
    """The solver of a system that has one block, which is the Gram matrix of its space.

    Args:
        system: The system.
        factorise: Whether to factorise it, whatever its size.
        is_patient: Whether a slow iteration goes on.
    """

    watcher: Callable[[int, float, float], None] | None = None

    def __init__(self, system: BlockSystem, factorise: bool, is_patient: bool):
        self.name, self.iterations = "direct" if factorise else "cg", 0
        ((name, block),) = system.trials.items()
        workspace, size = system.workspace, block.size
        self._comm, self._nullspace = workspace.comm, system.nullspaces.get(name)
        block = pinned(system, name)
        if factorise and block.matrix.getType() in ("seqbaij", "mpibaij"):
            entries, block = block.matrix.convert("aij", PETSc.Mat()), dataclasses.replace(block)
            block.adopt(workspace.keep(entries))
        self._ksp = ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(block.matrix)
        ksp.setType(PETSc.KSP.Type.CG)
        if workspace.given("ksp_type") in (None, "cg"):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=0, max_it=5000)
        precondition(ksp, block, factorise or is_sheet(block))
        ksp.setMonitor(self._report)
        self.own_rtol, _, _, most = ksp.getTolerances()
        self._most, self._solve = (
            most if is_patient else None,
            workspace.applying(ksp.solve, size, size),
        )
        pc = workspace.keep(ksp.getPC())
        self._precondition = workspace.applying(pc.apply, size, size)
        self._is_exact = pc.getType() in ("cholesky", "lu", "redundant")

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual, with its size in the preconditioner's norm."""
        vector = b.copy()
        if self._nullspace is not None:
            self._nullspace.balance(vector)
        self._change = self._precondition(vector)
        square = total(self._comm, vector @ self._change)
        if -np.inf < square < 0:
            raise ConvergenceError(
                "The preconditioner is not positive definite. Check any petsc_options; or the "
                "problem is too ill-conditioned for double precision."
            )
        return Defect(vector, float(np.sqrt(square)))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers the latest residual by this factor."""
        if self._is_exact:
            change, self.iterations = self._change, self.iterations + (self.name == "cg")
        else:
            try:
                change = iterate(self._ksp, self._solve, residual, reduction, self._most)
            finally:
                self.iterations += self._ksp.getIterationNumber()
        if self._nullspace is not None:
            self._nullspace.remove(change)
        return change

    def _report(self, ksp: PETSc.KSP, number: int, residual: float) -> None:
        if self.watcher is not None:
            self.watcher(self.iterations + number, residual, ksp.getTolerances()[0])


def is_sheet(block: Block) -> bool:
    """Whether it is a solid of thin walls, which factorises like a surface while cycles stall."""
    labelled = block.labelled
    if labelled.dim < 3 or block.coarser is None or block.space.dofmap.bs == 1:
        return False
    is_thin = labelled.num_cells <= _SHEET * total_count(labelled.comm, len(labelled.boundary))
    is_affordable = cholesky.pays_with_mumps(block.global_size, 3, cholesky.RESCUE)
    return is_thin and is_affordable and has_flat_cells(labelled)


def pinned(system: BlockSystem, name: str) -> Block:
    """A trial space whose norm has a spring on as many unknowns as its kernel has dimensions.

    The loads balance, so the springs carry no force and change nothing.
    """
    block, workspace = system.trials[name], system.workspace
    if name not in system.nullspaces:
        return block
    diagonal, matrix = system.diagonal(name), workspace.keep(block.matrix.copy())
    pins = system.nullspaces[name].pins(diagonal)
    rows = pins + offset(workspace.comm, block.size)
    for row, spring in zip(rows, diagonal[pins], strict=True):
        matrix.setValue(row, row, spring, addv=True)
    matrix.assemble()
    springs = workspace.sparse(block.size, block.size, [(rows, rows, diagonal[pins])])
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
