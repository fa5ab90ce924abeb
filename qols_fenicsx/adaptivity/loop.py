"""The adaptive loop: solve, estimate, mark, refine."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from os import PathLike
from typing import Any

from qols_fenicsx.adaptivity.marking import Indicators, Marker
from qols_fenicsx.adaptivity.progress import Table
from qols_fenicsx.adaptivity.run import Run
from qols_fenicsx.adaptivity.shape_control import ShapeControl
from qols_fenicsx.adaptivity.stopping_criteria import Stopping
from qols_fenicsx.adaptivity.target import Target
from qols_fenicsx.discrete_problem import means_galerkin
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.locking_check import warn_if_locked
from qols_fenicsx.failures import together
from qols_fenicsx.goals import Goal
from qols_fenicsx.problems.problem import Problem, refresh
from qols_fenicsx.solution import Solution, assessing, result_of


def adapt(
    problem: Problem,
    *,
    accuracy: float | None = None,
    goal: Goal | None = None,
    tol: float | None = None,
    max_dofs: float | None = None,
    checkpoint: str | PathLike | None = None,
    resume: str | PathLike | None = None,
    marking: str = "graded",
    theta: float | None = None,
    callback: Callable[[Solution], object] | None = None,
    progress: bool = True,
    degree: int | None = None,
    formulation: str | None = None,
    test_meshes: str = "coarsened",
    test_spaces: str = "auto",
    solver: str = "minres",
    rtol: float | None = None,
    length_scale: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Refine and solve until the error is small enough, or the problem reaches a size.

    A part from a CAD file is meshed again where its mesh is too far from the model, so that the
    error and the `shape_error` together meet the target. A target that cannot be reached ends the
    run with a warning that says why.

    Args:
        problem: The problem, on its first mesh.
        accuracy: Stop once `certify().relative`, or the goal's error over its value, is this small.
        goal: One of `qols.goals`, for which the mesh is refined.
        tol: An absolute error that will do: of the goal, or with `accuracy` of the certificate.
            Alone, it is for the estimator, and `certify().error` must confirm it within twice that.
        max_dofs: Stop after the first level with this many trial unknowns. It replaces the
            default cap, which `math.inf` lifts.
        checkpoint: A file that is replaced by each level's solution.
        resume: Such a file, from whose mesh the run goes on.
        marking: "graded" takes large steps and suits most problems. "bulk" (the paper's),
            "maximum" and "uniform" bisect each marked cell once.
        theta: For "bulk", the share of the squared indicators that is marked (0.6). For
            "maximum", the least squared indicator relative to the largest (0.5). For "graded",
            the most of the squared estimator that a level aims to remove (0.9).
        callback: Called on all ranks with the solution of each level.
        progress: Whether to print a line for each level.
        degree: As in `solve`. With `accuracy` or `goal`, the default is as high as pays.
        formulation: As in `solve`. With `accuracy` or `goal`, the default is "second-order"
            where minimal test spaces are stable, and otherwise "mild-weak".
        test_meshes: As in `solve`.
        test_spaces: As in `solve`. With `accuracy` or `goal`, "auto" prefers the minimal ones.
        solver: As in `solve`.
        rtol: As in `solve`. By default, each level is solved only until the algebraic error is
            small beside the estimator.
        length_scale: As in `solve`.
        petsc_options: As in `solve`.

    Raises:
        ConvergenceError: If a linear solve fails. Its `solution` is that of the level before.
    """
    refresh(problem)
    target = Target(tol, accuracy, goal)
    control = problem.error_control()
    if degree is None:
        degree = (target.is_certified and control.certified_degree) or control.degree
    settings = Settings(
        degree, formulation, test_meshes, test_spaces, solver, rtol, length_scale, petsc_options
    )
    settings = replace(settings, is_certified=target.is_certified)
    if (
        target.is_certified
        and formulation is None
        and not means_galerkin(problem, control, settings)
    ):
        settings = replace(settings, formulation=control.certified_formulation)
    stopping, marker = Stopping(target, max_dofs), Marker(marking, theta, degree)
    run, table = Run(problem, settings, goal), Table()
    shape = ShapeControl(degree, may_remesh=target.is_certified)
    with closing(run):
        if resume is not None:
            marker.state = run.resume(resume)
        while True:
            solution = run.solve()

            estimate = target.estimate(solution)
            indicators = Indicators.of(solution.domain, estimate.indicators)
            run.clock(solution)
            with together(comm := solution.domain.mesh.comm):
                if progress and comm.rank == 0:
                    print(table.row(solution.history), flush=True)
            if checkpoint is not None:
                run.save(solution, checkpoint, marker.state)
            if callback is not None:
                with together(comm):
                    callback(solution)
            if stopping.room(solution) > 1 and (sizes := shape.size_field(estimate)):
                shape.obstacle = run.remesh(solution, sizes)
                if shape.obstacle is None:
                    stopping, marker = Stopping(target, max_dofs), Marker(marking, theta, degree)
                    continue
            ending = stopping(solution, estimate, indicators)
            shape.warn(solution.domain, estimate, is_last=ending is not None)
            if ending:
                if ending.warning:
                    warnings.warn(ending.warning, RuntimeWarning, stacklevel=2)
                elif estimate.size is None:
                    with assessing(ending.solution) as found:
                        warn_if_locked(found.discrete.control, result_of(ending.solution))
                return ending.solution

            depth = marker(indicators, estimate.wanted, stopping.room(solution))
            run.refine(solution, depth)
