"""The iterative solvers: MINRES on the saddle point, and CG on its Schur complement."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.solvers import composition
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.solvers.splits import Part, schur_complement
from qols_fenicsx.solvers.tolerance import Tolerance

_MOST_ITERATIONS = 5000
# A true residual this small is accepted where round-off keeps it above the tolerance.
_ROUND_OFF = 1e-6
# An impatient solve gives up when a digit takes more iterations than this.
_ITERATIONS_PER_DIGIT = 60
# A solve is checked by lowering its residual by this factor.
_CHECK = 100


class _Residual(NamedTuple):
    vector: np.ndarray
    size: float


class _Krylov:
    """A Krylov method under a positive definite preconditioner, checked by its true residual."""

    def __init__(self, workspace: Workspace, method: str, matrix: PETSc.Mat, norm: Part):
        self._comm = workspace.comm
        self._ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        self._ksp.setOptionsPrefix(workspace.prefix)
        self._ksp.setOperators(matrix, norm.matrix)
        self._ksp.setType(method)
        self._ksp.setTolerances(rtol=0, max_it=_MOST_ITERATIONS)
        if method == "cg":
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        norm.precondition(self._ksp)
        self._own_rtol = self._ksp.getTolerances()[0]
        self._matrix, self._pc = matrix, workspace.keep(self._ksp.getPC())
        size = matrix.getLocalSize()[0]
        self._r, self._x, self._z = (workspace.vector(np.zeros(size)) for _ in range(3))

    def solve(self, b: np.ndarray, x: np.ndarray, tolerance: Tolerance, patient: bool) -> int:
        """Improve `x` until it meets the tolerance, and return the number of iterations."""
        initial = self._norm(b)
        if initial == 0:
            x[:] = 0
            return 0
        least = (self._own_rtol or tolerance.rtol) * initial
        target = least if self._own_rtol else max(least, tolerance.residual)
        before = self._residual(b, x) if anywhere(self._comm, x != 0) else _Residual(b, initial)
        iterations, now = self._reach(target, b, x, before, initial, patient)
        if now.size <= least:
            return iterations
        digits = np.log10(before.size / now.size)
        settled = not tolerance.doubts(self._matrix.getSize()[0], iterations, digits)
        while not settled and min(target, now.size) > least:
            before, start = now, x.copy()
            target = max(least, min(target, now.size) / _CHECK)
            steps, now = self._reach(target, b, x, before, initial, patient)
            iterations += steps
            change = np.sqrt(abs(total(self._comm, (x - start) * (before.vector - now.vector))))
            settled = tolerance.accepts(change, before.size)
        return iterations

    def _reach(
        self,
        target: float,
        b: np.ndarray,
        x: np.ndarray,
        residual: _Residual,
        initial: float,
        patient: bool,
    ) -> tuple[int, _Residual]:
        """Iterate until the true residual is near the target. `initial` is the norm of `b`."""
        iterations = 0
        for _ in range(3):
            if (size := residual.size) <= (2 if iterations else 1) * target:
                return iterations, residual
            # PETSc's methods have absolute thresholds, so they get a residual of norm one.
            self._r.array[:] = residual.vector / size
            self._ksp.setTolerances(rtol=target / size)
            if not patient:
                digits = 1 + np.log10(size / target)
                self._ksp.setTolerances(max_it=int(_ITERATIONS_PER_DIGIT * digits))
            self._ksp.solve(self._r, self._x)
            iterations += self._ksp.getIterationNumber()
            x += size * self._x.array_r
            residual = self._residual(b, x)
            if (reason := self._ksp.getConvergedReason()) < 0:
                break
        if (
            reason > 0
            and target >= 1e-15 * initial
            and residual.size <= max(2 * target, _ROUND_OFF * initial)
        ):
            return iterations, residual
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
        cause = names[reason] if reason < 0 else "stagnation"
        raise ConvergenceError(
            f"{self._ksp.getType().upper()} did not converge ({cause}): after "
            f"{iterations} iterations the relative residual is {residual.size / initial:.1e}, and "
            f'{target / initial:.1e} was asked. Try solver="direct", or raise "ksp_max_it" in '
            "petsc_options."
        )

    def _residual(self, b: np.ndarray, x: np.ndarray) -> _Residual:
        self._x.array[:] = x
        self._matrix.mult(self._x, self._z)
        vector = b - self._z.array_r
        return _Residual(vector, self._norm(vector))

    def _norm(self, residual: np.ndarray) -> float:
        """The dual norm of a residual, as the preconditioner measures it."""
        self._r.array[:] = residual
        self._pc.apply(self._r, self._z)
        square = self._r.dot(self._z)
        if not 0 <= square < np.inf:
            raise ConvergenceError(
                "The preconditioner is not positive definite. Check that each norm is a norm on "
                'its space, and any petsc_options; or try solver="direct".'
            )
        return float(np.sqrt(square))


class _Eliminated:
    """A Krylov method on -C - Bᵀ K B, where K is the test blocks' preconditioner (paper, §2.3)."""

    def __init__(self, system: SaddlePoint, method: str):
        workspace, tests, trials = system.workspace, system.tests, system.trials
        self._split = split = system.slices[next(iter(trials))].start
        self._upper, self._lower = system.submatrix(tests, trials), system.submatrix(trials, tests)
        schur, self._riesz = schur_complement(
            workspace,
            composition.of_tests(system),
            self._upper,
            self._lower,
            system.submatrix(trials, trials),
        )
        self._krylov = _Krylov(workspace, method, schur, composition.of_trials(system))
        self._r, self._z = (workspace.vector(np.zeros(split)) for _ in range(2))
        self._u = workspace.vector(np.zeros(system.size - split))

    def solve(self, b: np.ndarray, x: np.ndarray, tolerance: Tolerance, patient: bool) -> int:
        """Improve the trial part of `x`, and set its test part to K(f - Bu)."""
        split = self._split
        self._r.array[:] = b[:split]
        self._riesz.solve(self._r, self._z)
        self._lower.mult(self._z, self._u)
        iterations = self._krylov.solve(b[split:] - self._u.array_r, x[split:], tolerance, patient)
        self._u.array[:] = x[split:]
        self._upper.mult(self._u, self._r)
        self._r.array[:] = b[:split] - self._r.array_r
        self._riesz.solve(self._r, self._z)
        x[:split] = self._z.array_r
        return iterations


type Iteration = _Krylov | _Eliminated


def minres(system: SaddlePoint) -> Iteration:
    """MINRES on the saddle point. Test unknowns that can be eliminated exactly are."""
    if system.tests and composition.factorises_tests(system):
        return _Eliminated(system, "minres")
    return _Krylov(system.workspace, "minres", system.matrix, composition.of_all(system))


def schur_cg(system: SaddlePoint) -> Iteration:
    """CG on the Schur complement, in which a preconditioner may stand for the inverse of M."""
    return _Eliminated(system, "cg") if system.tests else minres(system)
