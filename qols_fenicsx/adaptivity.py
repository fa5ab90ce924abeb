"""The adaptive loop: solve, estimate, mark, refine."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.common import Timer

from qols_fenicsx import marking as rules
from qols_fenicsx.least_squares.problem import Problem
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.parallel import total
from qols_fenicsx.solution import Level, Solution
from qols_fenicsx.solvers.saddle_point import ConvergenceError
from qols_fenicsx.solving import Solver, check_choice, check_positive

# Without `max_dofs`, a run ends once it has this many trial and test unknowns.
DEFAULT_CAP = 1_000_000
_THETA = {"graded": 0.9, "bulk": 0.6, "maximum": 0.5, "uniform": 1.0}
# Without `rtol`, each level is solved until its algebraic error is this fraction of the estimator.
_ALGEBRAIC_FRACTION = 0.01


def adapt(
    problem: Problem,
    *,
    tol: float | None = None,
    max_dofs: float | None = None,
    marking: str = "graded",
    theta: float | None = None,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = True,
    degree: int = 2,
    formulation: str = "mild",
    test_meshes: str = "coarsened",
    test_spaces: str = "auto",
    solver: str = "minres",
    rtol: float | None = None,
    length_scale: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Refine and solve until the estimator meets a tolerance, or the problem reaches a size.

    A tolerance that cannot be reached ends the run with a warning and the last solution.

    Args:
        problem: The problem, on its first mesh.
        tol: Stop once the estimator is at most this.
        max_dofs: Stop after the first level with this many trial unknowns. It replaces the
            default cap, which `math.inf` lifts.
        marking: "graded" takes large steps and suits most problems. "bulk" (the paper's),
            "maximum" and "uniform" bisect each marked cell once.
        theta: For "bulk", the share of the squared indicators that is marked (0.6). For
            "maximum", the least squared indicator relative to the largest (0.5). For "graded",
            the most of the squared estimator that a level aims to remove (0.9).
        callback: Called on all ranks with the solution of each level.
        progress: Whether to print a line for each level.
        degree: As in `solve`.
        formulation: As in `solve`.
        test_meshes: As in `solve`.
        test_spaces: As in `solve`.
        solver: As in `solve`.
        rtol: As in `solve`. By default, each level is solved only until the algebraic error is
            small beside the estimator.
        length_scale: As in `solve`.
        petsc_options: As in `solve`.

    Raises:
        ConvergenceError: If a linear solve fails. Its `solution` is that of the level before.
    """
    if tol is None and max_dofs is None:
        raise ValueError("adapt needs tol, max_dofs or both, to know when to stop.")
    if tol is not None and tol != 0:
        check_positive("tol", tol)
    if max_dofs is not None and max_dofs != math.inf:
        check_positive("max_dofs", max_dofs)
    check_choice("marking", marking, _THETA)
    theta = _THETA[marking] if theta is None else theta
    if not 0 < theta <= 1:
        raise ValueError(f"theta must be above 0 and at most 1, not {theta!r}.")

    graded = rules.Graded(degree)
    solution: Solution | None = None
    history: list[Level] = []
    earlier: Solver | None = None
    guess, start = None, time.perf_counter()
    while True:
        with Solver(
            problem,
            degree=degree,
            formulation=formulation,
            test_meshes=test_meshes,
            test_spaces=test_spaces,
            solver=solver,
            rtol=1e-11 if rtol is None else rtol,
            length_scale=length_scale,
            petsc_options=petsc_options,
        ) as level_solver:
            if earlier is not None:
                level_solver._follow(earlier)
            earlier = level_solver
            try:
                if solution is None:
                    latest = level_solver.solve()
                else:
                    fraction = _ALGEBRAIC_FRACTION if rtol is None and solver != "direct" else 0
                    latest = level_solver._solve(guess, fraction, 0.6 * solution.estimator)
            except ConvergenceError as error:
                error.solution = solution
                raise

        labelled, comm = problem.domain._labelled, problem.domain.mesh.comm
        seconds = comm.bcast(time.perf_counter() - start)
        history.append(dataclasses.replace(latest.history[0], level=len(history), seconds=seconds))
        solution = dataclasses.replace(latest, history=list(history))
        if progress and comm.rank == 0:
            print(_table_row(history), flush=True)
        if callback is not None:
            callback(solution)
        if (tol is not None and solution.estimator <= tol) or solution.dofs >= (
            max_dofs or math.inf
        ):
            return solution

        start = time.perf_counter()
        space = solution.indicators.function_space
        squares = solution.indicators.x.array[space.dofmap.list[: len(labelled.names), 0]] ** 2
        left = rules.bisections_left(labelled, problem.domain._length_scale)
        stuck, squares = total(comm, squares[left == 0]), squares * (left > 0)
        free = total(comm, squares)
        if reason := _obstacle(history, tol, max_dofs is None, stuck, free):
            warnings.warn(
                f"adapt stopped at an estimator of {solution.estimator:.3e}"
                f"{'' if tol is None else f', above the tolerance {tol:.3e}'}: {reason}",
                RuntimeWarning,
                stacklevel=2,
            )
            return solution

        if marking == "uniform" or free == 0:
            depth = np.ones((len(squares), 1))
        elif marking == "graded":
            reachable = (0.9 * (tol or 0) / solution.estimator) ** 2
            depth = graded(labelled, squares, free * max(1 - theta, reachable))
        else:
            rule = rules.bulk if marking == "bulk" else rules.maximum
            depth = rule(comm, squares, theta)[:, None]
        with Timer("qols refinement"):
            bisection = Bisection(labelled)
            bisection.bisect(np.minimum(depth, left[:, None]))
            refinement = bisection.finish()[1]
            problem = problem._refined(refinement)
            guess = {name: refinement.function(field) for name, field in solution.fields.items()}


def _obstacle(
    history: Sequence[Level], tol: float | None, capped: bool, stuck: float, free: float
) -> str | None:
    """Why refining further is pointless or unsafe, if it is.

    Args:
        history: The levels so far.
        tol: The tolerance.
        capped: Whether the default cap holds.
        stuck: The squared indicators of the cells that cannot be bisected, summed.
        free: Those of the others.
    """
    last = history[-1]
    if stuck > 0 and (free == 0 or (tol is not None and stuck > max(tol**2, 4 * free))):
        return (
            "the error lies in cells at the resolution of floating point. Dirichlet data that "
            "jump do this, since the solution then has infinite energy. A strong singularity "
            "can be resolved further if it lies at the origin."
        )
    if not capped:
        return None
    if last.dofs + last.test_dofs >= DEFAULT_CAP:
        return (
            f"it reached the default cap of {DEFAULT_CAP:,} trial and test unknowns. "
            "Set max_dofs to go further."
        )
    earlier = [level.estimator for level in history if 30 * level.dofs <= last.dofs]
    if last.dofs > 100_000 and earlier and last.estimator > 0.9 * earlier[-1]:
        return (
            "thirty times the unknowns did not lower it. The data may admit no solution of finite "
            "energy, or round-off may have been reached. Set max_dofs to go on regardless."
        )
    return None


def _table_row(history: Sequence[Level]) -> str:
    """The last level's line. Its rate is over the latest doubling of the unknowns."""
    last, rate = history[-1], ""
    base = next((level for level in reversed(history) if 2 * level.dofs <= last.dofs), history[0])
    if base.dofs < last.dofs and base.estimator > 0 and last.estimator > 0:
        rate = f"{math.log(base.estimator / last.estimator) / math.log(last.dofs / base.dofs):.2f}"
    header = "level    unknowns  test unknowns   estimator   rate  iterations  seconds\n"
    return (
        f"{header if len(history) == 1 else ''}{last.level:5d} {last.dofs:11,d} "
        f"{last.test_dofs:14,d} {last.estimator:11.3e} {rate:>6} {last.iterations:11d} "
        f"{last.seconds:8.2f}"
    )
