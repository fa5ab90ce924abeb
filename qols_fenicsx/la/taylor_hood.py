"""The saddle point of a displacement or velocity with its pressure."""

import dataclasses
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.conjugate_gradients import pinned
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.field_splits import Preconditioned, side_by_side
from qols_fenicsx.la.krylov import iterate
from qols_fenicsx.la.ldlt import factorised
from qols_fenicsx.la.preconditioners import part
from qols_fenicsx.parallel import total

# This share of the pressures' Gram matrix makes the factorised matrix quasi-definite, so that it
# needs no pivoting. Defect correction takes it out again.
_SHIFT, _SHIFT_WITH_PIVOTING = 1e-9, 1e-13


class TaylorHood:
    """A factorisation, or MINRES under multigrid for u and the mass matrix for the pressure.

    Args:
        system: The system, whose block of u is positive definite.
        factorise: Whether to factorise it with pivoting, whatever its size.
        is_patient: Whether a slow iteration goes on.
    """

    watcher: Callable[[int, float, float], None] | None = None
    own_rtol = 0.0

    def __init__(self, system: BlockSystem, factorise: bool, is_patient: bool):
        self.name, self.iterations = "direct" if factorise else "minres", 0
        self._system, workspace, names = system, system.workspace, list(system.trials)
        block, gram, self._ksp = pinned(system, "u"), system.trials["pressure"].matrix, None
        if factorise or (cholesky.suits_saddle_point(block) and not workspace.is_tuned("")):
            compliance = workspace.keep(system.entries["pressure", "pressure"].copy())
            compliance.axpy(-(_SHIFT_WITH_PIVOTING if factorise else _SHIFT), gram)
            entries = system.entries | {
                ("u", "u"): block.matrix,
                ("pressure", "pressure"): compliance,
            }
            if not factorise:
                workspace.set_defaults(
                    workspace.prefix, cholesky.QUASI_DEFINITE | cholesky.ordering(block)
                )
            self._apply = factorised(
                dataclasses.replace(system, entries=entries), names, workspace.prefix
            )
            self._grams = [workspace.product(space.matrix) for space in system.trials.values()]
            return

        def incomplete(ksp: PETSc.KSP) -> None:
            workspace.set_defaults(
                ksp.getOptionsPrefix(), {"pc_type": "bjacobi", "sub_pc_type": "icc"}
            )
            ksp.setFromOptions()

        norm = side_by_side(
            workspace,
            workspace.prefix,
            {"u": part(block), "pressure": Preconditioned(gram, incomplete)},
        )
        entries = system.entries | {("u", "u"): block.matrix}
        self._ksp = ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(
            dataclasses.replace(system, entries=entries).submatrix(names, names), norm.matrix
        )
        ksp.setType(PETSc.KSP.Type.MINRES)
        ksp.setTolerances(rtol=0, max_it=5000)
        norm.precondition(ksp)
        self.own_rtol, _, _, most = ksp.getTolerances()
        self._most = most if is_patient else None
        self._solve = workspace.applying(ksp.solve, system.size, system.size)
        self._apply = workspace.applying(
            workspace.keep(ksp.getPC()).apply, system.size, system.size
        )

    @property
    def is_factorised(self) -> bool:
        """Whether a step is a solve with the factors, and so costs little."""
        return self._ksp is None

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual. Its size is in the preconditioner's norm, or that of its correction."""
        system, vector = self._system, b.copy()
        for name, nullspace in system.nullspaces.items():
            nullspace.balance(vector[system.slices[name]])
        self._change = self._without_kernel(self._apply(vector))
        if self._ksp is not None:
            squares = [vector @ self._change]
        else:
            parts = (self._change[own] for own in system.slices.values())
            squares = [v @ gram(v) for v, gram in zip(parts, self._grams, strict=True)]
        return Defect(vector, float(np.sqrt(abs(total(system.workspace.comm, squares)))))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers the latest residual by this factor."""
        if self._ksp is None:
            self.iterations += self.name != "direct"
            return self._change
        try:
            return self._without_kernel(
                iterate(self._ksp, self._solve, residual, reduction, self._most)
            )
        finally:
            self.iterations += self._ksp.getIterationNumber()

    def _without_kernel(self, change: np.ndarray) -> np.ndarray:
        for name, nullspace in self._system.nullspaces.items():
            nullspace.remove(change[self._system.slices[name]])
        return change
