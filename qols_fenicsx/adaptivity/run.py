"""What passes from one level of an adaptive run to the next."""

import dataclasses
import time
import warnings
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.adaptivity.resumption import CellSizes, is_same_model
from qols_fenicsx.adaptivity.shape_control import SizeField
from qols_fenicsx.data.transfer import Carrier
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import Domain, gap_of, hierarchy_of, labelled_of, remeshed
from qols_fenicsx.domains.remeshing import Remeshing
from qols_fenicsx.engine.engine import LevelCache
from qols_fenicsx.engine.record import Level
from qols_fenicsx.engine.settings import Settings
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


@dataclasses.dataclass(eq=False)
class _Case:
    """A load case on the present mesh, and what the coarser levels leave for it.

    Attributes:
        histories: The earlier levels, with the figures of each goal.
        last: Its latest solution, as each goal sees it.
    """

    problem: Problem
    settings: Settings
    origin: EarlierMeshes
    histories: list[list[Level]]
    cache: LevelCache = dataclasses.field(default_factory=LevelCache)
    last: list[Solution] = dataclasses.field(default_factory=list)
    guess: dict[str, fem.Function] | None = None


class Run:
    """Some load cases, each with its settings, on the mesh that they share."""

    def __init__(self, cases: Sequence[tuple[Problem, Settings]], goals: Sequence[Goal | None]):
        self._cases = [_Case(p, s, EarlierMeshes.of(p), [[] for _ in goals]) for p, s in cases]
        self._goals, self._open = goals, list[DiscreteProblem]()
        self._size_fields: list[SizeField] = []
        self._start = time.perf_counter()

    @property
    def solutions(self) -> list[Solution]:
        """The latest solution of each load case. Its history has the first goal's figures."""
        return [case.last[0] for case in self._cases]

    @property
    def _domain(self) -> Domain:
        return self._cases[0].problem.domain

    def solve(self) -> Iterator[Solution]:
        """Solve each load case on the present mesh, and give its solution once for each goal."""
        self.close()
        for case in self._cases:
            with hierarchy_of(case.problem.domain).unmoved():
                self._solve(case)
            yield from case.last

    def _solve(self, case: _Case) -> None:
        discrete = DiscreteProblem(snapshot(case.problem), case.settings, case.cache)
        discrete.share_with(self._open)
        self._open.append(discrete)
        last, goals = case.last[0] if case.last else None, filter(None, self._goals)
        try:
            # An adjoint takes the algebraic error out of a goal, but an estimate does not.
            if last is None or (
                last.test_dofs and not all(last.measure(goal).guaranteed for goal in goals)
            ):
                result = discrete.solve(case.guess)
            else:
                expected = 0.6 * last.estimator
                result = discrete.solve(case.guess, fraction=_ALGEBRAIC_FRACTION, expected=expected)
        except ConvergenceError as error:
            error.solution = last
            raise
        level = dataclasses.replace(result.level, level=len(case.histories[0]))
        solution = solution_of(case.problem, discrete, result, origin=case.origin)
        case.histories = [[*history, level] for history in case.histories]
        case.last = [
            dataclasses.replace(solution, history=history, _goal=goal)
            for history, goal in zip(case.histories, self._goals, strict=True)
        ]

    def close(self) -> None:
        """Free the matrices of the present level."""
        while self._open:
            self._open.pop().close()

    def clock(self) -> None:
        """Record the time that this level has taken."""
        seconds = from_first(self._domain.mesh.comm, time.perf_counter() - self._start)
        for history in (history for case in self._cases for history in case.histories):
            history[-1] = dataclasses.replace(history[-1], seconds=seconds)

    def refine(self, depth: np.ndarray) -> None:
        """Move to the mesh that is bisected so deeply at each cell's vertices."""
        self.close()
        self._start = time.perf_counter()
        with Timer("qols refinement"):
            refinement = self._bisect(depth)
            for case in self._cases:
                case.guess = {n: refinement.function(f) for n, f in case.last[0].fields.items()}

    def remesh(self, sizes: SizeField) -> str | None:
        """Move to a new first mesh of the CAD model; or return why that cannot be done."""
        self._start = time.perf_counter()
        try:
            with Timer("qols remeshing"):
                self._remesh(sizes)
        except ValueError as error:
            return str(error).rstrip(".")
        return None

    def _bisect(self, depth: np.ndarray) -> Refinement:
        bisection = Bisection(labelled_of(self._domain))
        bisection.bisect(depth)
        self._move(refinement := bisection.finish()[1])
        return refinement

    def _remesh(self, sizes: SizeField) -> None:
        # Carrying the data to their own mesh shows at once whether they are tied to it.
        staying = Remeshing(self._domain, self._domain)
        for case in self._cases:
            carried_problem(case.problem, staying)
            for goal in filter(None, self._goals):
                for datum in (data := goal.data(case.problem, case.origin)):
                    Carrier(staying, data)(datum)
        self._move(Remeshing(self._domain, remeshed(self._domain, *sizes)))
        self._size_fields.append(sizes)
        for case in self._cases:
            case.cache, case.guess = LevelCache(), None

    def _move(self, step: Refinement | Remeshing) -> None:
        for case in self._cases:
            case.problem = carried_problem(case.problem, step)
            case.problem.domain = self._domain
            case.origin = case.origin.refined(case.problem, step)

    def _take_up(self, stored: checkpoint.Stored) -> None:
        """Go on with a file's history, whose figures are those of the first goal and load case."""
        levels = levels_of(stored.history)[:-1]
        bare = [dataclasses.replace(level, bound=None, value=None, error=None) for level in levels]
        for case in self._cases:
            case.histories = [bare for _ in self._goals]
        self._cases[0].histories[0] = levels

    def save(self, path: str | PathLike, marking: Any) -> None:
        """Write a checkpoint of the first load case, with the state of the marking rule."""
        extra = {"marking": marking, "discretisation": self._discretisation}
        store(self.solutions[0], path, extra | {"size_fields": self._size_fields})

    def resume(self, path: str | PathLike) -> Any:
        """Go to a checkpoint's mesh, and return the state of the marking rule.

        Its level is solved again, from the stored fields. The data need not be those of the file.
        """
        domain = self._domain
        other = gap_of(domain) and checkpoint.load(path, domain.mesh.comm)
        if other and not is_same_model(domain, other.domain):
            other = None
        try:
            for sizes in other.extra.get("size_fields", []) if other else ():
                self._remesh(SizeField(*sizes))
            refinement, stored = checkpoint.resume(path, self._domain)
        except ValueError:
            if not other:
                raise
            self._imitate(other, path)
            return []
        self._move(refinement)
        self._take_up(stored)
        if stored.extra.get("discretisation") == self._discretisation:
            self._cases[0].guess = stored.fields
        return stored.extra.get("marking", [])

    def _imitate(self, stored: checkpoint.Stored, path: str | PathLike) -> None:
        """Go on from a file that was made on another mesh of the model."""
        warnings.warn(
            f"{path} was made on another first mesh of this model. The run goes on from the "
            "present one, which is refined to the stored cells' sizes.",
            stacklevel=4,
        )
        self._take_up(stored)
        self.refine_to(CellSizes(stored.domain))

    def refine_to(self, sizes: CellSizes) -> None:
        """Bisect a first mesh until its cells are about this small."""
        while (depth := sizes.depth(self._domain)) is not None:
            self._bisect(depth)

    @property
    def _discretisation(self) -> list:
        problem, settings = self._cases[0].problem, self._cases[0].settings
        joints = ["contact"] if contact_of(problem) else []
        return [type(problem).__name__, int(settings.degree), settings.formulation, *joints]
