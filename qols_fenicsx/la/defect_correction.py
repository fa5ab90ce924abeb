"""Correcting a solution until its algebraic error no longer matters."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from dolfinx.common import Timer

from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.la.tolerance import Progress, Tolerance
from qols_fenicsx.parallel import anywhere, total

# One step gains at most this much, since the matrix is only so close to the forms.
_LONGEST_STEP = 1e-12
_MOST_STEPS = 12


class Defect(NamedTuple):
    """A residual, and the algebraic error that a solver expects from it."""

    vector: np.ndarray
    size: float


class Linear(Protocol):
    """What the iterative and the direct solvers have in common.

    Attributes:
        name: The value of `solver` that it stands for.
        iterations: The iterations spent so far.
        own_rtol: The "ksp_rtol" among the user's options, or zero.
        watcher: Gets the number of each iteration, its relative residual and the one wanted.
    """

    name: str
    iterations: int
    own_rtol: float
    watcher: Callable[[int, float, float], None] | None

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual of `x`, given the right-hand side that is left at its trial part."""

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers the latest residual by this factor."""


class Equations(Protocol):
    """A functional that is minimised, or a weak form."""

    def right_hand_side(self, x: np.ndarray) -> np.ndarray:
        """The right-hand side that is left at the trial part of `x`."""

    def estimate(self, x: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """The estimator, and its L2 part on each cell."""


class DefectCorrection:
    """Defect correction around a linear solver."""

    def __init__(self, system: BlockSystem, linear: Linear):
        self.linear, self._system = linear, system
        self._product: Callable = system.product(system.fields, system.trials)

    def __call__(
        self, equations: Equations, x: np.ndarray, tolerance: Tolerance
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """Improve `x` in place. Returns the right-hand side there, and the estimate."""
        linear, system, comm = self.linear, self._system, self._system.workspace.comm
        initial = None
        if tolerance.is_relative and anywhere(comm, x != 0):
            initial = self._residual(equations.right_hand_side(0 * x), 0 * x).size
            if initial == 0:
                x[:] = 0  # Without loads that is the solution, which no guess would ever reach.
        system.without_kernel(x)
        b = equations.right_hand_side(x)
        now = self._residual(b, x)
        initial = now.size if initial is None else initial
        target = tolerance.first_target(initial)
        for number in range(_MOST_STEPS):
            before, spent, step = now, linear.iterations, 0 * x
            if before.size > 0:
                with Timer("qols iteration"):
                    step = linear.step(before, np.clip(target / before.size, _LONGEST_STEP, 0.1))
                self._check(total(comm, np.abs(step)))
                x += step
                # A product with the matrix is the cheaper way, and mostly one step is all.
                b = (
                    equations.right_hand_side(x)
                    if number
                    else b - self._product(step[system.lifts.stop :])
                )
                now = self._residual(b, x)
            with Timer("qols estimator"):
                estimator, squares = equations.estimate(x, b)
            self._check(estimator)
            change = np.sqrt(abs(total(comm, step @ (before.vector - now.vector))))
            progress = Progress(
                number,
                initial,
                before.size,
                now.size,
                change,
                linear.iterations - spent,
                estimator,
                system.round_off(x),
            )
            if (target := tolerance.next_target(progress)) == 0:
                return b, estimator, squares
            if progress.has_stalled and progress.is_usable:
                warnings.warn(
                    f"Round-off leaves an algebraic error of {now.size:.1e} in the estimator of "
                    f"{estimator:.1e}. Finer cells or a higher degree may not help.",
                    RuntimeWarning,
                    stacklevel=6,
                )
                return b, estimator, squares
            if progress.has_stalled:
                break
            if number == 0:
                now = self._residual(b := equations.right_hand_side(x), x)
        advice = 'Try solver="direct"' if linear.name != "direct" else "The system may be singular"
        raise ConvergenceError(
            f"The {linear.name} solver did not converge: it stalled at a residual of "
            f"{now.size:.1e}, from {initial:.1e}, and the estimator is {estimator:.1e}. "
            f"{advice}, or the problem is too ill-conditioned for double precision."
        )

    def _residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        with np.errstate(all="ignore"):
            residual = self.linear.residual(b, x)
        self._check(residual.size)
        return residual

    def _check(self, size: float) -> None:
        """Every test of convergence is a comparison, which a NaN or an infinity might pass."""
        if not np.isfinite(size):
            raise ConvergenceError(
                f"The {self.linear.name} solver gave numbers that are not finite. A factorisation "
                "has met a zero pivot or run out of memory, or the data overflow. Check any "
                "petsc_options, and that the problem has a unique solution."
            )
