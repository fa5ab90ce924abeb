"""What passes from one level of an adaptive run to the next."""

import dataclasses
import time
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import from_first
from qols_fenicsx.problems.problem import Problem, carried_problem, snapshot
from qols_fenicsx.solution import Solution, levels_of, store
from qols_fenicsx.solvers.saddle_point import ConvergenceError
from qols_fenicsx.solving.operators import Experience, Operators
from qols_fenicsx.solving.record import Level
from qols_fenicsx.solving.settings import Settings
from qols_fenicsx.storage import checkpoint

# Without `rtol`, each level is solved until its algebraic error is this fraction of the estimator.
_ALGEBRAIC_FRACTION = 0.01


class Run:
    """The problem on the present mesh, and what the coarser levels leave for it."""

    def __init__(self, problem: Problem, settings: Settings, goal: Goal | None):
        self._problem, self._settings, self._experience = problem, settings, Experience()
        self._goal, self._origin = goal, Origin.of(problem)
        self._last: Solution | None = None
        self._history: list[Level] = []
        self._guess: dict[str, fem.Function] | None = None
        self._start = time.perf_counter()

    def solve(self) -> Solution:
        """Solve on the present mesh."""
        with hierarchy_of(self._problem.domain).unmoved():
            return self._solve(snapshot(self._problem))

    def _solve(self, solved: Problem) -> Solution:
        last, operators = self._last, Operators(solved, self._settings, self._experience)
        try:
            # An adjoint takes the algebraic error out of a goal, but an estimate does not.
            if last is None or (self._goal and not last.measure(self._goal).guaranteed):
                result = operators.solve(self._guess)
            else:
                expected = 0.6 * last.estimator
                result = operators.solve(
                    self._guess, fraction=_ALGEBRAIC_FRACTION, expected=expected
                )
        except ConvergenceError as error:
            error.solution = last
            raise
        finally:
            operators.release()
        history = [*self._history, dataclasses.replace(result.level, level=len(self._history))]
        self._last = Solution(
            self._problem, *result[:3], history, self._settings, solved, self._origin
        )
        return self._last

    def clock(self, solution: Solution) -> None:
        """Record the time that this level has taken."""
        seconds = from_first(self._problem.domain.mesh.comm, time.perf_counter() - self._start)
        solution.history[-1] = dataclasses.replace(solution.history[-1], seconds=seconds)

    def refine(self, solution: Solution, depth: np.ndarray) -> None:
        """Move to the mesh that is bisected so deeply at each cell's vertices."""
        self._start = time.perf_counter()
        with Timer("qols refinement"):
            bisection = Bisection(labelled_of(self._problem.domain))
            bisection.bisect(depth)
            self._move(refinement := bisection.finish()[1], solution.history)
            self._guess = {name: refinement.function(f) for name, f in solution.fields.items()}

    def _move(self, refinement: Refinement, history: list[Level]) -> None:
        self._problem, self._history = carried_problem(self._problem, refinement), history
        self._origin = self._origin.refined(self._problem, refinement)

    def save(self, solution: Solution, path: str | PathLike, marking: Any) -> None:
        """Write a checkpoint, with the state of the marking rule."""
        store(solution, path, {"marking": marking, "discretisation": self._discretisation})

    def resume(self, path: str | PathLike) -> Any:
        """Go to a checkpoint's mesh, and return the state of the marking rule.

        Its level is solved again, from the stored fields. The data need not be those of the file.
        """
        refinement, stored = checkpoint.resume(path, self._problem.domain)
        self._move(refinement, levels_of(stored.history)[:-1])
        if stored.extra.get("discretisation") == self._discretisation:
            self._guess = stored.fields
        return stored.extra.get("marking", [])

    @property
    def _discretisation(self) -> list:
        problem, settings = self._problem, self._settings
        return [type(problem).__name__, int(settings.degree), settings.formulation]
