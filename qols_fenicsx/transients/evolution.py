"""The adaptive loop of a transient: one mesh for all times, and a tolerance for the time steps."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, cast

import numpy as np
import numpy.typing as npt

from qols_fenicsx.adaptivity.loop import advance, listed, solve_level
from qols_fenicsx.adaptivity.progress import Table
from qols_fenicsx.adaptivity.run import Run
from qols_fenicsx.adaptivity.target import Target
from qols_fenicsx.adaptivity.track import Track
from qols_fenicsx.assessment.assessment import Assessment
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.goals.goal import Goal, check_goal
from qols_fenicsx.problems.elliptic import in_time, without_time
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem, refresh, snapshot
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.results import Quantity, shape_of, shares
from qols_fenicsx.solution import assessed_solution, assessing
from qols_fenicsx.transients.course import Course, Instant
from qols_fenicsx.transients.integration import integrated

# The time steps may take the first share of the target. Beyond that, they aim at the second.
_MOST_SHARE, _AIM = 0.45, 0.25
_FIRST_TOLERANCE, _LEAST_TOLERANCE = 1e-3, 1e-9
_SLOW = (
    "evolve stopped above the tolerance: the error in time did not fall below {:.3e}. If the goal "
    "is zero at all times, it needs tol and not accuracy."
)


def evolve(
    problem: Problem,
    times: npt.ArrayLike,
    *,
    initial: Datum,
    goal: Goal | Sequence[Goal],
    accuracy: float | None = None,
    tol: float | None = None,
    max_dofs: float | None = None,
    degree: int | None = None,
    progress: bool = True,
) -> Course:
    """Follow an elliptic problem in time, with the further term `capacity` times ∂u/∂t.

    The mesh and the time steps are refined until the goal's bars are small enough at all the times.
    Those bars are estimates of the errors in space and in time together. Memory grows with the
    number of `times`, and not with that of the steps.

    Args:
        problem: The problem, without advection and without a negative reaction.
        times: The rising times at which the solution is wanted. It starts at time zero.
        initial: The value of u at time zero: a datum, a dict of data by material, or a `Solution`.
        goal: One of `qols.goals`, or a list of them.
        accuracy: The bars that will do, relative to the goal's largest value at those times.
        tol: An absolute error that will do.
        max_dofs: As in `adapt`.
        degree: The degree of u, at least 3. The two degrees below it give the bars.
        progress: Whether to print a line for each mesh.

    Raises:
        ConvergenceError: If the time steps shrink to nothing.
    """
    refresh(problem := in_time(problem, initial))
    times, goals = _checked(times), listed("goal", goal)
    if accuracy is None and tol is None:
        raise ValueError("evolve needs accuracy or tol, to know how short its steps must be.")
    for own in goals:
        check_goal(own)
    if degree is None:
        degree = min((problem.error_control().certified_degree or 2) + 1, 4)
    if (settings := Settings(degree, is_certified=True)).degree < 3:
        raise ValueError(
            f"evolve compares three degrees, so degree must be 3 or more, not {degree}."
        )
    tracks = [
        Track(Target(tol, accuracy, own), max_dofs, "graded", None, degree - 1) for own in goals
    ]
    table, comm = Table(), problem.domain.mesh.comm
    with closing(_Run(problem, settings, times, [track.target for track in tracks])) as run:
        while True:
            solve_level(run, tracks, table, progress, comm)
            if not advance(run, tracks, must_end=bool(run.warning)):
                break
    for warning in filter(None, [run.warning, *(t.ending and t.ending.warning for t in tracks)]):
        warnings.warn(
            warning.replace("adapt stopped", "evolve stopped"), RuntimeWarning, stacklevel=2
        )
    ending = tracks[0].ending if len(tracks) == 1 else None
    with assessing(solution := ending.solution if ending else tracks[0].solution) as found:
        course = cast(_Envelope, found).course
    course.history = solution.history
    return course


def _checked(times: Any) -> np.ndarray:
    found = np.atleast_1d(np.array(times, dtype=np.float64))
    is_list = found.ndim == 1 and len(found) and np.isfinite(found).all()
    if not is_list or found[0] < 0 or found[-1] == 0 or np.any(np.diff(found) <= 0):
        raise ValueError(f"times must be finite and rise from zero or later, not {times!r}.")
    return found


class _Envelope(Assessment):
    """A course as the rules of `adapt` see it: each goal's largest value, with its widest bar."""

    def __init__(self, course: Course, last: Instant):
        super().__init__(last.discrete, last.origin, last.fields, None)
        self.course = course

    def quantity(self, goal: Goal) -> Quantity:
        """That value and bar, with the indicators of all times."""
        found = self.course.measure(goal)
        top, shaped = (
            max(found, key=lambda q: abs(q.value)),
            max(found, key=lambda q: q.shape_error),
        )
        error = max(q.error for q in found)
        judged, squares = (
            next((q for q in found if not q.resolved), top),
            0 * cellwise_values(top.indicators),
        )
        for q in found:
            # The wider a bar, the more it has to say. An unresolved one counts as the widest.
            weight = (q.error / (error or 1)) ** 3 if q.resolved else 1
            squares += weight * (cellwise_values(q.indicators) / (q.error or 1)) ** 2
        return replace(
            top,
            error=error,
            indicators=shares(self.discrete.hierarchy.labelled, error or 1, squares),
            reason=judged.reason,
            resolved=judged.resolved,
            shape_error=shaped.shape_error,
            _shape=shape_of(shaped),
        )


class _Run(Run):
    """A run whose solves are transients.

    Attributes:
        course: The latest one.
        warning: Why the error in time cannot meet the target, once that is known.
    """

    def __init__(
        self, problem: Problem, settings: Settings, times: np.ndarray, targets: list[Target]
    ):
        super().__init__([(problem, settings)], [target.goal for target in targets])
        self._times, self._targets, self.warning = times, targets, ""
        self._tolerance = float(
            np.clip(targets[0].accuracy or 1, _LEAST_TOLERANCE, _FIRST_TOLERANCE)
        )

    def _solve(self, case: Any) -> None:
        discrete, is_done = DiscreteProblem(snapshot(case.problem), case.settings), False
        while not is_done:
            with integrated(discrete, self._times, self._tolerance) as (degrees, moments, work):
                instants = [Instant(degrees, case.origin, moment) for moment in moments]
                self.course = Course(
                    without_time(case.problem),
                    self._times,
                    instants,
                    cast(Goal, self._targets[0].goal),
                )
                is_done = self._has_settled(instants)
                estimate = instants[-1].certificate
        cells, dofs = (
            discrete.hierarchy.labelled.num_cells,
            instants[0].fields["u"].function_space.dofmap.index_map.size_global,
        )
        level = Level(len(case.histories[0]), cells, dofs, 0, estimate.error, work, 0, "cg")
        case.histories = [[*history, level] for history in case.histories]
        envelope, fields = _Envelope(self.course, instants[-1]), dict(instants[-1].fields)
        case.last = [
            assessed_solution(case.problem, envelope, fields, estimate.indicators, history)
            for history in case.histories
        ]

    def _has_settled(self, instants: list[Instant]) -> bool:
        """Lower the tolerance in time if it must be. Returns whether this mesh can do without."""
        share, matters = 0.0, False
        for target in self._targets:
            assert target.goal is not None
            found, slack = (
                self.course.measure(target.goal),
                max(i.slack[target.goal] for i in instants),
            )
            allowed = max(
                target.tol or 0, (target.accuracy or 0) * max(abs(q.value) for q in found)
            )
            if slack > _MOST_SHARE * allowed:
                share = max(share, slack / (allowed or 1e-300))
                matters |= max(q.error for q in found) < 3 * slack
                if self._tolerance <= _LEAST_TOLERANCE and slack > allowed:
                    self.warning = _SLOW.format(slack)
        if not share or self._tolerance <= _LEAST_TOLERANCE:
            return True
        self._tolerance = max(self._tolerance * max(_AIM / share, 0.01), _LEAST_TOLERANCE)
        return not matters
