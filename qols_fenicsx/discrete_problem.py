"""A problem on one mesh, with all that its degrees, goals and loads share."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

from mpi4py import MPI

from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.engine.engine import Assembled, Engine, Fields, LevelCache, NotFiniteError
from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings, check_choice
from qols_fenicsx.galerkin.engine import GalerkinEngine
from qols_fenicsx.galerkin.newton_engine import NewtonEngine
from qols_fenicsx.galerkin.same_operator import have_same_operator
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.least_squares.engine import LeastSquaresEngine
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.problem import Problem, functional_of, has_functional

# Those whose matrices wait for a further goal. The next work on their ranks frees them.
_waiting: list["DiscreteProblem"] = []


class DiscreteProblem:
    """A problem with its engines, each of which assembles its matrices once.

    Args:
        problem: The problem. Only its loads may change from here on.
        settings: How it is solved.
        cache: What the solves on a coarser mesh have left.

    Attributes:
        control: The problem's error control, and with it the weak form.
        shared: Galerkin's matrices, by degree.
    """

    def __init__(self, problem: Problem, settings: Settings, cache: LevelCache | None = None):
        self.problem, self.settings, self.cache = problem, settings, cache or LevelCache()
        self.hierarchy, self.control = hierarchy_of(problem.domain), problem.error_control()
        self._engines: dict[tuple[type, int], Engine] = {}
        self.shared: dict[int, Assembled] = defaultdict(Assembled)

    @classmethod
    def certified(cls, problem: Problem, settings: Settings) -> Self:
        """The same with the `certified_settings`."""
        return cls(problem, certified_settings(problem, problem.error_control(), settings))

    def share_with(self, others: Iterable["DiscreteProblem"]) -> None:
        """Use the matrices of another load case on this mesh, if one has the same. Collective."""
        for other in others if self.is_galerkin and not self.control.nonlinearity else ():
            forms = self.control.weak_form, other.control.weak_form
            is_linear = other.is_galerkin and not other.control.nonlinearity
            if is_linear and have_same_operator(*cast(tuple[WeakForm, WeakForm], forms)):
                self.shared = other.shared
                return

    @cached_property
    def is_galerkin(self) -> bool:
        """Whether its settings mean Galerkin's method, and not the paper's saddle point."""
        return means_galerkin(self.problem, self.control, self.settings)

    @property
    def engine(self) -> Engine:
        """The engine that the settings ask for."""
        return (self.galerkin if self.is_galerkin else self.least_squares)(self.settings.degree)

    def galerkin(self, degree: int) -> Engine:
        """The engine of the weak form at some degree. Only the user's own gets the options."""
        assert self.control.weak_form is not None
        if (GalerkinEngine, degree) not in self._engines:
            settings, cache = self.settings, self.cache
            if degree != settings.degree or not self.is_galerkin:
                is_direct = settings.solver == "direct" or cache.was_slow
                settings = Settings(degree, solver="direct" if is_direct else "minres")
                cache = LevelCache()
            form = self.control.weak_form
            if laws := self.control.nonlinearity:
                engine: Engine = NewtonEngine(form, laws, settings, cache)
            else:
                engine = GalerkinEngine(form, settings, cache)
                engine.assembled = self.shared[degree]
            self._engines[GalerkinEngine, degree] = engine
        return self._engines[GalerkinEngine, degree]

    def least_squares(self, degree: int) -> Engine:
        """The engine of the functional at some degree."""
        if (LeastSquaresEngine, degree) not in self._engines:
            is_own = degree == self.settings.degree
            cache = self.cache if is_own else LevelCache(was_slow=self.cache.was_slow)
            terms, settings = (
                self.terms(self.problem, degree),
                replace(self.settings, degree=degree),
            )
            engine = LeastSquaresEngine(terms, self.hierarchy, settings, cache)
            self._engines[LeastSquaresEngine, degree] = engine
        return self._engines[LeastSquaresEngine, degree]

    def terms(self, problem: Problem, degree: int) -> Terms:
        """The functional of a problem on this mesh, with these settings."""
        keywords = self.settings.length_scale, self.settings.formulation
        return terms_of(functional_of(problem, degree, *keywords))

    def solve(
        self,
        guess: Fields | None = None,
        *,
        engine: Engine | None = None,
        fraction: float | None = None,
        expected: float = 0,
    ) -> Result:
        """The solution with its derived fields, by one of its engines. See `Engine.solve`."""
        self._make_room()
        try:
            result = (engine or self.engine).solve(
                None, guess, fraction=fraction, expected=expected
            )
        except NotFiniteError:
            self.problem.check()
            raise
        return result._replace(fields=result.fields | self.problem.derived(result.fields))

    def is_stale(self) -> bool:
        """Whether the mesh or the operator has changed since the last solve. Collective."""
        return self.hierarchy is not hierarchy_of(self.problem.domain) or self.engine.is_stale()

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Keep the matrices that a block builds, until other work on these ranks needs the room.

        The garbage collector cannot free them, since it does not run on all ranks together.
        """
        self._make_room()
        try:
            yield
        finally:
            if any(engine.is_open for engine in self._engines.values()) and self not in _waiting:
                _waiting.append(self)

    def close(self) -> None:
        """Free all matrices, on all ranks together."""
        if self in _waiting:
            _waiting.remove(self)
        for engine in self._engines.values():
            engine.close()

    def _make_room(self) -> None:
        if self in _waiting:
            _waiting.remove(self)
        for other in _waiting.copy():
            ranks = other.hierarchy.labelled.comm.Compare(self.hierarchy.labelled.comm)
            if ranks in (MPI.IDENT, MPI.CONGRUENT) and other.shared is not self.shared:
                other.close()


def certified_settings(problem: Problem, control: ErrorControl, settings: Settings) -> Settings:
    """The settings of a run that a certificate or a goal steers. Collective."""
    settings = replace(settings, is_certified=True)
    if settings.formulation is None and not means_galerkin(problem, control, settings):
        return replace(settings, formulation=control.certified_formulation)
    return settings


def means_galerkin(problem: Problem, control: ErrorControl, settings: Settings) -> bool:
    """Whether some settings mean minimal test spaces for a problem. Collective."""
    if (form := control.weak_form) is not None and control.nonlinearity:
        _check_nonlinear(settings)
        return True
    if form is not None and form.law.contact:
        _check_joints(problem, form, settings)
        return True
    # Options for the blocks of a saddle point, or for its test meshes, ask for that saddle point.
    names_blocks = any(
        "fieldsplit" in f"{k} {v}" for k, v in (settings.petsc_options or {}).items()
    )
    is_open = not has_functional(problem) or (
        not names_blocks and settings.test_meshes == "coarsened"
    )
    if settings.test_spaces != "minimal" and not (settings.test_spaces == "auto" and is_open):
        return False
    if form is None:
        obstacle = f"{type(problem).__name__} has no weak form"
    elif settings.formulation in form.names.others:
        obstacle = f"it is for the second-order formulation, not for {settings.formulation!r}"
    elif form.constraint is not None and settings.degree == 1:
        obstacle = "a pressure needs a degree of at least 2"
    else:
        obstacle = form.obstacle or ""
    if obstacle and not has_functional(problem):
        raise ValueError(
            f"{type(problem).__name__} has no least_squares, and Galerkin's method does not "
            f"apply: {obstacle}."
        )
    if obstacle and settings.test_spaces == "minimal":
        raise ValueError(f'test_spaces="minimal" does not apply: {obstacle}. Use "auto".')
    is_wanted = settings.test_spaces == "minimal" or settings.is_certified
    is_wanted |= control.prefers_minimal or not has_functional(problem)
    is_known = not problem.formulations or settings.formulation in (None, *problem.formulations)
    return is_wanted and is_known and not obstacle


def _check_nonlinear(settings: Settings) -> None:
    """Only minimal test spaces carry radiation and nonlinear data."""
    for keyword, allowed in (
        ("test_spaces", ("auto", "minimal")),
        ("formulation", (None, "second-order")),
    ):
        if (value := vars(settings)[keyword]) not in allowed:
            raise ValueError(
                f"{keyword}={value!r} is for linear problems. Radiation and nonlinear data are "
                f"solved by Newton's method with {keyword}={allowed[1]!r}."
            )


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
    if formulation in form.names.others and settings.test_spaces == "minimal":
        raise ValueError(
            'test_spaces="minimal" does not apply: it is for the second-order formulation, not '
            f"for {formulation!r}, which cannot carry a contact either."
        )
    if formulation in form.names.others:
        warnings.warn(
            f'"second-order" with minimal test spaces is used in place of "{formulation}", which '
            "cannot carry the jump of u at a contact.",
            stacklevel=2,
        )
