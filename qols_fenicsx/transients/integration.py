"""A transient on one mesh, at three degrees."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np

from qols_fenicsx.assessment.moments import Degrees, Moment, Nodal
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.status_line import Status
from qols_fenicsx.galerkin.newton import Newton
from qols_fenicsx.galerkin.pencil import Pencil
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.linearisation import linearised
from qols_fenicsx.spaces.lagrange import LagrangeSpace
from qols_fenicsx.transients.krylov import Projection
from qols_fenicsx.transients.schedule import Schedule, initial_state, interpolated
from qols_fenicsx.transients.stepping import Path, Stepper

# Modes are cheap, so a linear problem gets this share of the tolerance of time steps.
_LINEAR = 0.01
# A profile is sampled to this share of it.
_SAMPLED = 0.03


class Integrated(NamedTuple):
    """The moments at all times, what they share, and the number of time steps or modes."""

    degrees: Degrees
    moments: list[Moment]
    work: int


@contextmanager
def integrated(
    discrete: DiscreteProblem, times: np.ndarray, tolerance: float
) -> Iterator[Integrated]:
    """The solution, whose matrices stay for the adjoints of goals until the block ends."""
    problem, form = cast(EllipticProblem, discrete.problem), discrete.control.weak_form
    assert form is not None
    laws, top, status = (
        discrete.control.nonlinearity,
        discrete.settings.degree,
        Status(form.frames.labelled),
    )
    schedule, orders = Schedule(problem, times, _SAMPLED * tolerance), range(top - 2, top + 1)
    schedule.assign(schedule.at(0))
    if laws:
        start, tangent = (
            interpolated(problem, LagrangeSpace(form.frames, 1, ())),
            cache(laws.tangent),
        )
        newtons = [Newton(form, tangent, degree, start) for degree in orders]
    pencils = [n.pencil for n in newtons] if laws else [Pencil(form, degree) for degree in orders]
    degrees = Degrees(discrete, pencils, problem, form)
    found: list[Any]
    with degrees.opened():
        initial = [initial_state(problem, pencil, times[-1]) for pencil in pencils]
        degrees.origin = initial[2]
        try:
            if laws:
                paths = [
                    Path.starting(n, problem, form, schedule, u)
                    for n, u in zip(newtons, initial, strict=True)
                ]
                stepper = Stepper(
                    paths,
                    schedule,
                    _peaks(problem),
                    lambda t: status.show(f"t = {t:.4g} of {times[-1]:g}"),
                )
                found, work = list(stepper.solve(tolerance)), stepper.steps
                for extreme in stepper.extremes:
                    laws.check(pencils[2].space.function(extreme))
                last = pencils[2].space.function(found[-1][0][2].u)
                degrees.reference, degrees.form = linearised(problem, last), laws.tangent(last)
            else:
                best = []
                for pencil, u in zip(pencils, initial, strict=True):
                    status.show(f"modes of degree {pencil.space.degree}")
                    own, cruder = (projection := Projection(pencil, schedule, u)).solve(
                        _LINEAR * tolerance
                    )
                    best.append(own)
                found, work = (
                    list(zip(map(list, zip(*best, strict=True)), cruder, strict=True)),
                    projection.size,
                )
        finally:
            status.erase()
        moments = [
            Moment(*own)._replace(shift=shift, factors=schedule.at(time))
            for own, shift, time in zip(found, schedule.shifts, schedule.times, strict=True)
        ]
        if times[0] == 0:
            first = [Nodal(u) for u in initial]
            moments.insert(0, Moment(first, first[2], 0, schedule.shifts[0], schedule.at(0)))
        yield Integrated(degrees, moments, work)


def _peaks(problem: EllipticProblem) -> np.ndarray:
    """The ranges of u over which the table of a capacity or a source rises and falls again."""
    ranges = [np.empty((0, 2))]
    for name, (us, values), _ in problem.tables:
        if name.startswith(("capacity", "source")):
            rows = np.flatnonzero(np.diff(values))
            turns = np.flatnonzero(np.diff(np.sign(np.diff(values)[rows])))
            ranges.append(np.column_stack([us[rows[turns]], us[rows[turns + 1] + 1]]))
    return np.concatenate(ranges)
