"""One of PETSc's Krylov methods, as defect correction calls it."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.field_splits import Preconditioned
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import total

_MOST_ITERATIONS = 5000
# An impatient solve gives up when a digit takes more iterations than this.
_ITERATIONS_PER_DIGIT = 60


class Iteration:
    """CG or MINRES for an operator on a system's unknowns, under a positive definite norm.

    Attributes:
        is_patient: Whether a slow iteration goes on.
        layout: Where the spaces lie in the operator's vectors.
    """

    watcher: Callable[[int, float, float], None] | None = None

    def __init__(
        self,
        system: BlockSystem,
        name: str,
        operator: PETSc.Mat,
        norm: Preconditioned,
        is_patient: bool,
    ):
        self.name, self.iterations, self.is_patient = name, 0, is_patient
        self._system, self.layout, workspace = system, system.slices, system.workspace
        self._ksp = ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(operator, norm.matrix)
        ksp.setType(name)
        ksp.setTolerances(rtol=0, max_it=_MOST_ITERATIONS)
        if name == "cg" and workspace.given("ksp_type") in (None, "cg"):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        norm.precondition(ksp)
        ksp.setMonitor(self._report)
        self.own_rtol, _, _, self._most = ksp.getTolerances()
        size, self._pc = operator.getLocalSize()[0], workspace.keep(ksp.getPC())
        self._solve = workspace.applying(ksp.solve, size, size)
        self.precondition = workspace.applying(self._pc.apply, size, size)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual, with its size in the preconditioner's norm."""
        vector = self._system.balanced(b.copy(), self.layout)
        self._change = self.precondition(vector)
        if -np.inf < (square := total(self._system.workspace.comm, vector @ self._change)) < 0:
            raise ConvergenceError(
                "The preconditioner is not positive definite. Check that each norm is a norm on "
                'its space, and any petsc_options; or try solver="direct".'
            )
        return Defect(vector, float(np.sqrt(square)))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers the latest residual by this factor."""
        ksp, budget = self._ksp, int(_ITERATIONS_PER_DIGIT * (1 - np.log10(reduction)))
        ksp.setTolerances(rtol=reduction, max_it=self._most if self.is_patient else budget)
        # PETSc's methods have absolute thresholds, so they get a residual of norm one.
        change = residual.size * self._solve(residual.vector / residual.size)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise ConvergenceError(
                f"{ksp.getType().upper()} did not converge ({names[reason]}): after "
                f"{ksp.getIterationNumber()} iterations the relative residual is "
                f"{ksp.getResidualNorm():.1e}, and {reduction:.1e} was asked. Try "
                'solver="direct", or raise "ksp_max_it" in petsc_options.'
            )
        return self._system.without_kernel(change, self.layout)

    def _report(self, ksp: PETSc.KSP, number: int, residual: float) -> None:
        if self.watcher is not None:
            self.watcher(self.iterations + number, residual, ksp.getTolerances()[0])
