"""The assembled operators of a problem on its mesh, and solves with them."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from qols_fenicsx.engine.record import Level, Result
from qols_fenicsx.engine.settings import Settings, check_choice
from qols_fenicsx.engine.status_line import Status
from qols_fenicsx.galerkin.discretisation import MinimalDiscretisation, MinimalResiduals
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.geometry.domain import hierarchy_of
from qols_fenicsx.la import cholesky
from qols_fenicsx.la.conjugate_gradients import ConjugateGradients
from qols_fenicsx.la.defect_correction import DefectCorrection, Linear
from qols_fenicsx.la.direct import Direct
from qols_fenicsx.la.krylov import Krylov
from qols_fenicsx.la.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.la.taylor_hood import TaylorHood
from qols_fenicsx.la.tolerance import Amplification, Inexact, Relative, Tolerance
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.least_squares.residuals import NotFiniteError, Residuals
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import from_first
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.problems.problem import Problem, functional_of
from qols_fenicsx.spaces.blocks import Space

_FINE_FIRST_MESH = 4000


@dataclass
class LevelCache:
    """What the solves on one mesh have built and learnt, for those on a refinement of it."""

    test_meshes: Mapping[str, LabelledMesh] = field(default_factory=dict)
    amplification: Amplification = field(default_factory=Amplification)
    was_slow: bool = False


class Operators:
    """The matrices and preconditioners of a problem. They are built when first needed.

    Args:
        problem: The problem.
        settings: How to solve it.
        cache: What the solves on a coarser mesh have left.
        form: Its weak form, if the caller has it and has chosen minimal test spaces.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        cache: LevelCache | None = None,
        form: WeakForm | None = None,
    ):
        self.problem, self.settings = problem, settings
        self.cache = cache or LevelCache()
        self._hierarchy = hierarchy_of(problem.domain)
        self._workspace: Workspace | None = None
        # The weak form of the latest set-up, until a solve has used it.
        self._form = form
        self._discrete: Discretisation | MinimalDiscretisation

    def solve(
        self,
        guess: Mapping[str, fem.Function] | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
        loads: Problem | WeakForm | None = None,
    ) -> Result:
        """Solve with the present values of the data.

        Args:
            guess: The fields to start from.
            fraction: Without `rtol`, stop once the algebraic error is this share of the estimator.
            expected: A guess at the estimator.
            loads: A problem to solve instead, with the same operator and kinds of conditions.
                Minimal test spaces take a weak form too.
        """
        start = time.perf_counter()
        problem = self.problem if loads is None or isinstance(loads, WeakForm) else loads
        if self._hierarchy is not (hierarchy := hierarchy_of(self.problem.domain)):
            self._hierarchy, self.cache = hierarchy, LevelCache()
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
                self.cache.was_slow = True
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

        if not isinstance(loads, WeakForm):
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

    @property
    def is_open(self) -> bool:
        """Whether the matrices are there."""
        return self._workspace is not None

    def _minimise(
        self,
        loads: Problem | WeakForm | None,
        guess: Mapping[str, fem.Function],
        fraction: float | None,
        expected: float,
    ) -> tuple[dict[str, fem.Function], float, np.ndarray]:
        """The unknowns, the estimator and the squared indicators."""
        residuals: Residuals | MinimalResiduals
        unit = 1.0
        if isinstance(self._discrete, MinimalDiscretisation):
            with self._status.phase("assembly"):
                if loads is not None and not isinstance(loads, WeakForm):
                    loads = loads.error_control().weak_form
                self._form = loads or self._form or self.problem.error_control().weak_form
                assert self._form is not None
                residuals, unit = MinimalResiduals(self._discrete, self._form), self._form.unit
                self._form = None
        else:
            assert not isinstance(loads, WeakForm)
            residuals = Residuals(self._discrete, self._terms(loads)) if loads else self._residuals
        x = residuals.start(guess)
        self._correct.linear.watcher = self._status.iteration
        b, estimator, squares = self._correct(
            residuals, x, self._tolerance(fraction, expected * np.sqrt(unit))
        )
        with self._status.phase("estimator"):
            squares = squares + residuals.dual_indicators(x, b)
            return residuals.fields(x), estimator / np.sqrt(unit).item(), squares / unit

    def _terms(self, problem: Problem) -> Terms:
        s = self.settings
        with self._status.phase("norms"):
            return terms_of(functional_of(problem, s.degree, s.length_scale, s.formulation))

    def _set_up(self) -> None:
        settings, first = self.settings, self._hierarchy.initial
        self.close()
        workspace = Workspace(first.comm, settings.petsc_options)
        try:
            if (form := self._form or minimal_form(self.problem, settings)) is not None:
                with self._status.phase("assembly"):
                    self._form = form
                    self._discrete = MinimalDiscretisation(form, int(settings.degree), workspace)
            else:
                self._discretise(self._terms(self.problem), workspace)
            with self._status.phase("preconditioner"):
                system = self._discrete.system
                self._correct = DefectCorrection(system, self._linear_solver(system))
        except Exception:
            workspace.close()
            raise
        self._workspace, self.cache.test_meshes = workspace, self._discrete.test_meshes

    def _discretise(self, terms: Terms, workspace: Workspace) -> None:
        settings, first = self.settings, self._hierarchy.initial
        # Test meshes are no coarser than the first mesh, and in 3D they are large in any case.
        pays = first.dim == 3 or first.num_cells > _FINE_FIRST_MESH or terms.prefers_reduced
        reduce = settings.test_spaces == "reduced" or (settings.test_spaces == "auto" and pays)
        coarsen, earlier = settings.test_meshes == "coarsened", self.cache.test_meshes
        with self._status.phase("assembly"):
            self._discrete = Discretisation(terms, workspace, coarsen, reduce, earlier)
            self._residuals = Residuals(self._discrete, terms)

    def _linear_solver(self, system: SaddlePoint) -> Linear:
        name = self.settings.solver
        may_switch = self._may_switch(system, name)
        if isinstance(self._discrete, MinimalDiscretisation):
            factorise = name == "direct" or (may_switch and self.cache.was_slow)
            kind = ConjugateGradients if self._discrete.pressures is None else TaylorHood
            return kind(system, factorise, is_patient=not may_switch)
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
        if name == "direct" or is_asked or (may_switch and self.cache.was_slow):
            return Direct(system)
        return Krylov(system, name, is_patient=not may_switch)

    def _may_switch(self, system: SaddlePoint, solver: str) -> bool:
        """Whether the direct solver may take over. A user who tunes the iteration keeps it."""
        size, dim = _size(system.fields), self._hierarchy.labelled.dim
        fits = cholesky.pays_with_mumps(size, dim, cholesky.RESCUE)
        is_free = not self.settings.petsc_options and (self.settings.rtol or 1) >= 1e-15
        return solver != "direct" and fits and is_free

    def _tolerance(self, fraction: float | None, expected: float) -> Tolerance:
        linear = self._correct.linear
        if linear.name == "direct":
            return Tolerance(1e-12)
        if rtol := linear.own_rtol or self.settings.rtol:
            return Relative(rtol)
        if not fraction or (isinstance(linear, TaylorHood) and linear.is_factorised):
            return Tolerance()
        size = _size(self._discrete.system.trials)
        if isinstance(self._discrete, MinimalDiscretisation) and linear.name == "cg":
            # The residual of conjugate gradients is near the energy error, and needs no check.
            return Inexact(fraction, expected, size, Amplification(2.0), usual=0.1)
        return Inexact(fraction, expected, size, self.cache.amplification)


def minimal_form(problem: Problem, settings: Settings) -> WeakForm | None:
    """A problem's weak form, if these settings mean minimal test spaces for it. Collective."""
    control = problem.error_control()
    if (form := control.weak_form) is not None and form.contact:
        _check_joints(problem, form, settings)
        return form
    # Options for the blocks of a saddle point, or for its test meshes, ask for that saddle point.
    is_open = not settings.petsc_options and settings.test_meshes == "coarsened"
    if settings.test_spaces != "minimal" and not (settings.test_spaces == "auto" and is_open):
        return None
    if form is None:
        obstacle = f"{type(problem).__name__} has no weak form"
    elif settings.formulation in form.other_formulations:
        obstacle = f"it is for the second-order formulation, not for {settings.formulation!r}"
    elif form.constraint is not None and settings.degree == 1:
        obstacle = "a pressure needs a degree of at least 2"
    else:
        obstacle = form.obstacle or ""
    if settings.test_spaces == "minimal" and obstacle:
        raise ValueError(f'test_spaces="minimal" does not apply: {obstacle}. Use "auto".')
    is_wanted = (
        settings.test_spaces == "minimal" or settings.is_certified or control.prefers_minimal
    )
    is_known = not problem.formulations or settings.formulation in (None, *problem.formulations)
    return form if is_wanted and is_known and not obstacle else None


def _check_joints(problem: Problem, form: WeakForm, settings: Settings) -> None:
    """Only minimal test spaces carry `contact`. Raise, or warn, if something else was asked for."""
    formulation = settings.formulation
    if form.obstacle:
        raise ValueError(f"contact needs a symmetric, coercive problem, but {form.obstacle}.")
    if settings.test_spaces not in ("auto", "minimal"):
        raise ValueError(
            f"test_spaces={settings.test_spaces!r} cannot carry the jump of u at a contact. "
            'Use "auto" or "minimal".'
        )
    if formulation is not None:
        check_choice("formulation", formulation, problem.formulations)
    if formulation in form.other_formulations and settings.test_spaces == "minimal":
        raise ValueError(
            'test_spaces="minimal" does not apply: it is for the second-order formulation, not '
            f"for {formulation!r}, which cannot carry a contact either."
        )
    if formulation in form.other_formulations:
        warnings.warn(
            f'"second-order" with minimal test spaces is used in place of "{formulation}", which '
            "cannot carry the jump of u at a contact.",
            stacklevel=2,
        )


def _size(spaces: Mapping[str, Space]) -> int:
    return sum(space.global_size for space in spaces.values())
