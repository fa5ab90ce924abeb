"""The adaptive loop: solve, estimate, mark, refine."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import reduce
from os import PathLike
from typing import Any, cast

from mpi4py import MPI

import numpy as np

from qols_fenicsx.adaptivity.progress import Table
from qols_fenicsx.adaptivity.resumption import CellSizes
from qols_fenicsx.adaptivity.run import Run
from qols_fenicsx.adaptivity.stopping_criteria import Ending
from qols_fenicsx.adaptivity.target import Target
from qols_fenicsx.adaptivity.track import Track
from qols_fenicsx.discrete_problem import certified_settings
from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.locking_check import warn_if_locked
from qols_fenicsx.failures import together
from qols_fenicsx.goals import Goal
from qols_fenicsx.problems.problem import Problem, refresh
from qols_fenicsx.solution import assessing, result_of


def adapt(
    problem: Problem | Sequence[Problem],
    *,
    accuracy: float | None = None,
    goal: Goal | Sequence[Goal] | None = None,
    tol: float | None = None,
    max_dofs: float | None = None,
    checkpoint: str | PathLike | None = None,
    resume: str | PathLike | None = None,
    marking: str = "graded",
    theta: float | None = None,
    callback: Callable[[Any], object] | None = None,
    progress: bool = True,
    degree: int | None = None,
    formulation: str | None = None,
    test_meshes: str = "coarsened",
    test_spaces: str = "auto",
    solver: str = "minres",
    rtol: float | None = None,
    length_scale: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Any:
    """Refine and solve until the error is small enough, or the problem reaches a size.

    A part from a CAD file is meshed again where its mesh is too far from the model, so that the
    error and the `shape_error` together meet the target. A target that cannot be reached ends the
    run with a warning that says why.

    Args:
        problem: The problem, on its first mesh; or a list of load cases on one domain. Those share
            the mesh, and the matrices if only their loads differ.
        accuracy: Stop once `certify().relative`, or the goal's error over its value, is this small.
        goal: One of `qols.goals`, for which the mesh is refined; or a list, of which each
            meets the target. The history has the figures of the first.
        tol: An absolute error that will do: of the goal, or with `accuracy` of the certificate.
            Alone, it is for the estimator, and `certify().error` must confirm it within twice that.
        max_dofs: Stop after the first level with this many trial unknowns. It replaces the
            default cap, which `math.inf` lifts.
        checkpoint: A file that is replaced by each level's solution, of the first load case.
        resume: Such a file, from whose mesh the run goes on.
        marking: "graded" takes large steps and suits most problems. "bulk" (the paper's),
            "maximum" and "uniform" bisect each marked cell once.
        theta: For "bulk", the share of the squared indicators that is marked (0.6). For
            "maximum", the least squared indicator relative to the largest (0.5). For "graded",
            the most of the squared estimator that a level aims to remove (0.9).
        callback: Called on all ranks with what each level would return.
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

    Returns:
        The solution, or a list with that of each load case.

    Raises:
        ConvergenceError: If a linear solve fails. Its `solution` is that of the level before.
    """
    has_cases = isinstance(problem, (list, tuple))
    problems, goals = listed("problem", problem), listed("goal", goal)
    for case in problems:
        refresh(case)
        if hierarchy_of(case.domain) is not hierarchy_of(problems[0].domain) or (
            case.domain.is_revolved != problems[0].domain.is_revolved
        ):
            raise ValueError("Load cases must be posed on one Domain. Refine that, and not each.")
    targets = [Target(tol, accuracy, own) for own in goals]
    is_certified, controls = targets[0].is_certified, [case.error_control() for case in problems]
    if degree is None:
        degree = max((is_certified and c.certified_degree) or c.degree for c in controls)
    settings = Settings(
        degree, formulation, test_meshes, test_spaces, solver, rtol, length_scale, petsc_options
    )
    cases = [
        (case, certified_settings(case, control, settings) if is_certified else settings)
        for case, control in zip(problems, controls, strict=True)
    ]
    tracks = [Track(t, max_dofs, marking, theta, degree) for _ in problems for t in targets]
    table, comm = Table(), problems[0].domain.mesh.comm
    with closing(Run(cases, goals)) as run:
        if resume is not None:
            tracks[0].marker.state = run.resume(resume)
        while True:
            solve_level(run, tracks, table, progress, comm)
            if checkpoint is not None:
                run.save(checkpoint, tracks[0].marker.state)
            if callback is not None:
                with together(comm):
                    callback(run.solutions if has_cases else run.solutions[0])
            if not advance(run, tracks):
                break

        for number, track in enumerate(tracks):
            assert track.ending is not None
            if warning := track.ending.warning:
                if len(tracks) > 1:
                    warning = _among_several(warning, track, *divmod(number, len(goals)))
                warnings.warn(warning, RuntimeWarning, stacklevel=2)
            elif track.estimate.size is None:
                with assessing(track.solution) as found:
                    warn_if_locked(found.discrete.control, result_of(track.solution))
    solutions = run.solutions if len(tracks) > 1 else [cast(Ending, tracks[0].ending).solution]
    return solutions if has_cases else solutions[0]


def listed(keyword: str, given: Any) -> list:
    """What a keyword was given, as a list."""
    if not isinstance(given, (list, tuple)):
        return [given]
    if not given or any(entry is None for entry in given):
        raise ValueError(f"{keyword} must not be an empty list, or one that holds None.")
    return list(given)


def solve_level(
    run: Run, tracks: list[Track], table: Table, progress: bool, comm: MPI.Comm
) -> None:
    """Solve on the run's mesh, hand each track its solution, and print the level's line."""
    for track, solution in zip(tracks, run.solve(), strict=True):
        track.observe(solution)
    run.clock()
    with together(comm):
        if progress and comm.rank == 0:
            print(table.row([track.solution.history for track in tracks]), flush=True)


def advance(run: Run, tracks: list[Track], must_end: bool = False) -> bool:
    """Mesh again or refine for the tracks that go on, and return whether any does."""
    if not must_end and _has_remeshed(run, tracks):
        return True
    for track in tracks:
        track.decide()
    is_last = must_end or all(track.ending for track in tracks)
    for track in tracks:
        track.shape.warn(track.solution.domain, track.estimate, is_last, stacklevel=4)
    if not is_last:
        run.refine(reduce(np.maximum, (t.depth() for t in tracks if t.ending is None)))
    return not is_last


def _has_remeshed(run: Run, tracks: list[Track]) -> bool:
    """Mesh the part again for the first track that needs it."""
    for track in tracks:
        if sizes := track.size_field():
            track.shape.obstacle = run.remesh(sizes)
            if track.shape.obstacle is None:
                # The new mesh takes the old one's next step. The mesher has seen to any rivals.
                run.refine_to(CellSizes(track.solution.domain, track.depth(with_rivals=False)))
                for own in tracks:
                    own.restart()
                return True
    return False


def _among_several(warning: str, track: Track, case: int, goal: int) -> str:
    """A track's warning, with its place in the lists."""
    is_earlier = track.ending is not None and track.ending.solution is not track.solution
    also = " The run went on for the others, and returns its last mesh." if is_earlier else ""
    return f"Load case {case}, goal {goal} (counted from zero): {warning}{also}"
