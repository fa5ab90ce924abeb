"""What `evolve` returns."""

import dataclasses
import operator
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.assessment.moment_assessment import MomentAssessment
from qols_fenicsx.assessment.moments import Degrees, Moment
from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.engine.record import Level
from qols_fenicsx.galerkin.discretisation import projected
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.io import vtu
from qols_fenicsx.parallel import collectively
from qols_fenicsx.plot.convergence import plot_course
from qols_fenicsx.plot.screen import Destination
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.results import Quantity
from qols_fenicsx.solution import Solution, assessed_solution


class Instant(MomentAssessment):
    """The errors of one moment of a course."""

    def __init__(self, degrees: Degrees, origin: EarlierMeshes, moment: Moment):
        self._solved = degrees, moment
        u = degrees.pencils[2].space.function(moment.degrees[2].u, "u")
        super().__init__(degrees.discrete, origin, {"u": u}, None)

    @property
    def solved(self) -> tuple[Degrees, Moment]:
        """The moment, with what it shares with the others."""
        return self._solved

    def with_flux(self) -> dict[str, fem.Function]:
        """New Functions for u and the flux."""
        top, u = self._entered()[0].pencils[2], self.fields["u"].copy()
        assert self._form is not None
        u.name, flux = "u", self._form.fields(u, ufl.grad(u), ufl.zero())["flux"]
        return {
            "u": u,
            "flux": projected(top.quadrature.cells([]), flux, top.space.degree - 1, "flux"),
        }

    @property
    def _unproven(self) -> str:
        return "no bound is proven for a transient"


class Course(Sequence[Solution]):
    """A solution at some times, all on one mesh. `course[i]` is the `Solution` at `times[i]`.

    At the time of a jump in the data, that is the solution just before the jump.

    Attributes:
        times: The times.
        history: One record for each mesh. Its `value` is the largest of the goal, its `error` the
            widest bar, and its `iterations` are the time steps, or else the modes.
    """

    def __init__(
        self, problem: Problem, times: np.ndarray, instants: Sequence[Instant], goal: Goal
    ):
        self._problem, self.times, self._instants, self._goal = problem, times, instants, goal
        self.history: list[Level] = []

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        """The solution at one of the times. It is made anew, by all ranks together."""
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        instant = self._instants[operator.index(index)]
        with instant.discrete.hierarchy.unmoved():
            fields, found = instant.with_flux(), instant.certificate
        level = dataclasses.replace(
            self.history[-1], estimator=found.error, value=None, error=None, shape_error=None
        )
        return assessed_solution(self._problem, instant, fields, found.indicators, [level])

    def __repr__(self) -> str:
        last = self.history[-1]
        return (
            f"Course({len(self)} times up to {self.times[-1]:g}; cells {last.cells:,}, "
            f"unknowns {last.dofs:,})"
        )

    @property
    def domain(self) -> Domain:
        """The domain, as refined."""
        return self._problem.domain

    def measure(self, goal: Goal) -> list[Quantity]:
        """A goal at each time, with a bar for the errors in space and in time. Collective."""
        degrees = self._instants[0].solved[0]
        with degrees.discrete.hierarchy.unmoved(), degrees.opened():
            return [instant.quantity(goal) for instant in self._instants]

    def plot(
        self, goal: Goal | None = None, path: Destination = None, *, title: str | None = None
    ) -> Any:
        """Draw a goal against the time, on screen or to a picture file. All ranks call this.

        Args:
            goal: The goal. By default it is that of the run.
            path: The file.
            title: The label of the values, such as "Temperature in °C".

        Returns:
            Matplotlib's axes, on the first rank.
        """
        found, comm = self.measure(goal or self._goal), self.domain.mesh.comm
        values, errors = np.array([(q.value, q.error + q.shape_error) for q in found]).T
        with collectively(comm, is_long=True):
            axes = None if comm.rank else plot_course(self.times, values, errors, title, path)
        return axes

    def write(self, path: str | PathLike) -> Path:
        """Write a series for ParaView, and the goal of the run as CSV. All ranks call this.

        Returns:
            The file to open, `<path>.pvd`. It lists a `.vtu` file for each time.
        """
        rows = [
            {"time": t, "value": q.value, "error": q.error, "shape_error": q.shape_error}
            for t, q in zip(self.times.tolist(), self.measure(self._goal), strict=True)
        ]
        fields = ((solution.fields, solution.indicators) for solution in self)
        return vtu.write_series(path, self.domain.mesh.comm, fields, rows)
