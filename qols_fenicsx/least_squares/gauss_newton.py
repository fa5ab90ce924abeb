"""Damped Gauss-Newton, for residuals that are not affine in the unknowns."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from qols_fenicsx.engine.engine import Fields, NotFiniteError
from qols_fenicsx.engine.record import Result
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.least_squares.residuals import Residuals
from qols_fenicsx.least_squares.terms import DualResidual, Terms, TraceResidual, mapped
from qols_fenicsx.parallel import anywhere, from_first, total

_MOST_STEPS, _MOST_HALVINGS = 50, 20
# The last step changes the residuals by this share of their norm. A smaller gain, which is its
# square, could not be told from the error of the linear solve.
_SHARE = 1e-4
# Or, as where the residuals vanish, it changes the unknowns by this share of their size. That is
# above the noise of a linear solve, and one more step of Newton's would square it.
_NOISE = 1e-9
# Armijo's rule: a step must gain this share of what its slope promises.
_ARMIJO = 0.1
_ADVICE = (
    "Give the functions of `unknown` values nearer to the solution, such as those for a weaker "
    "load; or start from a finer mesh. The problem may also have no solution."
)


class Tangent:
    """A functional with its residuals linearised at a point, which can be moved.

    Attributes:
        point: The point. At first it has the values of the unknowns.
        terms: The linearised functional. At the point, it has the true residuals.
    """

    def __init__(self, terms: Terms):
        self._unknowns = {name: unknown.function for name, unknown in terms.unknowns.items()}
        self.point = {name: function.copy() for name, function in self._unknowns.items()}
        self._at_point = {u: self.point[name] for name, u in self._unknowns.items()}
        squares = {
            name: replace(square, residual=mapped(self._linearised, square.residual))
            for name, square in terms.squares.items()
        }
        duals = {name: self._dual(residual) for name, residual in terms.duals.items()}
        self.terms = replace(terms, squares=squares, duals=duals)

    def move(self, fields: Fields) -> None:
        """Go to these fields, which may have another degree."""
        for name, function in self.point.items():
            if name in fields and fields[name].ufl_element() == function.ufl_element():
                function.x.array[:] = fields[name].x.array
            elif name in fields:
                function.interpolate(fields[name])
            function.x.scatter_forward()

    def _dual(self, residual: DualResidual | TraceResidual) -> DualResidual | TraceResidual:
        if isinstance(residual, TraceResidual):
            return replace(residual, field=residual.field.map(self._linearised))
        return replace(residual, form=lambda v: self._linearised(residual.form(v)))

    def _linearised(self, residual: Any) -> Any:
        """r(w) + r'(w) (u - w), for an expression or a form."""
        result = value = ufl.replace(residual, self._at_point)
        for u, w in self._at_point.items():
            if w in ufl.algorithms.extract_coefficients(value):
                direction = ufl.Coefficient(u.function_space)
                slope = expand_derivatives(ufl.derivative(value, w, direction))
                result += ufl.replace(slope, {direction: u - w})
        return result


def gauss_newton(
    tangent: Tangent, step: Callable[[Fields], tuple[Result, Residuals]], fraction: float | None
) -> Result:
    """The minimiser of a functional.

    Args:
        tangent: The functional, linearised at the start.
        step: Minimises the tangent anew, from a guess. Gives that, and the tangent's residuals.
        fraction: The share of the estimator that the algebraic error may be.
    """
    start, iterations, comm = time.perf_counter(), 0, tangent.terms.hierarchy.labelled.comm
    sizes = []
    for number in range(_MOST_STEPS):
        try:
            linear, residuals = step(tangent.point)
        except (ConvergenceError, NotFiniteError) as error:
            raise ConvergenceError(
                f"Gauss-Newton failed in step {number + 1}, where the residuals are not finite or "
                f"their derivative is singular. {_ADVICE} The linear solve said: {error}"
            ) from error
        iterations, system = iterations + linear.level.iterations, residuals.system
        x = residuals.start(tangent.point)
        change = residuals.start(linear.fields) - x
        norm, b = _norm(tangent, residuals, x)
        # The gain that the tangent promises: the change times minus half the gradient.
        lifts = system.product(system.fields, system.trials)(change[system.lifts.stop :])
        gain = total(comm, x[system.lifts] @ lifts[system.lifts] - change @ b)
        if number == 0 and norm > 0 and not anywhere(comm, (x + change)[system.lifts.stop :] != 0):
            raise ConvergenceError(
                f"Gauss-Newton cannot leave zero, where the functional is stationary. {_ADVICE}"
            )
        # Rounding errors are in proportion to sizes. The first size counts if the solution is zero.
        sizes.append(system.round_off(x))
        is_noise = system.round_off(change) <= _NOISE * max(sizes[-1], _NOISE * sizes[0])
        if is_noise or np.sqrt(abs(gain)) <= max(fraction or 0, _SHARE) * norm:
            tangent.move(linear.fields)
            result, seconds = residuals.result(x + change), time.perf_counter() - start
            level = replace(linear.level, estimator=result.level.estimator, iterations=iterations)
            return result._replace(level=replace(level, seconds=from_first(comm, seconds)))
        for damping in 0.5 ** np.arange(_MOST_HALVINGS):
            reached = _norm(tangent, residuals, x + damping * change)[0]
            if reached**2 <= norm**2 - 2 * _ARMIJO * damping * abs(gain):
                break
        else:
            break
    raise ConvergenceError(
        f"Gauss-Newton did not converge: after {number + 1} steps the residuals have the norm "
        f"{norm:.2e}, and the next would change them by {np.sqrt(abs(gain)):.1e}. {_ADVICE}"
    )


def _norm(tangent: Tangent, residuals: Residuals, x: np.ndarray) -> tuple[float, np.ndarray]:
    """Move the point to `x`, and give the true residuals' norm and the right-hand side there."""
    tangent.move(residuals.fields(x))
    try:
        b = residuals.lifted(x)
        return residuals.minimised(x, b), b
    except NotFiniteError:
        return np.inf, x
