"""Solving a problem on one mesh."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any, Self

from dolfinx import fem

from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.locking_check import warn_if_locked
from qols_fenicsx.failures import together
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.problems.problem import Problem, check_problem, refresh, snapshot
from qols_fenicsx.solution import Solution, solution_of
from qols_fenicsx.system import System, estimated


class Solver:
    """The operators of a problem, kept for solves with new sources and boundary values.

    Change the Constants or Functions in the data, and call `solve` again. If one of them is part
    of the operator, as diffusion is, the operators are built anew. The arguments are those of
    the function `solve`. Use it in a `with` block, or call `close` on all ranks.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        degree: int | None = None,
        formulation: str | None = None,
        test_meshes: str = "coarsened",
        test_spaces: str = "auto",
        solver: str = "minres",
        rtol: float | None = None,
        length_scale: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        self._discrete: DiscreteProblem | None = None
        self._workspace: Workspace | None = None
        check_problem(problem)
        self.problem = problem
        degree = problem.error_control().degree if degree is None else degree
        self._settings = Settings(
            degree, formulation, test_meshes, test_spaces, solver, rtol, length_scale, petsc_options
        )

    def solve(self) -> Solution:
        """Solve with the present values of the data."""
        refresh(self.problem, is_repeated=self._discrete is not None)
        if self._discrete is None or self._discrete.is_stale():
            if self._discrete is not None:
                self._discrete.close()
            self._discrete = DiscreteProblem(self.problem, self._settings)
        with self._discrete.hierarchy.unmoved():
            result = self._discrete.solve()
            warn_if_locked(self._discrete.control, result)
            solved = DiscreteProblem(snapshot(self.problem), self._settings)
        return solution_of(self.problem, solved, result)

    def system(self) -> System:
        """The paper's saddle point for the present data, to be solved by a method of your own.

        Its test spaces are those of `test_spaces="paper"`. Its preconditioner works until the
        next call, or until this solver is closed.
        """
        refresh(self.problem)
        if self._workspace is not None:
            self._workspace.close()
        self._workspace = Workspace(self.problem.domain.mesh.comm, self._settings.petsc_options)
        return System(self.problem, self._settings, self._workspace, owner=self)

    def estimate(self, **fields: fem.Function) -> Solution:
        """A `Solution` of any trial function, with its estimator (paper, §2.4) and residuals.

        Give each unknown by its name. A function on the same mesh is interpolated if need be.
        """
        refresh(self.problem)
        return estimated(self.problem, self._settings, fields)

    def close(self) -> None:
        """Free the operators."""
        for owned in self._discrete, self._workspace:
            if owned is not None:
                owned.close()

    def __enter__(self) -> Self:
        self._block = ExitStack()
        self._block.callback(self.close)
        self._block.enter_context(together(self.problem.domain.mesh.comm))
        return self

    def __exit__(self, *error: Any) -> None:
        self._block.__exit__(*error)

    def __del__(self) -> None:
        if vars(self):
            with together(None):
                self.close()


def solve(
    problem: Problem,
    *,
    degree: int | None = None,
    formulation: str | None = None,
    test_meshes: str = "coarsened",
    test_spaces: str = "auto",
    solver: str = "minres",
    rtol: float | None = None,
    length_scale: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve a problem on its mesh.

    Args:
        problem: The problem.
        degree: The polynomial degree of u. By default it is 2, and for a solid mostly 3.
        formulation: For elliptic problems: "mild" (or "mixed"; the default), "mild-weak" (or
            "mixed-weak"; the default with conditions on interior facets), "second-order" or
            "ultra-weak". For Stokes: "velocity-pressure" (the default) or "vorticity".
        test_meshes: Where the test spaces of boundary residuals live: on the "coarsened" mesh
            with the same boundary facets, or on the "trial" mesh.
        test_spaces: Those of the "paper", or "reduced" to a small global part and local ones.
            "auto" reduces them in 3D, and from a first mesh of over 4,000 triangles. The "minimal"
            ones are the trial space, for the second-order formulation of a symmetric, coercive
            problem. "auto" prefers them for flows and solids.
        solver: "minres", "cg" or "direct".
        rtol: By how much the iterative solvers reduce the preconditioned residual. By default
            that is 1e-8, and on until the algebraic error is small beside the estimator.
        length_scale: The length that weights the norms. By default, half the longest side of the
            bounding box.
        petsc_options: Options for the linear solver and its blocks, without a prefix.

    Raises:
        ConvergenceError: If the linear solver fails.
    """
    refresh(problem)
    degree = problem.error_control().degree if degree is None else degree
    settings = Settings(
        degree, formulation, test_meshes, test_spaces, solver, rtol, length_scale, petsc_options
    )
    with closing(DiscreteProblem(snapshot(problem), settings)) as discrete:
        result = discrete.solve()
        warn_if_locked(discrete.control, result)
    return solution_of(problem, discrete, result)
