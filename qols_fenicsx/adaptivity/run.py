"""What passes from one level of an adaptive run to the next."""

import dataclasses
import time

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.parallel import from_first
from qols_fenicsx.problems.problem import Problem, carried_problem, refresh
from qols_fenicsx.solution import Solution
from qols_fenicsx.solvers.saddle_point import ConvergenceError
from qols_fenicsx.solving.operators import Experience, Operators
from qols_fenicsx.solving.settings import Settings

# Without `rtol`, each level is solved until its algebraic error is this fraction of the estimator.
_ALGEBRAIC_FRACTION = 0.01


class Run:
    """The problem on the present mesh, and what the coarser levels leave for it."""

    def __init__(self, problem: Problem, settings: Settings):
        refresh(problem)
        self._problem, self._settings, self._experience = problem, settings, Experience()
        self._last: Solution | None = None
        self._guess: dict[str, fem.Function] | None = None
        self._start = time.perf_counter()

    def solve(self) -> Solution:
        """Solve on the present mesh."""
        last, operators = self._last, Operators(self._problem, self._settings, self._experience)
        try:
            if last is None:
                result = operators.solve()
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
        history = [] if last is None else last.history
        seconds = from_first(self._problem.domain.mesh.comm, time.perf_counter() - self._start)
        level = dataclasses.replace(result.level, level=len(history), seconds=seconds)
        self._last = Solution(self._problem, *result[:3], [*history, level], self._settings)
        return self._last

    def refine(self, solution: Solution, depth: np.ndarray) -> None:
        """Move to the mesh that is bisected so deeply at each cell's vertices."""
        self._start = time.perf_counter()
        with Timer("qols refinement"):
            bisection = Bisection(labelled_of(self._problem.domain))
            bisection.bisect(depth)
            refinement = bisection.finish()[1]
            self._problem = carried_problem(self._problem, refinement)
            self._guess = {name: refinement.function(f) for name, f in solution.fields.items()}
