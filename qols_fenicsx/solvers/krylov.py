"""The iterative solvers: MINRES on the saddle point, and CG on its Schur complement."""

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.solvers.blocks import Block
from qols_fenicsx.solvers.petsc import Workspace
from qols_fenicsx.solvers.preconditioners import block_diagonal, gram
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint

_MOST_ITERATIONS = 5000
# A true residual this small is accepted where round-off keeps it above the tolerance.
_ROUND_OFF = 1e-6
# An impatient solve gives up when a digit takes more iterations than this.
_ITERATIONS_PER_DIGIT = 60


class _Krylov:
    """A Krylov method under a block diagonal preconditioner, checked by its true residual."""

    def __init__(
        self, workspace: Workspace, method: str, matrix: PETSc.Mat, fields: dict[str, Block]
    ):
        self._ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        self._ksp.setOptionsPrefix(workspace.prefix)
        self._ksp.setOperators(matrix, gram(workspace, fields))
        self._ksp.setType(method)
        self._ksp.setTolerances(rtol=0, max_it=_MOST_ITERATIONS)
        if method == "cg":
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        block_diagonal(workspace, self._ksp, fields)
        self._own_rtol = self._ksp.getTolerances()[0]
        self._matrix, self._pc = matrix, workspace.keep(self._ksp.getPC())
        size = matrix.getLocalSize()[0]
        self._r, self._x, self._z = (workspace.vector(np.zeros(size)) for _ in range(3))

    def solve(self, b: np.ndarray, x: np.ndarray, rtol: float, atol: float, patient: bool) -> int:
        """Improve `x` until the residual is below `rtol` times that of zero, or below `atol`."""
        initial = self._norm(b)
        if initial == 0:
            x[:] = 0
            return 0
        target = self._own_rtol * initial or max(rtol * initial, atol)
        iterations, residual, size = 0, b, initial
        if self._ksp.comm.tompi4py().allreduce(bool(x.any())):
            residual = self._residual(b, x)
            size = self._norm(residual)
        for _ in range(3):
            if size <= (2 if iterations else 1) * target:
                return iterations
            # PETSc's methods have absolute thresholds, so they get a residual of norm one.
            self._r.array[:] = residual / size
            self._ksp.setTolerances(rtol=target / size)
            if not patient:
                digits = 1 + np.log10(size / target)
                self._ksp.setTolerances(max_it=int(_ITERATIONS_PER_DIGIT * digits))
            self._ksp.solve(self._r, self._x)
            iterations += self._ksp.getIterationNumber()
            x += size * self._x.array_r
            residual = self._residual(b, x)
            size = self._norm(residual)
            if (reason := self._ksp.getConvergedReason()) < 0:
                break
        if (
            reason > 0
            and target >= 1e-15 * initial
            and size <= max(2 * target, _ROUND_OFF * initial)
        ):
            return iterations
        names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
        cause = names[reason] if reason < 0 else "stagnation"
        raise ConvergenceError(
            f"{self._ksp.getType().upper()} did not converge ({cause}): after "
            f"{iterations} iterations the relative residual is {size / initial:.1e}, and "
            f'{target / initial:.1e} was asked. Try solver="direct", or raise "ksp_max_it" in '
            "petsc_options."
        )

    def _residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        self._x.array[:] = x
        self._matrix.mult(self._x, self._z)
        return b - self._z.array_r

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


class Minres(_Krylov):
    """MINRES on the whole saddle point."""

    def __init__(self, system: SaddlePoint):
        super().__init__(system.workspace, "minres", system.matrix, system.fields)


class SchurCG:
    """CG on C + Bᵀ K B, where the preconditioner K stands for the inverse of M (paper, §2.3)."""

    def __init__(self, system: SaddlePoint):
        workspace = system.workspace
        size = system.size
        self._split = split = system.slices[next(iter(system.trials))].start
        self._product = workspace.vector(np.zeros(size))
        self._r, self._z = (workspace.vector(np.zeros(split)) for _ in range(2))

        riesz = workspace.keep(PETSc.KSP().create(workspace.comm))
        riesz.setOptionsPrefix(workspace.prefix)
        riesz.setOperators(gram(workspace, system.tests))
        block_diagonal(workspace, riesz, system.tests)
        self._riesz = workspace.keep(riesz.getPC())

        self._columns = system.submatrix(system.fields, system.trials)
        self._transposed = system.submatrix(system.trials, system.tests)
        self._u = workspace.vector(np.zeros(size - split))
        sizes = [(size - split, None)] * 2
        schur = workspace.keep(PETSc.Mat().createPython(sizes, self, comm=workspace.comm))
        schur.setUp()
        self._cg = _Krylov(workspace, "cg", schur, system.trials)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product with the Schur complement, as PETSc calls it."""
        self._columns.mult(x, self._product)
        self._lift(self._product.array_r[: self._split])
        self._transposed.mult(self._z, y)
        y.array[:] -= self._product.array_r[self._split :]

    def solve(self, b: np.ndarray, x: np.ndarray, rtol: float, atol: float, patient: bool) -> int:
        """Improve the trial part of `x`, and set its test part to K(f - Bu)."""
        split = self._split
        self._lift(b[:split])
        self._transposed.mult(self._z, self._u)
        iterations = self._cg.solve(self._u.array_r - b[split:], x[split:], rtol, atol, patient)
        self._u.array[:] = x[split:]
        self._columns.mult(self._u, self._product)
        self._lift(b[:split] - self._product.array_r[:split])
        x[:split] = self._z.array_r
        return iterations

    def _lift(self, residual: np.ndarray) -> None:
        self._r.array[:] = residual
        self._riesz.apply(self._r, self._z)
