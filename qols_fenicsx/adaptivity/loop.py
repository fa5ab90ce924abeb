"""The adaptive loop: solve, estimate, mark, refine."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from qols_fenicsx.adaptivity.marking import Estimate, Marker
from qols_fenicsx.adaptivity.progress import table_row
from qols_fenicsx.adaptivity.run import Run
from qols_fenicsx.adaptivity.stopping import Stopping
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.solution import Solution
from qols_fenicsx.solving.settings import Settings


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
    formulation: str | None = None,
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
    settings = Settings(
        degree, formulation, test_meshes, test_spaces, solver, rtol, length_scale, petsc_options
    )
    stopping, marker = Stopping(tol, max_dofs), Marker(marking, theta, degree)
    run = Run(problem, settings)
    while True:
        solution = run.solve()
        if progress and solution.domain.mesh.comm.rank == 0:
            print(table_row(solution.history), flush=True)
        if callback is not None:
            callback(solution)
        if stopping.is_met(solution.history[-1]):
            return solution

        estimate = Estimate.of(solution.domain, solution.indicators)
        if warning := stopping.obstacle(solution.history, estimate.stuck, estimate.free):
            warnings.warn(warning, RuntimeWarning, stacklevel=2)
            return solution
        depth = marker(estimate, (tol or 0) / (solution.estimator or 1))
        run.refine(solution, depth)
