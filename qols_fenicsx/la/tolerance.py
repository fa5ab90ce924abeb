"""How far a linear solve goes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A full solve lowers the residual by this factor, and to this share of the estimator. An error a
# thousand times its residual is then still a hundredth of the estimator.
_RTOL = 1e-8
_SHARE = 1e-5
# A first step of at most this many iterations needs to reach only a thousandth of the estimator.
_QUICK = 50
# A relative residual this small is accepted where round-off keeps it above `rtol`.
_ROUND_OFF = 1e-6
# Corrections that stall within this factor of the solution's own rounding error have ended.
_NOISE = 1e4
# A solve is checked by lowering its residual by this factor.
_CHECK = 100
# Up to this many unknowns, checking a solve costs next to nothing.
_CHEAP = 10_000
# Above this amplification, the next mesh may well have a larger one.
_TRUSTED = 10
# When a digit takes more iterations than this, the preconditioner is a poor guide to the error.
_WELL_CONDITIONED = 10


class Progress(NamedTuple):
    """One step of a solve. Sizes are in the norm of the estimator.

    Attributes:
        number: How many steps came before.
        initial: The residual of zero.
        before: The residual before the step.
        residual: The residual after it.
        change: The size of the step.
        iterations: The iterations that it took.
        estimator: The estimator after it.
        round_off: The rounding error of the solution.
    """

    number: int
    initial: float
    before: float
    residual: float
    change: float
    iterations: int
    estimator: float
    round_off: float

    @property
    def has_stalled(self) -> bool:
        """Whether a step from an accurate residual gained too little."""
        return self.number > 0 and not self.residual < self.before / 3

    @property
    def is_at_round_off(self) -> bool:
        """Whether nothing is left but the noise of floating point."""
        if self.has_stalled:
            noise = max(_NOISE * self.round_off, 0.01 * self.estimator)
            return max(self.change, self.residual) <= noise
        return (self.number > 0 and self.residual <= self.round_off) or self.before == 0

    @property
    def is_usable(self) -> bool:
        """Whether a solve that stalled is still well within the discretisation error."""
        return max(self.change, self.residual) <= min(self.estimator / 4, 1e-3 * self.initial)


class Tolerance:
    """Go on until the residual is small beside both the data and the estimator.

    The first alone says little under a high contrast, gravity or a large offset.
    """

    is_relative = True

    def __init__(self, rtol: float = _RTOL):
        self._rtol = rtol

    def first_target(self, initial: float) -> float:
        """The residual that the first step aims at."""
        return self._rtol * initial

    def next_target(self, step: Progress) -> float:
        """The residual that the next step aims at, or zero if none is needed."""
        # A first step that was quick shows that the residual is near the error.
        is_quick = step.number == 0 and 0 < step.iterations <= _QUICK
        wanted = min(self._rtol * step.initial, _SHARE * step.estimator)
        if is_quick and step.residual <= min(2 * self._rtol * step.initial, 1e-3 * step.estimator):
            return 0
        if step.residual <= 2 * wanted or step.is_at_round_off:
            return 0
        # Rounding errors are rough, and a smooth error of their size can hide in a residual. So a
        # step that comes near them, and may be the last, aims well below them.
        return wanted if wanted > 10 * step.round_off else step.round_off / _CHECK


class Relative(Tolerance):
    """Go on until the residual has fallen by the user's `rtol`."""

    def next_target(self, step: Progress) -> float:
        """The residual that the next step aims at, or zero if none is needed."""
        wanted = self._rtol * step.initial
        is_near = self._rtol >= 1e-15 and step.residual <= _ROUND_OFF * step.initial
        return 0 if step.residual <= 2 * wanted or (step.has_stalled and is_near) else wanted


@dataclass
class Amplification:
    """The largest ratio of error to residual that a run has seen, or zero before a check."""

    ratio: float = 0


class Inexact(Tolerance):
    """Go on until the algebraic error is a given share of the estimator.

    Iterations see the residual, not the error. With strong advection, say, the second can be fifty
    times the first. So doubtful solves are checked by iterating on, and later ones use the ratio
    that this shows. If no estimator is `expected`, it is taken to be the `usual` share of the data.
    """

    is_relative = False

    def __init__(
        self, share: float, expected: float, unknowns: int, seen: Amplification, usual: float = 0.01
    ):
        self._usual = usual
        self._share, self._expected, self._unknowns, self._seen = share, expected, unknowns, seen

    def first_target(self, initial: float) -> float:
        """The residual that the first step aims at."""
        return self._residual_for(self._expected or self._usual * initial)

    def next_target(self, step: Progress) -> float:
        """The residual that the next step aims at, or zero if none is needed."""
        if step.is_at_round_off or step.residual == 0:
            return 0
        if step.number == 0:
            is_slow = step.iterations > _WELL_CONDITIONED * np.log10(step.before / step.residual)
            is_known = 0 < self._seen.ratio <= _TRUSTED and self._unknowns > _CHEAP
            is_settled = is_known and not is_slow
        else:
            self._seen.ratio = max(self._seen.ratio, step.change / step.before)
            is_settled = step.change <= 2 * self._share * step.estimator
        wanted = self._residual_for(step.estimator)
        if is_settled and step.residual <= 2 * wanted:
            return 0
        return max(wanted if is_settled else min(wanted, step.residual / _CHECK), step.round_off)

    def _residual_for(self, estimator: float) -> float:
        return self._share * estimator / max(self._seen.ratio, 1)
