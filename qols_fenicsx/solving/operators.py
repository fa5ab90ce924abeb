"""The assembled operators of a problem on its mesh, and solves with them."""

import atexit
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.least_squares.minimal import MinimalDiscretisation, MinimalResiduals
from qols_fenicsx.least_squares.residuals import NotFiniteError, Residuals
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.least_squares.weak_form import WeakForm
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import from_first
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.problems.problem import Problem, functional_of
from qols_fenicsx.solvers import cholesky
from qols_fenicsx.solvers.correction import Corrector, Linear
from qols_fenicsx.solvers.definite import Definite
from qols_fenicsx.solvers.direct import Direct
from qols_fenicsx.solvers.krylov import Krylov
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.solvers.tolerance import Amplification, Relative, Rough, Tolerance
from qols_fenicsx.solving.record import Level, Result
from qols_fenicsx.solving.settings import Settings
from qols_fenicsx.solving.status import Status
from qols_fenicsx.spaces.blocks import Space

_FINE_FIRST_MESH = 4000
# Up to this many unknowns, by dimension, the direct solver takes over from a slow iteration.
_DIRECT_UP_TO = {2: 3_000_000, 3: 300_000}


@dataclass
class Experience:
    """What the solves on one mesh have built and learnt, for those on a refinement of it."""

    test_meshes: Mapping[str, LabelledMesh] = field(default_factory=dict)
    amplification: Amplification = field(default_factory=Amplification)
    was_slow: bool = False


class Operators:
    """The matrices and preconditioners of a problem. They are built when first needed."""

    def __init__(self, problem: Problem, settings: Settings, experience: Experience | None = None):
        self.problem, self.settings = problem, settings
        self.experience = experience or Experience()
        self._hierarchy = hierarchy_of(problem.domain)
        self._workspace: Workspace | None = None
        self._discrete: Discretisation | MinimalDiscretisation

    def solve(
        self,
        guess: Mapping[str, fem.Function] | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
        loads: Problem | None = None,
    ) -> Result:
        """Solve with the present values of the data.

        Args:
            guess: The fields to start from.
            fraction: Without `rtol`, stop once the algebraic error is this share of the estimator.
            expected: A guess at the estimator.
            loads: A problem to solve instead, with the same operator and kinds of conditions.
        """
        start, problem = time.perf_counter(), loads or self.problem
        if self._hierarchy is not (hierarchy := hierarchy_of(self.problem.domain)):
            self._hierarchy, self.experience = hierarchy, Experience()
            self.close()
        self._status = Status(labelled := hierarchy.labelled)
        try:
            if self._workspace is None or self._discrete.is_stale():
                self._set_up()
            iterations = -self._correct.linear.iterations
            try:
                found = self._minimise(loads, guess or {}, fraction, expected)
            except ConvergenceError:
                if not self._may_switch(self._discrete.system, self._correct.linear.name):
                    raise
                # The norms, from which the preconditioner is made, are too far from the operator.
                iterations += self._correct.linear.iterations
                self.experience.was_slow = True
                self._set_up()
                found = self._minimise(loads, guess or {}, fraction, expected)
        except NotFiniteError:
            problem.check()
            raise
        finally:
            self._status.erase()
        (fields, estimator, squares), system, linear = (
            found,
            self._discrete.system,
            self._correct.linear,
        )
        if unused := system.workspace.unused_options():
            warnings.warn(f"PETSc did not use the petsc_options {unused}.", stacklevel=3)

        fields |= problem.derived(fields)
        indicators = labelled.cellwise(np.sqrt(squares))
        indicators.name = "indicators"
        dofs, iterations = _size(system.trials), iterations + linear.iterations
        seconds = from_first(labelled.comm, time.perf_counter() - start)
        figures = dofs, _size(system.fields) - dofs, estimator, iterations, seconds, linear.name
        meshes = {name: test.mesh for name, test in self._discrete.test_meshes.items()}
        return Result(fields, indicators, meshes, Level(0, labelled.num_cells, *figures))

    def close(self) -> None:
        """Free the matrices, on all ranks together."""
        if self._workspace is not None:
            self._workspace.close()
            self._workspace = None

    def release(self) -> None:
        """Leave the matrices to `operators_for`, until others are built on the same ranks."""
        if self._workspace is not None and self not in _released:
            self._workspace.withdraw_options()
            _released.append(self)

    def _minimise(
        self,
        loads: Problem | None,
        guess: Mapping[str, fem.Function],
        fraction: float | None,
        expected: float,
    ) -> tuple[dict[str, fem.Function], float, np.ndarray]:
        """The unknowns, the estimator and the squared indicators."""
        residuals: Residuals | MinimalResiduals
        if isinstance(self._discrete, MinimalDiscretisation):
            with self._status.phase("assembly"):
                residuals = MinimalResiduals(self._discrete, _weak_form(loads or self.problem))
        else:
            residuals = Residuals(self._discrete, self._terms(loads)) if loads else self._residuals
        x = residuals.start(guess)
        self._correct.linear.watcher = self._status.iteration
        b, estimator, squares = self._correct(residuals, x, self._tolerance(fraction, expected))
        with self._status.phase("estimator"):
            return residuals.fields(x), estimator, squares + residuals.dual_indicators(x, b)

    def _terms(self, problem: Problem) -> Terms:
        s = self.settings
        with self._status.phase("norms"):
            return terms_of(functional_of(problem, s.degree, s.length_scale, s.formulation))

    def _set_up(self) -> None:
        settings, first = self.settings, self._hierarchy.initial
        self.close()
        _close_released(first.comm)
        workspace = Workspace(first.comm, settings.petsc_options)
        try:
            if has_minimal_test_spaces(self.problem, settings):
                with self._status.phase("assembly"):
                    form = _weak_form(self.problem)
                    self._discrete = MinimalDiscretisation(form, int(settings.degree), workspace)
            else:
                self._discretise(self._terms(self.problem), workspace)
            with self._status.phase("preconditioner"):
                system = self._discrete.system
                self._correct = Corrector(system, self._linear_solver(system))
        except Exception:
            workspace.close()
            raise
        self._workspace, self.experience.test_meshes = workspace, self._discrete.test_meshes

    def _discretise(self, terms: Terms, workspace: Workspace) -> None:
        settings, first = self.settings, self._hierarchy.initial
        # Test meshes are no coarser than the first mesh, and in 3D they are large in any case.
        pays = first.dim == 3 or first.num_cells > _FINE_FIRST_MESH or terms.prefers_reduced
        reduce = settings.test_spaces == "reduced" or (settings.test_spaces == "auto" and pays)
        coarsen, earlier = settings.test_meshes == "coarsened", self.experience.test_meshes
        with self._status.phase("assembly"):
            self._discrete = Discretisation(terms, workspace, coarsen, reduce, earlier)
            self._residuals = Residuals(self._discrete, terms)

    def _linear_solver(self, system: SaddlePoint) -> Linear:
        name = self.settings.solver
        may_switch = self._may_switch(system, name)
        if isinstance(self._discrete, MinimalDiscretisation):
            factorise = name == "direct" or (may_switch and self.experience.was_slow)
            return Definite(system, factorise, is_patient=not may_switch)
        pc_type = system.workspace.given("pc_type")
        is_asked = pc_type in ("lu", "cholesky")
        if (
            name != "direct"
            and not is_asked
            and pc_type not in (None, "fieldsplit", "none", "jacobi")
        ):
            raise ValueError(
                f"petsc_options: the whole system is a saddle point, to which {pc_type!r} does not "
                'apply. Set it for a block, as in "fieldsplit_u_pc_type", or use solver="direct".'
            )
        if name == "direct" or is_asked or (may_switch and self.experience.was_slow):
            return Direct(system)
        return Krylov(system, name, is_patient=not may_switch)

    def _may_switch(self, system: SaddlePoint, solver: str) -> bool:
        """Whether the direct solver may take over. A user who tunes the iteration keeps it."""
        fits = (
            cholesky.HAS_MUMPS
            and _size(system.fields) <= _DIRECT_UP_TO[self._hierarchy.labelled.dim]
        )
        is_free = not self.settings.petsc_options and (self.settings.rtol or 1) >= 1e-15
        return solver != "direct" and fits and is_free

    def _tolerance(self, fraction: float | None, expected: float) -> Tolerance:
        linear = self._correct.linear
        if linear.name == "direct":
            return Tolerance(1e-12)
        if rtol := linear.own_rtol or self.settings.rtol:
            return Relative(rtol)
        if not fraction:
            return Tolerance()
        size = _size(self._discrete.system.trials)
        return Rough(fraction, expected, size, self.experience.amplification)


def has_minimal_test_spaces(problem: Problem, settings: Settings) -> bool:
    """Whether these settings mean minimal test spaces for a problem. Collective."""
    is_second_order = settings.formulation in (None, "second-order")
    if settings.test_spaces == "minimal":
        if not is_second_order:
            raise ValueError(
                'test_spaces="minimal" is for formulation="second-order", not for '
                f"{settings.formulation!r}."
            )
        if obstacle := problem.obstacle_to_minimal():
            raise ValueError(f'test_spaces="minimal" is not stable here: {obstacle}. Use "auto".')
        return True
    # Options for the blocks of a saddle point, or for its test meshes, ask for that saddle point.
    is_open = not settings.petsc_options and settings.test_meshes == "coarsened"
    is_wanted = settings.test_spaces == "auto" and settings.is_certified and is_second_order
    return is_wanted and is_open and problem.obstacle_to_minimal() is None


def _weak_form(problem: Problem) -> WeakForm:
    form = problem.weak_form()
    assert form is not None
    return form


def _size(spaces: Mapping[str, Space]) -> int:
    return sum(space.global_size for space in spaces.values())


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
