"""Solving a problem on one mesh."""

import time
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.problem import Problem
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.solution import Level, Solution
from qols_fenicsx.solvers.direct import Direct
from qols_fenicsx.solvers.krylov import Iteration, minres, schur_cg
from qols_fenicsx.solvers.petsc import Workspace
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.solvers.tolerance import Tolerance

_FINE_FIRST_MESH = 4000
# Up to this many unknowns, by dimension, the direct solver takes over from a slow iteration.
_DIRECT_UP_TO = {2: 3_000_000, 3: 300_000}
SOLVERS: dict[str, Callable[[SaddlePoint], Iteration | Direct]] = {
    "minres": minres,
    "cg": schur_cg,
    "direct": Direct,
}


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
        degree: int = 2,
        formulation: str = "mild",
        test_meshes: str = "coarsened",
        test_spaces: str = "auto",
        solver: str = "minres",
        rtol: float = 1e-8,
        length_scale: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ):
        self._workspace: Workspace | None = None
        if not isinstance(problem, Problem):
            raise TypeError(f"A problem is needed, not {type(problem).__name__}.")
        if not isinstance(degree, int | np.integer) or degree < 1:
            raise ValueError(f"degree must be a whole number, at least 1, not {degree!r}.")
        check_choice("test_meshes", test_meshes, ("coarsened", "trial"))
        check_choice("test_spaces", test_spaces, ("auto", "paper", "reduced"))
        check_choice("solver", solver, SOLVERS)
        check_positive("rtol", rtol, below=1)
        if length_scale is not None:
            check_positive("length_scale", length_scale)
        self.problem = problem
        self._keywords = (
            int(degree),
            float(length_scale or problem.domain._length_scale),
            formulation,
        )
        self._coarsen, self._method = test_meshes == "coarsened", SOLVERS[solver]
        # Test meshes are no coarser than the first mesh, and in 3D they are large in any case.
        first = problem.domain._initial
        pays = self._coarsen and (first.dim == 3 or first.num_cells > _FINE_FIRST_MESH)
        self._reduce = test_spaces == "reduced" or (test_spaces == "auto" and pays)
        self._tolerance, self._options = Tolerance(rtol), petsc_options
        self._test_meshes: Mapping[str, LabelledMesh] = {}
        self._was_slow = False

    def solve(self) -> Solution:
        """Solve with the present values of the data."""
        self.problem.check()
        return self._solve()

    def close(self) -> None:
        """Free the operators."""
        if self._workspace is not None:
            self._workspace.close()
            self._workspace = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        self.close()

    def _follow(self, earlier: "Solver") -> None:
        """Take over what the solver of a coarser mesh has built and learnt."""
        self._test_meshes, self._tolerance = earlier._test_meshes, earlier._tolerance
        self._was_slow = earlier._was_slow

    def _set_up(self) -> None:
        self.close()
        with Timer("qols norms"):
            functional = self.problem._functional(*self._keywords)
        workspace = Workspace(self.problem.domain.mesh.comm, self._options)
        try:
            with Timer("qols assembly"):
                self._discrete = Discretisation(
                    functional, workspace, self._coarsen, self._reduce, self._test_meshes
                )
            with Timer("qols preconditioner"):
                self._linear = self._choose(self._discrete.system)
        except Exception:
            workspace.close()
            raise
        self._workspace, self._test_meshes = workspace, self._discrete.test_meshes

    def _can_factorise(self, system: SaddlePoint) -> bool:
        """Whether the direct solver may take over. A user who tunes the iteration keeps it."""
        size = sum(block.global_size for block in system.fields.values())
        fits = size <= _DIRECT_UP_TO[self.problem.domain.mesh.topology.dim]
        return fits and not self._options and self._tolerance.rtol >= 1e-15

    def _choose(self, system: SaddlePoint) -> Iteration | Direct:
        if self._was_slow and self._can_factorise(system):
            return Direct(system)
        return self._method(system)

    def _iterate(self, b: np.ndarray, x: np.ndarray) -> int:
        system = self._discrete.system
        patient = isinstance(self._linear, Direct) or not self._can_factorise(system)
        try:
            with Timer("qols iteration"):
                return self._linear.solve(b, x, self._tolerance, patient)
        except ConvergenceError:
            if patient:
                raise
        # The norms, from which the preconditioner is made, are too far from the operator.
        self._was_slow = True
        self._set_up()
        return self._iterate(b, x)

    def _solve(
        self, guess: Mapping[str, fem.Function] | None = None, fraction: float = 0, scale: float = 0
    ) -> Solution:
        """Solve until the residual meets `rtol`, or the error is this fraction of the estimator.

        Args:
            guess: The fields to start from.
            fraction: The fraction.
            scale: A guess at the estimator.
        """
        start, labelled = time.perf_counter(), self.problem.domain._labelled
        if self._workspace is None or self._discrete.assembler.is_stale():
            self._set_up()
        system = self._discrete.system
        b, x = self._discrete.right_hand_side(), np.zeros(system.size)
        if anywhere(labelled.comm, ~np.isfinite(b)):
            self.problem.check()
            raise ValueError("The data are not finite at some quadrature point.")
        for name, function in (guess or {}).items():
            x[system.slices[name]] = function.x.array[system.trials[name].free]

        iterations = 0
        while True:
            self._tolerance.error = fraction * scale
            iterations += self._iterate(b, x)
            with Timer("qols estimator"):
                estimator, squares = self._discrete.estimate(x, b)
            if not np.isfinite(estimator):
                raise ValueError("The data are not finite at some quadrature point.")
            if fraction == 0 or estimator >= scale / 2:
                break
            scale = estimator
        discrete, system = self._discrete, self._discrete.system
        if unused := system.workspace.unused_options():
            warnings.warn(f"PETSc did not use the petsc_options {unused}.", stacklevel=3)

        indicators = labelled.cellwise(np.sqrt(squares))
        indicators.name = "indicators"
        dofs, test_dofs = (
            sum(block.global_size for block in blocks.values())
            for blocks in (system.trials, system.tests)
        )
        seconds = labelled.comm.bcast(time.perf_counter() - start)
        level = Level(0, labelled.num_cells, dofs, test_dofs, estimator, iterations, seconds)
        meshes = {name: test.mesh for name, test in discrete.test_meshes.items()}
        return Solution(self.problem, discrete.fields(x), indicators, meshes, [level])


def solve(
    problem: Problem,
    *,
    degree: int = 2,
    formulation: str = "mild",
    test_meshes: str = "coarsened",
    test_spaces: str = "auto",
    solver: str = "minres",
    rtol: float = 1e-8,
    length_scale: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve a problem on its mesh.

    Args:
        problem: The problem.
        degree: The polynomial degree of u.
        formulation: For elliptic problems: "mild" (or "mixed"), "mild-weak" (or "mixed-weak"),
            or "second-order".
        test_meshes: Where the test spaces of boundary residuals live: on the "coarsened" mesh
            with the same boundary facets, or on the "trial" mesh.
        test_spaces: Whether the H(div) test space is the "paper"'s, or "reduced" to lowest order
            away from the boundary. "auto" reduces it on coarsened meshes in 3D, and in 2D if
            the first mesh has over 4,000 cells.
        solver: "minres", "cg" or "direct".
        rtol: By how much the iterative solvers reduce the preconditioned residual.
        length_scale: The length that weights the norms. By default, half the longest side of the
            bounding box.
        petsc_options: Options for the linear solver and its blocks, without a prefix.

    Raises:
        ConvergenceError: If the linear solver fails.
    """
    with Solver(
        problem,
        degree=degree,
        formulation=formulation,
        test_meshes=test_meshes,
        test_spaces=test_spaces,
        solver=solver,
        rtol=rtol,
        length_scale=length_scale,
        petsc_options=petsc_options,
    ) as kept:
        return kept.solve()


def check_choice(keyword: str, value: object, choices: Any) -> None:
    """Raise unless a keyword has one of these values."""
    if value not in choices:
        raise ValueError(f"{keyword} must be one of {list(choices)}, not {value!r}.")


def check_positive(keyword: str, value: Any, below: float = np.inf) -> None:
    """Raise unless a keyword is a positive number below a bound."""
    if not isinstance(value, Real) or not 0 < float(value) < below:
        bound = "" if below == np.inf else f" below {below}"
        raise ValueError(f"{keyword} must be a positive number{bound}, not {value!r}.")
