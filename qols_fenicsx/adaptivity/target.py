"""What a run is asked to reach, and how far a solution is from it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.bounds.prager_synge import JUMPS, ROUGH
from qols_fenicsx.engine.settings import check_positive
from qols_fenicsx.estimates.dual_weighted_residual import JOINT
from qols_fenicsx.estimates.quadrature_errors import UNSEEN, unseen
from qols_fenicsx.goals.goal import Goal, check_goal
from qols_fenicsx.results import (
    Certificate,
    Quantity,
    Rivals,
    ShapeDerivative,
    blended,
    noise_of,
    rivals_of,
    shape_of,
)
from qols_fenicsx.solution import Solution, assessing

# An estimator is confirmed by a bound of up to this many times the tolerance.
CONFIRMS = 2.0
# After so many levels, a mesh has followed what its estimator sees.
_ADAPTED = 3
# An estimated bar falls less evenly than a bound, and a near miss costs a whole level.
_AIM = 0.75
# The bar of a maximum is that of its worst rival, and the worst of many is far from the typical.
_AIM_AT_A_PEAK = 0.5


class ErrorEstimate(NamedTuple):
    """The error that steers a run.

    Attributes:
        name: What messages call it.
        error: Its size.
        asked: The size that would do, with the shape's error; negative if none was asked for.
        indicators: Where it lies.
        flaw: Why it cannot be trusted, if it cannot.
        size: What it is relative to, if that is known.
        order: The power of the energy error that it behaves like.
        shape_error: What the mesh's shape may add.
        shape: Where that comes from, if it was measured against a CAD model.
        aim: The share of the allowed size at which the next mesh aims.
        rivals: For a maximum or a minimum, the cells in which it may lie.
    """

    name: str
    error: float
    asked: float
    indicators: fem.Function
    flaw: str | None = None
    size: float | None = None
    order: int = 1
    shape_error: float = 0.0
    shape: ShapeDerivative | None = None
    aim: float = 1.0
    rivals: Rivals | None = None

    @property
    def allowed(self) -> float:
        """The size that would do: what a measured shape leaves, unless that is next to nothing."""
        leaves_room = self.shape is not None and self.shape_error < 0.9 * self.asked
        return self.asked - self.shape_error if leaves_room else self.asked

    @property
    def is_met(self) -> bool:
        """Whether the target is met on the true shape."""
        return self.error + self.shape_error <= self.asked

    @property
    def is_small(self) -> bool:
        """Whether it is as small as was asked."""
        return self.error <= self.allowed

    @property
    def is_permanent(self) -> bool:
        """Whether no mesh can remove the flaw."""
        return self.flaw in (JUMPS, JOINT)

    @property
    def wanted(self) -> float:
        """The share of the energy error that would do."""
        is_open = self.error > max(self.allowed, 0)
        return (self.aim * max(self.allowed, 0) / self.error) ** (1 / self.order) if is_open else 0

    def halvings(self, degree: int) -> np.ndarray | None:
        """How often the diameter of each rival's cell must be halved, at this degree."""
        if self.rivals is None or self.allowed <= 0:
            return None
        excess = np.maximum(self.rivals.errors / (_AIM_AT_A_PEAK * self.allowed), 1)
        # These are errors of one degree more.
        needed = np.log2(excess) / (degree + 2 - self.rivals.is_derivative)
        # A peak that is not resolved has no rate to go by.
        return np.minimum(needed, 1 if self.flaw else 2)


@dataclass(frozen=True)
class Target:
    """The keywords of `adapt` that say which error matters, and how small it must be."""

    tol: float | None
    accuracy: float | None
    goal: Goal | None

    def __post_init__(self) -> None:
        if self.tol is not None and self.tol != 0:
            check_positive("tol", self.tol)
        if self.accuracy is not None:
            check_positive("accuracy", self.accuracy, below=1)
        if self.goal is not None:
            check_goal(self.goal)

    @property
    def is_certified(self) -> bool:
        """Whether a certificate or a goal steers the run, and not the estimator."""
        return self.accuracy is not None or self.goal is not None

    def estimate(self, solution: Solution) -> ErrorEstimate:
        """The error of a solution, whose last level gets the figures that this finds."""
        history = solution.history
        if self.goal is not None:
            quantity = solution.measure(self.goal)
            history[-1] = replace(
                history[-1],
                value=quantity.value,
                error=quantity.error,
                shape_error=quantity.shape_error,
            )
            estimate = self._steering("error bar", quantity, abs(quantity.value))
            if abs(quantity.value) + quantity.error <= noise_of(quantity):
                # The goal is zero to round-off, which is as accurate as it can be.
                estimate = estimate._replace(asked=max(estimate.asked, 2 * noise_of(quantity)))
            # The shorter the step that is left, the better it can be foreseen.
            aim = max(_AIM, estimate.wanted)
            if rivals := rivals_of(quantity):
                # The rivals are refined by themselves, so the indicators answer for the best place.
                aim = _AIM_AT_A_PEAK * quantity.error / (rivals.best or 1)
                estimate = estimate._replace(rivals=rivals)
            return estimate._replace(order=2, aim=1.0 if quantity.guaranteed else aim)
        estimate = ErrorEstimate(
            "estimator", solution.estimator, self._allowed(0), solution.indicators
        )
        if self.accuracy is None and not estimate.is_small:
            return estimate
        with assessing(solution) as found:
            can_confirm = found.can_confirm
        if self.accuracy is None and not can_confirm:
            missed = unseen(solution.problem, solution.u)
            return estimate if missed is None else estimate._replace(indicators=missed, flaw=UNSEEN)
        certificate = solution.certify()
        history[-1] = replace(
            history[-1], bound=certificate.error, shape_error=certificate.shape_error
        )
        name = "error bound" if certificate.guaranteed else "error estimate"
        estimate = self._steering(name, certificate, certificate.norm)
        if self.accuracy is not None:
            return estimate
        # Rough data are no surprise to an estimator that has refined for them, and agrees.
        agrees = certificate.error <= CONFIRMS * solution.estimator
        if estimate.flaw == ROUGH and agrees and len(history) > _ADAPTED:
            estimate = estimate._replace(flaw=None)
        # The method gains only where its own residuals are, so these keep half of the say.
        size = certificate.error if certificate.error < math.inf else solution.estimator
        both = blended(size, certificate.indicators, solution.indicators)
        return estimate._replace(asked=CONFIRMS * estimate.asked, indicators=both)

    def _allowed(self, size: float) -> float:
        asked = [self.tol, self.accuracy and self.accuracy * size]
        return max((error for error in asked if error is not None), default=-1.0)

    def _steering(self, name: str, found: Certificate | Quantity, size: float) -> ErrorEstimate:
        flaw = None if found.resolved else found.reason
        estimate = ErrorEstimate(
            name, found.error, self._allowed(size), found.indicators, flaw, size
        )
        return estimate._replace(shape_error=found.shape_error, shape=shape_of(found))
