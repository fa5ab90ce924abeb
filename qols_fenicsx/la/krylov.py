"""The iterative solvers: MINRES on the saddle point, and CG on its Schur complement."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import block_preconditioner
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.elimination import Elimination, is_exact
from qols_fenicsx.la.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.parallel import total

_MOST_ITERATIONS = 5000
# An impatient solve gives up when a digit takes more iterations than this.
_ITERATIONS_PER_DIGIT = 60


class Krylov:
    """A Krylov method, under a positive definite preconditioner, on what elimination leaves.

    MINRES eliminates the test spaces that have an exact inverse. CG eliminates all, and a
    preconditioner may then stand for an inverse.

    Attributes:
        is_patient: Whether a slow iteration goes on.
        positions: Where the unknowns that are left lie in a vector of the whole system.
    """

    watcher: Callable[[int, float, float], None] | None = None

    def __init__(self, system: SaddlePoint, name: str, is_patient: bool = True):
        self.name, self.iterations, self.is_patient = name, 0, is_patient
        self._system, workspace = system, system.workspace
        gone = [row for row in system.tests if name == "cg" or is_exact(system, row)]
        tests = [row for row in system.tests if row not in gone]
        kept = [*tests, *system.trials]
        self._eliminate = Elimination(system, gone)
        self._layout = system.layout(kept)
        self.positions, self._gone = (_positions(system, n) for n in (kept, self._eliminate.names))
        self._lifts = self._layout[next(iter(system.trials))].start
        self._inner = system.product(kept, kept)
        if gone:
            self._upper = system.product(self._eliminate.names, kept)
            self._lower = system.product(kept, self._eliminate.names)

        size, norm = len(self.positions), block_preconditioner.of_all(system, tests)
        operator = workspace.keep(
            PETSc.Mat().createPython([(size, None)] * 2, self, comm=workspace.comm)
        )
        self._ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        self._ksp.setOptionsPrefix(workspace.prefix)
        self._ksp.setOperators(operator, norm.matrix)
        self._ksp.setType(name)
        self._ksp.setTolerances(rtol=0, max_it=_MOST_ITERATIONS)
        if name == "cg":
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        norm.precondition(self._ksp)
        self._ksp.setMonitor(self._report)
        self.own_rtol, _, _, self._most = self._ksp.getTolerances()
        self._solve = workspace.applying(self._ksp.solve, size, size)
        self.precondition = workspace.applying(workspace.keep(self._ksp.getPC()).apply, size, size)
        self._has_gone = bool(gone)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product with the operator, as PETSc calls it."""
        values = self._removed(x.array_r.copy())
        product = self._inner(values)
        if self._has_gone:
            product -= self._lower(self._eliminate(self._upper(values)))
        y.array[:] = self._balanced(product)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual of `x`, whose eliminated part is set here, for the right-hand side there."""
        vector = b[self.positions]
        if self._has_gone:
            x[self._gone] = lifts = self._eliminate(b[self._gone])
            self._eliminate.check()
            vector -= self._lower(lifts)
        if len(self._layout) > len(self._system.trials):
            lifts = x[self.positions]
            lifts[self._lifts :] = 0
            vector -= self._inner(lifts)
        vector = self._balanced(vector)
        square = total(self._system.workspace.comm, vector @ self.precondition(vector))
        if -np.inf < square < 0:
            raise ConvergenceError(
                "The preconditioner is not positive definite. Check that each norm is a norm on "
                'its space, and any petsc_options; or try solver="direct".'
            )
        whole = np.zeros(len(x))
        whole[self.positions] = vector
        return Defect(whole, float(np.sqrt(square)))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers a residual by this factor."""
        kept = residual._replace(vector=residual.vector[self.positions])
        try:
            most = self._most if self.is_patient else None
            change = iterate(self._ksp, self._solve, kept, reduction, most)
        finally:
            self.iterations += self._ksp.getIterationNumber()
        whole = np.zeros(len(residual.vector))
        whole[self.positions] = self._removed(change)
        return whole

    def _report(self, ksp: PETSc.KSP, number: int, residual: float) -> None:
        if self.watcher is not None:
            self.watcher(self.iterations + number, residual, ksp.getTolerances()[0])

    def _removed(self, values: np.ndarray) -> np.ndarray:
        for name, nullspace in self._system.nullspaces.items():
            nullspace.remove(values[self._layout[name]])
        return values

    def _balanced(self, loads: np.ndarray) -> np.ndarray:
        for name, nullspace in self._system.nullspaces.items():
            nullspace.balance(loads[self._layout[name]])
        return loads


def iterate(
    ksp: PETSc.KSP, solve: Callable, residual: Defect, reduction: float, most: int | None
) -> np.ndarray:
    """The change that lowers a residual by a factor, in at most so many iterations.

    Without a limit, the solver gives up as soon as it is slow.
    """
    budget = int(_ITERATIONS_PER_DIGIT * (1 - np.log10(reduction)))
    ksp.setTolerances(rtol=reduction, max_it=budget if most is None else most)
    # PETSc's methods have absolute thresholds, so they get a residual of norm one.
    change = residual.size * solve(residual.vector / residual.size)
    if (reason := ksp.getConvergedReason()) < 0:
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
        raise ConvergenceError(
            f"{ksp.getType().upper()} did not converge ({names[reason]}): after "
            f"{ksp.getIterationNumber()} iterations the relative residual is "
            f"{ksp.getResidualNorm():.1e}, and {reduction:.1e} was asked. Try "
            'solver="direct", or raise "ksp_max_it" in petsc_options.'
        )
    return change


def _positions(system: SaddlePoint, names: list[str]) -> np.ndarray:
    return np.r_[tuple(system.slices[name] for name in names)] if names else np.empty(0, int)
