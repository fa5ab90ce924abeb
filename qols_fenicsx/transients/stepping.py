"""A nonlinear problem in time steps, by Alexander's L-stable implicit method of order three.

The lowest degree chooses the steps, and all three degrees take them side by side. The lowest also
takes each as two halves, which shows the error of all steps so far, and corrects the others.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qols_fenicsx.assessment.moments import Nodal
from qols_fenicsx.galerkin.newton import Newton
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import largest, summed
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.transients.schedule import Schedule, with_initial_heat

_GAMMA = 0.435866521508459
_NODES = np.array([_GAMMA, (1 + _GAMMA) / 2, 1])
_WEIGHTS = np.array(
    [-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA]
)
_ROWS = np.empty(0), np.array([(1 - _GAMMA) / 2]), _WEIGHTS[:2]
# The weights, less those of the method of order two that has the first two stages.
_ERROR = _WEIGHTS - np.array([_GAMMA, 1 - 2 * _GAMMA, 0]) / (1 - _GAMMA)
# A stage is solved to this share of a step's tolerance, in at most so many iterations.
_ITERATION, _MOST_ITERATIONS = 0.005, 15
# No step resolves the start of a transient. So the first ones pass whatever their error, if they
# are short, since diffusion then forgets that error.
_FORGIVEN = 2
# The tolerance of a first pass, which finds by how much u changes.
_ROUGH = 0.03
_SHORTEST = 1e-11
_STUCK = "The time steps shrink to nothing at t = {:.6g}. The solution may blow up there."


@dataclass(frozen=True)
class Path:
    """A solution on its way, with the solver of its degree and the fits of the `Schedule.cases`."""

    newton: Newton
    lifts: np.ndarray
    state: Nodal

    @classmethod
    def starting(
        cls,
        newton: Newton,
        problem: EllipticProblem,
        form: WeakForm,
        schedule: Schedule,
        u: np.ndarray,
    ) -> "Path":
        """The path from an initial state, whose Dirichlet values then jump to the problem's."""
        pencil, lifts = newton.pencil, []
        for case in schedule.cases:
            schedule.assign(case)
            lifts.append(pencil.lift(form))
        if form.dirichlet and form.law.mass is None:
            # A step would carry that jump too, but would lose heat if the capacity depends on u.
            schedule.assign(schedule.at(1e-12 * schedule.times[0]))
            u = with_initial_heat(
                problem, pencil, pencil.free(u) + pencil.lift(form), schedule.times[-1]
            )
        return cls(newton, np.array(lifts), Nodal(u, 0 * u))

    def step(
        self, schedule: Schedule, start: float, end: float, wanted: float
    ) -> tuple["Path", np.ndarray]:
        """The path one step on, and the embedded estimate of that step's error."""
        newton, h, (u, rate) = self.newton, end - start, self.state
        rates, shift = np.empty((0, len(u))), 1 / (_GAMMA * h)
        for node, row in zip(_NODES, _ROWS, strict=True):
            schedule.assign(factors := schedule.at(end - (1 - node) * h))
            newton.balance.forget(schedule.factors)
            base, lift = (
                u + h * row @ rates,
                self.lifts[0] + factors @ (self.lifts[1:] - self.lifts[0]),
            )
            guess = newton.pencil.free(base + rate / shift) + lift
            stage = newton.solve(guess, wanted, shift, base, _MOST_ITERATIONS)[0]
            rates = np.vstack([rates, rate := shift * (stage - base)])
        return replace(self, state=Nodal(stage, rate)), h * _ERROR @ rates


class Stepper:
    """Takes the paths of three degrees through the times of a schedule.

    Args:
        paths: Those paths.
        schedule: The times and factors.
        peaks: Ranges of u, as rows, over which a table may have a peak that no step must miss.
        report: Is told the time of each step.

    Attributes:
        steps: The number of steps.
        extremes: The least and the largest values so far, at the highest degree.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        schedule: Schedule,
        peaks: np.ndarray,
        report: Callable[[float], None],
    ):
        self._paths, self._schedule, self._peaks, self._report = paths, schedule, peaks, report
        self._pencil, self._scale, self.steps = paths[0].newton.pencil, 0.0, 0
        self._doubt = 0.0
        self.extremes = [np.full_like(paths[-1].state.u, sign * np.inf) for sign in (1, -1)]

    def solve(self, tolerance: float) -> Iterator[tuple[list[Nodal], Nodal, float]]:
        """At each time, the first three attributes of a `Moment`."""
        lowest = self._paths[0]
        for _ in self._walk([lowest], _ROUGH):
            pass
        self.steps, self._doubt = 0, 0.0
        for *paths, halved in self._walk([*self._paths, lowest], tolerance):
            pairs = zip(halved.state, paths[0].state, strict=True)
            changes = [self._pencil.space.function(a - b) for a, b in pairs]
            found = []
            for path in paths:
                more = map(path.newton.pencil.space.unknowns, changes)
                found.append(Nodal(*(a + b for a, b in zip(path.state, more, strict=True))))
            yield found, paths[-1].state, self._doubt

    def _walk(self, paths: list[Path], tolerance: float) -> Iterator[list[Path]]:
        """The paths at each output. Between two stops, a step is their span over a power of two."""
        schedule, start, length, age = self._schedule, 0.0, 0.0, 0
        for stop in self._stops():
            span, done = stop - start, 0.0
            short = 2.0 ** np.floor(np.log2(np.sqrt(tolerance)))
            if np.isclose(schedule.jumps, start, rtol=1e-9, atol=0).any():
                length, age = short * span, 0
            share = min(2.0 ** np.floor(np.log2(1.2 * length / span)), 1)
            while done < 1:
                ends = start + done * span, stop - (1 - done - share) * span
                try:
                    moved, error = self._tried(
                        paths, *ends, tolerance, age < _FORGIVEN and share <= short
                    )
                except (ConvergenceError, ValueError) as failure:
                    moved, error = None, np.inf
                    if share * span < _SHORTEST * stop and isinstance(failure, ValueError):
                        raise
                if moved is None:
                    if share * span < _SHORTEST * stop:
                        raise ConvergenceError(_STUCK.format(ends[0]))
                    share /= 2 if error < 16 else 4
                    continue
                paths, done, self.steps = moved, done + share, self.steps + 1
                age = age + 1 if self._scale else 0
                self._report(ends[1])
                if len(paths) > 1 and (age > _FORGIVEN or done == 1):
                    low, high = self.extremes
                    self.extremes = [
                        np.minimum(low, paths[2].state.u),
                        np.maximum(high, paths[2].state.u),
                    ]
                # The error grows eightfold with the step, but a transient also calms down.
                if (may_grow := error < 0.2) and done % (2 * share) == 0 and done < 1:
                    share *= 2
                length = share * span * (2 if may_grow and done == 1 else 1)
            start = stop
            if stop in schedule.times:
                yield paths

    def _stops(self) -> np.ndarray:
        """The outputs, and the breaks of the profiles that are not as good as one of those."""
        times, profiles = self._schedule.times, self._schedule.profiles
        breaks = np.unique(np.concatenate([[0], *(profile.breaks for profile in profiles)]))
        breaks = breaks[1:][np.diff(breaks) > 1e-10 * np.abs(breaks[1:])]
        breaks = breaks[(breaks > 1e-15 * times[-1]) & (breaks < times[-1])]
        is_own = [not np.isclose(times, time, rtol=1e-10, atol=0).any() for time in breaks]
        return np.union1d(times, breaks[np.array(is_own, dtype=bool)])

    def _tried(
        self, paths: list[Path], start: float, end: float, tolerance: float, is_forgiven: bool
    ) -> tuple[list[Path] | None, float]:
        """The paths one step on, or None if it fails; and its error over the tolerance."""
        schedule, pencil, h = self._schedule, self._pencil, end - start
        if (missed := self._missed_loads(start, end) / tolerance) > 1:
            return None, missed
        wanted = _ITERATION * tolerance * self._scale
        first, estimate = paths[0].step(schedule, start, end, wanted)
        # One more solve damps the stiff modes in that estimate, as the method itself does.
        shift = pencil.nearest(1 / (_GAMMA * h))
        damped = pencil.solve(shift * pencil.mass(estimate), shift, 1e-2)
        before, after = paths[0].state.u, first.state.u
        scale = max(self._scale, self._size(after - self._paths[0].state.u))
        noise = 1e-11 * self._size(after)
        error: float = max(self._size(damped) / (tolerance * scale + noise or 1), missed)
        low, high = (sign * largest(pencil.comm, sign * np.r_[before, after]) for sign in (-1, 1))
        widths = np.diff(self._peaks[(self._peaks[:, 0] < high) & (self._peaks[:, 1] > low)])
        narrowest = float(np.min(widths, initial=np.inf))
        error = max(error, (2 * self._size(after - before) / narrowest) ** 3)
        if error > 1 and not is_forgiven:
            return None, error
        self._scale = scale if scale > noise else 0
        moved = [first, *(path.step(schedule, start, end, wanted)[0] for path in paths[1:3])]
        # The halves are solved more tightly, so that they show the error of the iteration too.
        for path in paths[3:]:
            half = path.step(schedule, start, start + h / 2, wanted / 10)[0]
            moved.append(half.step(schedule, start + h / 2, end, wanted / 10)[0])
        # At the kinks of a peak, the errors of two step lengths can agree by chance.
        self._doubt += self._size(damped) if len(widths) else 0
        return moved, error

    def _missed_loads(self, start: float, end: float) -> float:
        """By what share of its size the stages miss the mean of a profile."""
        times, missed = end - (1 - _NODES) * (end - start), 0.0
        for profile in self._schedule.profiles:
            seen = _WEIGHTS @ [profile(time) for time in times]
            # A kink or a jump is missed by any step, but a short one loses little heat by it.
            brevity = min(1e3 * (end - start) / end, 1)
            share = float(abs(seen - profile.mean(start, end))) / (profile.size or 1)
            missed = max(missed, brevity * share)
        return missed

    def _size(self, vector: np.ndarray) -> float:
        """The root mean square of a vector's nodal values."""
        square, count = summed(self._pencil.comm, [vector @ vector, len(vector)])
        return float(np.sqrt(square / count))
