"""When an adaptive run ends: at its target, or because going on is pointless."""

import math
from typing import NamedTuple

from qols_fenicsx.adaptivity.marking import Indicators
from qols_fenicsx.adaptivity.singular_peaks import PeakWatch
from qols_fenicsx.adaptivity.target import ErrorEstimate, Target
from qols_fenicsx.bounds.prager_synge import JUMPS, UNBALANCED
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import check_positive
from qols_fenicsx.results import Certificate
from qols_fenicsx.solution import Solution, assessing

# Without `max_dofs`, a run ends once it has this many trial and test unknowns.
DEFAULT_CAP = 1_000_000
# An error that is small but flawed gets so many times the unknowns, and so many, to lose its flaw.
_PATIENCE, _LEAST_PATIENCE = 4, 10_000
# An error counts as grown once it is this many times an earlier one.
_GROWN = 2.0
_DRIFT = (
    "adapt stopped above the tolerance: the goal drifts by more than its error bar, which does not "
    "shrink. A field does that at a point where it is singular, such as a corner, or a slight kink "
    "between curved cells. Level {} has the smallest bar and is returned, but cannot be trusted."
)


class Ending(NamedTuple):
    """What a run returns, and the warning that goes with it."""

    solution: Solution
    warning: str | None = None


class _Seen(NamedTuple):
    solution: Solution
    error: float


class Stopping:
    """The rules that end a run, and what they remember of its levels."""

    def __init__(self, target: Target, max_dofs: float | None):
        if target.tol is None and target.accuracy is None and max_dofs is None:
            raise ValueError("adapt needs accuracy, tol or max_dofs, to know when to stop.")
        if max_dofs is not None and max_dofs != math.inf:
            check_positive("max_dofs", max_dofs)
        self._target, self._max_dofs = target, max_dofs
        self._errors: list[tuple[int, float]] = []
        self._flawed_since = math.inf
        goal = target.goal
        self._peaks = PeakWatch(goal.sense) if goal and goal.sense else None
        # The level with the least error, and the latest one that was no setback.
        self._best: _Seen | None = None
        self._calm: _Seen | None = None

    def room(self, solution: Solution) -> float:
        """How many times the unknowns would reach `max_dofs`."""
        return (self._max_dofs or math.inf) / solution.dofs

    def __call__(
        self, solution: Solution, estimate: ErrorEstimate, indicators: Indicators
    ) -> Ending | None:
        """The end of the run, if this level is its last."""
        if estimate.is_small and estimate.flaw is None:
            return Ending(solution)
        goal = self._target.goal
        if goal and self._peaks and (warning := self._peaks(solution.measure(goal))):
            return Ending(solution, warning)
        seen = _Seen(solution, estimate.error if self._target.is_certified else solution.estimator)
        best = None if self._peaks else self._best
        if best is not None and _has_drifted(best.solution.history, solution.history):
            return Ending(best.solution, _DRIFT.format(best.solution.history[-1].level))
        if estimate.is_small:
            self._flawed_since = min(self._flawed_since, solution.dofs)
        reason, is_full = self._obstacle(solution, estimate, indicators), self.room(solution) <= 1
        if reason is None and not is_full:
            self._remember(seen, estimate.flaw is None)
            return None
        # At `max_dofs`, an estimator above `tol` speaks for itself.
        if reason is None and (
            estimate.flaw or (estimate.allowed >= 0 and estimate.size is not None)
        ):
            reason = "it reached max_dofs" + (f", and {estimate.flaw}." if estimate.flaw else ".")
        solution, setback = self._reviewed(seen)
        stop = reason and f"adapt stopped at {_standing(estimate)}: {reason}"
        return Ending(solution, " ".join(filter(None, [stop, setback])) or None)

    def _remember(self, seen: _Seen, is_trusted: bool) -> None:
        if is_trusted and (self._best is None or seen.error <= self._best.error):
            self._best = seen
        if not self._errors or seen.error <= _GROWN * self._errors[-1][1]:
            self._calm = seen
        self._errors.append((seen.solution.dofs, seen.error))

    def _obstacle(
        self, solution: Solution, estimate: ErrorEstimate, indicators: Indicators
    ) -> str | None:
        """Why refining further is pointless or unsafe, if it is."""
        dofs, stuck, free = solution.dofs, indicators.stuck, indicators.free
        if estimate.flaw == UNBALANCED:
            return f"{estimate.flaw}."
        if estimate.is_permanent and estimate.allowed >= 0:
            also = " A goal, such as a value at a point, can still converge."
            return f"{estimate.flaw}.{also if estimate.flaw == JUMPS else ''}"
        enough = estimate.allowed**2 if estimate.allowed >= 0 else math.inf
        if stuck > 0 and (free == 0 or stuck > max(enough, 4 * free)):
            return (
                "the error lies in cells at the resolution of floating point. Dirichlet data that "
                "jump do this, since the solution then has infinite energy. A strong singularity "
                "can be resolved further if it lies at the origin."
            )
        if estimate.is_small and dofs >= max(_PATIENCE * self._flawed_since, _LEAST_PATIENCE):
            return f"{estimate.flaw}, and refining did not change that."
        if self._max_dofs is not None:
            return None
        also = f" Also, {estimate.flaw}." if estimate.flaw else ""
        if self._target.goal is not None and estimate.error > (estimate.size or 0):
            also += " The goal may be zero, which needs tol and not accuracy."
        if dofs + solution.test_dofs >= DEFAULT_CAP:
            return (
                f"it reached the default cap of {DEFAULT_CAP:,} trial and test unknowns. "
                f"Set max_dofs to go further.{also}"
            )
        error = estimate.error if self._target.is_certified else solution.estimator
        earlier = [error for size, error in self._errors if 30 * size <= dofs]
        is_stalled = earlier and error > 0.9 * max(earlier[-1], self._errors[-1][1])
        if dofs > 100_000 and is_stalled:
            return (
                "thirty times the unknowns did not lower it. The data may admit no solution of "
                f"finite energy, or round-off may have been reached. Set max_dofs to go on.{also}"
            )
        return None

    def _reviewed(self, last: _Seen) -> tuple[Solution, str | None]:
        """The solution to return, and what to say if the error has grown.

        A small error on a coarse mesh may only mean that the mesh missed the data. So levels are
        compared by their bounds, which sample the data densely.
        """
        solution = last.solution
        earlier = [s for s in (self._calm, self._best) if s and _GROWN * s.error < last.error]
        if not earlier or last.error == math.inf:
            return solution, None
        name = "error" if self._target.is_certified else "estimator"
        grown = f"The {name} grew from {earlier[-1].error:.3e} to {last.error:.3e}"
        if (certificate := _bound(solution)) is None:
            return solution, f"{grown}: coarser meshes missed something, or round-off was reached."
        if certificate.relative < 1e-6:
            return solution, None
        for candidate, _ in earlier:
            other = _bound(candidate)
            if other and _GROWN * other.error < certificate.error:
                why, level = _cause(certificate, other), candidate.history[-1].level
                return candidate, f"{grown}: {why}. Level {level} is better, and is returned."
        return solution, f"{grown}: {_cause(certificate)}."


def _bound(solution: Solution) -> Certificate | None:
    with assessing(solution) as found:
        return found.bound


def _cause(*certificates: Certificate) -> str:
    """Why an error has grown. Beside a huge error, what quadrature misses may look negligible."""
    for certificate in certificates:
        if not certificate.resolved:
            return f"{certificate.reason}. A source that is not in L2 belongs in source_flux"
    return "coarser meshes missed a part of the data or of the solution"


def _has_drifted(best: list[Level], history: list[Level]) -> bool:
    """Whether three levels after the best one, a goal's bar is no smaller and lies apart."""
    old, new = best[-1], history[-1]
    if old.value is None or old.error is None or new.value is None or new.error is None:
        return False
    is_apart = abs(new.value - old.value) > new.error + old.error
    return is_apart and new.error >= old.error and len(history) >= len(best) + 3


def _standing(estimate: ErrorEstimate) -> str:
    standing = f"an {estimate.name} of {estimate.error:.3e}"
    if estimate.is_small:
        return f"{standing}, which meets the tolerance but cannot be trusted"
    return standing + (
        f", above the tolerance {estimate.allowed:.3e}" if estimate.allowed >= 0 else ""
    )
