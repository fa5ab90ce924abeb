"""The assembled operators of a problem on its mesh, and solves with them."""

import atexit
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer

from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, from_first
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.problems.problem import Problem, functional_of
from qols_fenicsx.solvers.direct import Direct
from qols_fenicsx.solvers.krylov import Iteration, minres, schur_cg
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.solvers.tolerance import Tolerance
from qols_fenicsx.solving.record import Level, Result
from qols_fenicsx.solving.settings import Settings

_FINE_FIRST_MESH = 4000
_DIRECT_UP_TO = {2: 3_000_000, 3: 300_000}
SOLVERS: dict[str, Callable[[SaddlePoint], Iteration | Direct]] = {
    "minres": minres,
    "cg": schur_cg,
    "direct": Direct,
}


@dataclass
class Experience:
    """What the solves on one mesh have built and learnt, for those on a refinement of it."""

    test_meshes: Mapping[str, LabelledMesh] = field(default_factory=dict)
    tolerance: Tolerance = field(default_factory=lambda: Tolerance(1e-8))
    was_slow: bool = False


class Operators:
    """The matrices and preconditioners of a problem. They are built when first needed."""

    def __init__(self, problem: Problem, settings: Settings, experience: Experience | None = None):
        self.problem, self.settings = problem, settings
        self.experience = experience or Experience()
        self._workspace: Workspace | None = None

    def close(self) -> None:
        """Free the matrices, on all ranks together."""
        if self._workspace is not None:
            self._workspace.close()
            self._workspace = None

    def release(self) -> None:
        """Leave the matrices to `operators_for`, until others are built on the same ranks."""
        _released.append(self)

    def _set_up(self) -> None:
        self.close()
        _close_released(self.problem.domain.mesh.comm)
        settings, first = self.settings, hierarchy_of(self.problem.domain).initial
        with Timer("qols norms"):
            functional = functional_of(
                self.problem, settings.degree, settings.length_scale, settings.formulation
            )
        coarsen = settings.test_meshes == "coarsened"
        pays = coarsen and (first.dim == 3 or first.num_cells > _FINE_FIRST_MESH)
        reduce = settings.test_spaces == "reduced" or (settings.test_spaces == "auto" and pays)
        workspace = Workspace(first.comm, settings.petsc_options)
        try:
            with Timer("qols assembly"):
                self._discrete = Discretisation(
                    functional, workspace, coarsen, reduce, self.experience.test_meshes
                )
            with Timer("qols preconditioner"):
                system = self._discrete.system
                is_direct = self.experience.was_slow and self._can_factorise(system)
                self._linear = SOLVERS["direct" if is_direct else settings.solver](system)
        except Exception:
            workspace.close()
            raise
        self._workspace, self.experience.test_meshes = workspace, self._discrete.test_meshes

    def _can_factorise(self, system: SaddlePoint) -> bool:
        size = sum(block.global_size for block in system.fields.values())
        fits = size <= _DIRECT_UP_TO[self.problem.domain.mesh.topology.dim]
        return fits and not self.settings.petsc_options and (self.settings.rtol or 1) >= 1e-15

    def _iterate(self, b: np.ndarray, x: np.ndarray) -> int:
        system = self._discrete.system
        patient = isinstance(self._linear, Direct) or not self._can_factorise(system)
        try:
            with Timer("qols iteration"):
                return self._linear.solve(b, x, self.experience.tolerance, patient)
        except ConvergenceError:
            if patient:
                raise
        self.experience.was_slow = True
        self._set_up()
        return self._iterate(b, x)

    def solve(
        self,
        guess: Mapping[str, fem.Function] | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
    ) -> Result:
        """Solve with the present values of the data.

        Args:
            guess: The fields to start from.
            fraction: Without `rtol`, stop once the algebraic error is this share of the estimator.
            expected: A guess at the estimator.
        """
        start, labelled = time.perf_counter(), hierarchy_of(self.problem.domain).labelled
        if self._workspace is None or self._discrete.assembler.is_stale():
            self._set_up()
        system, tolerance = self._discrete.system, self.experience.tolerance
        tolerance.rtol = self.settings.rtol or (1e-11 if fraction else 1e-8)
        fraction = 0 if self.settings.rtol or self.settings.solver == "direct" else fraction or 0
        b, x = self._discrete.right_hand_side(), np.zeros(system.size)
        if anywhere(labelled.comm, ~np.isfinite(b)):
            self.problem.check()
            raise ValueError("The data are not finite at some quadrature point.")
        for name, function in (guess or {}).items():
            x[system.slices[name]] = function.x.array[system.trials[name].free]

        iterations = 0
        while True:
            tolerance.error = fraction * expected
            iterations += self._iterate(b, x)
            with Timer("qols estimator"):
                estimator, squares = self._discrete.estimate(x, b)
            if not np.isfinite(estimator):
                raise ValueError("The data are not finite at some quadrature point.")
            if fraction == 0 or estimator >= expected / 2:
                break
            expected = estimator
        discrete, system = self._discrete, self._discrete.system
        if unused := system.workspace.unused_options():
            warnings.warn(f"PETSc did not use the petsc_options {unused}.", stacklevel=3)

        indicators = labelled.cellwise(np.sqrt(squares))
        indicators.name = "indicators"
        dofs, test_dofs = (
            sum(block.global_size for block in blocks.values())
            for blocks in (system.trials, system.tests)
        )
        seconds = from_first(labelled.comm, time.perf_counter() - start)
        ran = "direct" if isinstance(self._linear, Direct) else self.settings.solver
        level = Level(0, labelled.num_cells, dofs, test_dofs, estimator, iterations, seconds, ran)
        meshes = {name: test.mesh for name, test in discrete.test_meshes.items()}
        return Result(discrete.fields(x), indicators, meshes, level)


_released: list[Operators] = []


def operators_for(problem: Problem, settings: Settings) -> Operators:
    """The operators of the latest solve if they are this problem's, and otherwise new ones.

    The caller releases them again.
    """
    for kept in _released:
        if kept.problem is problem and kept.settings is settings:
            _released.remove(kept)
            return kept
    return Operators(problem, settings)


@atexit.register
def _close_released(comm: MPI.Comm | None = None) -> None:
    """Only the ranks that built operators together can free them."""
    for kept in list(_released):
        if comm is None or comm.Compare(kept.problem.domain.mesh.comm) in (
            MPI.IDENT,
            MPI.CONGRUENT,
        ):
            _released.remove(kept)
            kept.close()
