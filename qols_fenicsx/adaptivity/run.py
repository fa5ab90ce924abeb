"""What passes from one level of an adaptive run to the next."""

import dataclasses
import time
import warnings
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.adaptivity.resumption import CellSizes, is_same_model
from qols_fenicsx.adaptivity.shape_control import SizeField
from qols_fenicsx.data.transfer import Carrier
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.engine import LevelCache
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.geometry.domain import gap_of, hierarchy_of, labelled_of, remeshed
from qols_fenicsx.geometry.remeshing import Remeshing
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.goal import Goal
from qols_fenicsx.io.storage import checkpoint
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import from_first
from qols_fenicsx.problems.problem import Problem, carried_problem, contact_of, snapshot
from qols_fenicsx.solution import Solution, levels_of, solution_of, store

# Without `rtol`, each level is solved until its algebraic error is this fraction of the estimator.
_ALGEBRAIC_FRACTION = 0.01


class Run:
    """The problem on the present mesh, and what the coarser levels leave for it."""

    def __init__(self, problem: Problem, settings: Settings, goal: Goal | None):
        self._problem, self._settings, self._cache = problem, settings, LevelCache()
        self._goal, self._origin = goal, EarlierMeshes.of(problem)
        self._discrete: DiscreteProblem | None = None
        self._last: Solution | None = None
        self._history: list[Level] = []
        self._size_fields: list[SizeField] = []
        self._guess: dict[str, fem.Function] | None = None
        self._start = time.perf_counter()

    def solve(self) -> Solution:
        """Solve on the present mesh."""
        with hierarchy_of(self._problem.domain).unmoved():
            return self._solve(snapshot(self._problem))

    def _solve(self, solved: Problem) -> Solution:
        self.close()
        self._discrete = discrete = DiscreteProblem(solved, self._settings, self._cache)
        last = self._last
        try:
            # An adjoint takes the algebraic error out of a goal, but an estimate does not.
            if last is None or (
                self._goal and last.test_dofs and not last.measure(self._goal).guaranteed
            ):
                result = discrete.solve(self._guess)
            else:
                expected = 0.6 * last.estimator
                result = discrete.solve(
                    self._guess, fraction=_ALGEBRAIC_FRACTION, expected=expected
                )
        except ConvergenceError as error:
            error.solution = last
            raise
        history = [*self._history, dataclasses.replace(result.level, level=len(self._history))]
        self._last = solution_of(self._problem, discrete, result, history, self._origin, self._goal)
        return self._last

    def close(self) -> None:
        """Free the matrices of the present level."""
        if self._discrete is not None:
            self._discrete.close()

    def clock(self, solution: Solution) -> None:
        """Record the time that this level has taken."""
        seconds = from_first(self._problem.domain.mesh.comm, time.perf_counter() - self._start)
        solution.history[-1] = dataclasses.replace(solution.history[-1], seconds=seconds)

    def refine(self, solution: Solution, depth: np.ndarray) -> None:
        """Move to the mesh that is bisected so deeply at each cell's vertices."""
        self.close()
        self._start = time.perf_counter()
        with Timer("qols refinement"):
            bisection = Bisection(labelled_of(self._problem.domain))
            bisection.bisect(depth)
            self._move(refinement := bisection.finish()[1], solution.history)
            self._guess = {name: refinement.function(f) for name, f in solution.fields.items()}

    def remesh(self, solution: Solution, sizes: SizeField) -> str | None:
        """Move to a new first mesh of the CAD model; or return why that cannot be done."""
        self._start = time.perf_counter()
        try:
            with Timer("qols remeshing"):
                self._remesh(sizes, solution.history)
        except ValueError as error:
            return str(error).rstrip(".")
        return None

    def _remesh(self, sizes: SizeField, history: list[Level]) -> None:
        domain = self._problem.domain
        # Carrying the data to their own mesh shows at once whether they are tied to it.
        staying = Remeshing(domain, domain)
        carried_problem(self._problem, staying)
        if self._goal is not None:
            for datum in (data := self._goal.data(self._problem, self._origin)):
                Carrier(staying, data)(datum)
        self._move(Remeshing(domain, remeshed(domain, *sizes)), history)
        self._size_fields.append(sizes)
        self._cache, self._guess = LevelCache(), None

    def _move(self, step: Refinement | Remeshing, history: list[Level]) -> None:
        self._problem, self._history = carried_problem(self._problem, step), history
        self._origin = self._origin.refined(self._problem, step)

    def save(self, solution: Solution, path: str | PathLike, marking: Any) -> None:
        """Write a checkpoint, with the state of the marking rule."""
        extra = {"marking": marking, "discretisation": self._discretisation}
        store(solution, path, extra | {"size_fields": self._size_fields})

    def resume(self, path: str | PathLike) -> Any:
        """Go to a checkpoint's mesh, and return the state of the marking rule.

        Its level is solved again, from the stored fields. The data need not be those of the file.
        """
        domain = self._problem.domain
        other = gap_of(domain) and checkpoint.load(path, domain.mesh.comm)
        if other and not is_same_model(domain, other.domain):
            other = None
        try:
            for sizes in other.extra.get("size_fields", []) if other else ():
                self._remesh(SizeField(*sizes), [])
            refinement, stored = checkpoint.resume(path, self._problem.domain)
        except ValueError:
            if not other:
                raise
            self._imitate(other, path)
            return []
        self._move(refinement, levels_of(stored.history)[:-1])
        if stored.extra.get("discretisation") == self._discretisation:
            self._guess = stored.fields
        return stored.extra.get("marking", [])

    def _imitate(self, stored: checkpoint.Stored, path: str | PathLike) -> None:
        """Bisect until the cells are about as small as those of another mesh of the model."""
        warnings.warn(
            f"{path} was made on another first mesh of this model. The run goes on from the "
            "present one, which is refined to the stored cells' sizes.",
            stacklevel=4,
        )
        sizes, self._history = CellSizes(stored.domain), levels_of(stored.history)[:-1]
        while (depth := sizes.depth(self._problem.domain)) is not None:
            bisection = Bisection(labelled_of(self._problem.domain))
            bisection.bisect(depth)
            self._move(bisection.finish()[1], self._history)

    @property
    def _discretisation(self) -> list:
        problem, settings = self._problem, self._settings
        joints = ["contact"] if contact_of(problem) else []
        return [type(problem).__name__, int(settings.degree), settings.formulation, *joints]
