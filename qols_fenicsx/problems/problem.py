"""The base class of problems: data that follow the mesh, and their equations."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, ClassVar, Self

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.computed import is_computed
from qols_fenicsx.data.fitted_callables import FittedCallable
from qols_fenicsx.data.transfer import Carrier, snapshots, terminals_of
from qols_fenicsx.domains.ancestor import Ancestor
from qols_fenicsx.domains.domain import Domain, carried, follow_mesh, hierarchy_of, labelled_of
from qols_fenicsx.domains.remeshing import Remeshing
from qols_fenicsx.failures import together
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.galerkin.law import FacetLaw, Law, VolumeLaw, laws_of
from qols_fenicsx.galerkin.weak_form import Dirichlet, Loads, WeakForm
from qols_fenicsx.least_squares.functional import LeastSquares, terms_of
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems import data
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum, Reader, Shape, TracedCallable
from qols_fenicsx.problems.regions import incompressibility
from qols_fenicsx.problems.totals import DistributedLoad
from qols_fenicsx.spaces.norms import H1Norm


@dataclass
class Provenance:
    """What a problem remembers of how it was given.

    Attributes:
        posed: The domain on which it was posed, and on which its predicates selected.
        traced: Its callables, with what they gave.
        totals: The loads that were given by their totals, as plain tuples.
        computed: The names of the data that hold a field of another solution.
    """

    posed: Ancestor
    traced: list[TracedCallable] = field(default_factory=list)
    totals: list[tuple] = field(default_factory=list)
    computed: frozenset[str] = frozenset()


class Problem:
    """A boundary value problem. A subclass stores its data, and writes one of two methods or both.

    They are `least_squares`, for a functional, and `error_control`, for a weak form.

    Attributes that are UFL expressions or boundary fields, or lists, tuples or dicts of those,
    follow the mesh through refinement, and a solution keeps their values.

    Attributes:
        formulations: The names that `least_squares` takes as a third argument, if it has one.
        interior_conditions: The keywords of `conditions` that may lie on interior facets.
        additive_conditions: Those that may share facets, so that their fields overlap.
        may_revolve: Whether its equations have the weight and the terms of `Domain.revolved`.
    """

    formulations: ClassVar[tuple[str, ...]] = ()
    interior_conditions: ClassVar[tuple[str, ...]] = ()
    additive_conditions: ClassVar[tuple[str, ...]] = ()
    may_revolve: ClassVar[bool] = False

    def __init__(self, domain: Domain):
        if not isinstance(domain, Domain):
            raise TypeError(
                f"A problem needs a Domain, not {type(domain).__name__}. "
                "Use Domain(mesh) or read_mesh(path)."
            )
        if domain.is_revolved and not self.may_revolve:
            raise ValueError(
                f"{type(self).__name__} does not have the equations of a body of revolution. If "
                "its forms have the weight 2πr, give the class may_revolve = True."
            )
        follow_mesh(domain)
        self.domain, self.provenance = domain, Provenance(Ancestor.at(domain))

    @cached_property
    def provenance(self) -> Provenance:
        """How the problem was given. This is internal."""
        return Provenance(Ancestor.at(self.domain))

    def __init_subclass__(cls, **keywords: Any):
        """What the methods of a user's subclass raise on one rank, they raise on all."""
        super().__init_subclass__(**keywords)
        if not cls.__module__.startswith("qols_fenicsx."):
            for name in vars(cls).keys() & {"least_squares", "error_control", "check", "derived"}:
                setattr(cls, name, _failing_together(vars(cls)[name]))

    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional on `self.domain`, for these keywords of `solve`."""
        raise ValueError(
            f"{type(self).__name__} has no least_squares, which the paper's test spaces need. "
            'Write that method, or leave test_spaces at "auto".'
        )

    def error_control(self) -> ErrorControl:
        """How its error is measured and lowered. By default, from the functional alone."""
        return ErrorControl()

    def weak_form(
        self,
        energy: H1Norm | VolumeLaw,
        *,
        shape: Shape = (),
        source: Expr | None = None,
        inflow: BoundaryField | None = None,
        dirichlet: BoundaryField | None = None,
        incompressible: bool = False,
        outflow: FacetLaw | None = None,
    ) -> WeakForm:
        """The equation energy(u, v) = ∫ source·v + ∮ inflow·v, for an `ErrorControl`.

        Args:
            energy: The bilinear form, as a norm or as a law. A law is a function in UFL from
                (u, ∇u, p) to a flux and a source, and stands for ∫ flux:∇v + source·v. With the
                Dirichlet condition, the form must be symmetric and positive definite.
            shape: The shape of u.
            source: The load in the volume.
            inflow: The load on the boundary.
            dirichlet: The value of u where it is given.
            incompressible: Whether div u = 0, with the unknown "pressure" as its multiplier. A law
                then has the term -p I in its flux.
            outflow: With a law, a function from u to the boundary field of what flows out.
        """
        hierarchy, empty = hierarchy_of(self.domain), BoundaryField(self.domain.mesh)
        if isinstance(energy, H1Norm):
            if outflow is not None:
                raise TypeError("outflow goes with a law. A norm has its own `boundary`.")
            energy, outflow = laws_of(energy, incompressible)
        law = Law(hierarchy.labelled, shape, energy, outflow)
        held, constraint, obstacle = dirichlet or empty, None, None
        if incompressible:
            constraint, obstacle = incompressibility(hierarchy, law.stiffness_data, held, held)
        loads, conditions = Loads(source, None, inflow or empty), tuple(map(Dirichlet, held.parts))
        obstacle = law.flaw(incompressible) or obstacle
        return WeakForm(hierarchy, law, loads, conditions, constraint=constraint, obstacle=obstacle)

    def check(self) -> None:
        """Raise if the data, as they stand, admit no solution. `solve` calls this first."""
        for name, value in named_data(self):
            data.check_finite(self.domain, name, value)

    def derived(self, fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
        """Further fields for the solution, by name, computed from the unknowns."""
        return {}

    def vibrating(self) -> Self:
        """The problem whose `derived` fields suit its modes. Raises if it has no modes."""
        return self

    def coefficient(self, keyword: str, datum: Datum, shapes: Sequence[Shape] = ((),)) -> Any:
        """A datum or a dict of data by material as a UFL expression; None stays None.

        Args:
            keyword: What error messages call it.
            datum: The user's value.
            shapes: The shapes that it may have.
        """
        return (
            None
            if datum is None
            else data.coefficient(self.domain, self._reader(), keyword, datum, shapes)
        )

    def conditions(self, **conditions: tuple[Datum, Shape]) -> list[BoundaryField]:
        """Boundary conditions, given as `keyword=(the user's value, its shape)`, as fields.

        Returns:
            A field for each keyword, and lastly one that is zero on the boundary they leave.
        """
        labelled, reader = labelled_of(self.domain), self._reader()
        kinds = self.interior_conditions, self.additive_conditions
        fields = list(data.boundary_conditions(self.domain, reader, conditions, *kinds).values())
        rest = np.setdiff1d(labelled.boundary, np.concatenate([[], *(f.sides for f in fields)]))
        parts = (Part(rest, ufl.zero()),) if anywhere(labelled.comm, len(rest) > 0) else ()
        return [*fields, BoundaryField(self.domain.mesh, parts)]

    def refined(self, times: int = 1, cells: npt.ArrayLike | None = None) -> Self:
        """The same problem on `domain.refined(times, cells)`.

        Constants stay linked to the originals. Functions are copied with their present values.
        """
        return carried_problem(self, follow_mesh(self.domain).bisected(times, cells))

    def _reader(self) -> Reader:
        return Reader(labelled_of(self.domain), self.provenance.traced, self.provenance.totals)


def _failing_together(method: Any) -> Callable:
    @wraps(method)
    def call(problem: Problem, *arguments: Any, **keywords: Any) -> Any:
        with together(problem.domain.mesh.comm):
            return method.__get__(problem, type(problem))(*arguments, **keywords)

    return call


def has_functional(problem: Problem) -> bool:
    """Whether a problem has written `least_squares`."""
    return type(problem).least_squares is not Problem.least_squares


def own_functional(problem: Problem, base: type[Problem]) -> str | None:
    """The obstacle to minimal test spaces, if a subclass has replaced a problem's functional."""
    is_own = type(problem).least_squares is not base.least_squares
    return f"{type(problem).__name__} has a functional of its own" if is_own else None


def contact_of(problem: Problem) -> BoundaryField:
    """The conductances on a problem's joints, across which u may jump. Collective."""
    form = problem.error_control().weak_form
    return form.law.contact if form else BoundaryField(problem.domain.mesh)


def affordable_degree(problem: Problem, limits: Mapping[int, Mapping[int, int]]) -> int:
    """The highest degree that a mesh affords, given the most cells by dimension and degree."""
    labelled = labelled_of(problem.domain)
    return max(
        (k for k, cells in limits[labelled.dim].items() if labelled.num_cells <= cells), default=2
    )


def check_problem(problem: object) -> None:
    """Raise unless this is a problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"A problem is needed, not {type(problem).__name__}.")


def refresh(problem: Problem, is_repeated: bool = False) -> None:
    """Bring a problem up to date with its mesh and its callables, and check it, before a solve.

    A callable for UFL is read when the problem is made. If it has changed since, that may be a
    loop's variable that has moved on, and gets a warning. Between a solver's solves it is an error.
    """
    check_problem(problem)
    follow_mesh(problem.domain)
    for sampled in _sampled_in(problem):
        sampled.sample()
    _normalise(problem)
    for traced in problem.provenance.traced:
        if traced.has_changed():
            message = (
                f"{traced.keyword}: the callable now gives other values than when the problem was "
                "made, and the problem keeps those. To change a datum, write it with a "
                "dolfinx.fem.Constant and set its value, or make the problem anew."
            )
            if is_repeated:
                raise ValueError(message)
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    problem.check()


def snapshot[P: Problem](problem: P) -> P:
    """A copy of a problem that later changes of its data do not reach.

    It shares the mesh, whose nodes `Hierarchy.unmoved` puts back.
    """
    copies = snapshots(_data_of(problem))

    def copied(datum: Expr | BoundaryField) -> Expr | BoundaryField:
        return datum.map(copied) if isinstance(datum, BoundaryField) else ufl.replace(datum, copies)

    twin = _with_data(problem, copied)
    twin.domain = copy.copy(problem.domain)
    return twin


def outdated_fits(problem: Problem) -> list[FittedCallable]:
    """The fits whose callables no longer give the values that were fitted. Collective."""
    for sampled in _sampled_in(problem):
        sampled.verify()
    return [sampled for sampled in _sampled_in(problem) if sampled.is_outdated]


def sampling_misfits(problem: Problem) -> dict[str, float]:
    """For each callable written for NumPy, how far its fit is from it, relative to its size."""
    misfits: dict[str, float] = {}
    for sampled in _sampled_in(problem):
        misfits[sampled.keyword] = max(misfits.get(sampled.keyword, 0), sampled.misfit)
    return misfits


def functional_of(
    problem: Problem, degree: int, length_scale: float | None, formulation: str | None
) -> LeastSquares:
    """The functional for these keywords of `solve`."""
    length = float(length_scale or problem.domain.length_scale)
    named = [formulation] if formulation is not None and problem.formulations else []
    return problem.least_squares(int(degree), length, *named)


def shape_of_u(problem: Problem) -> Shape:
    """The shape of a problem's unknown u."""
    if (form := problem.error_control().weak_form) is not None:
        return form.shape
    return terms_of(functional_of(problem, 2, None, None)).unknowns["u"].function.ufl_shape


def carried_problem[P: Problem](problem: P, refinement: Refinement | Remeshing) -> P:
    """The same problem on a finer mesh, or on another mesh of the same CAD model."""
    fine = _with_data(problem, Carrier(refinement, _data_of(problem)))
    fine.domain = (
        refinement.domain
        if isinstance(refinement, Remeshing)
        else carried(problem.domain, refinement)
    )
    fine.provenance.posed = problem.provenance.posed.refined(refinement)
    if isinstance(refinement, Remeshing):
        _normalise(fine)
    return fine


def totals_of(problem: Problem) -> list[DistributedLoad]:
    """The loads that were given by their totals."""
    return [DistributedLoad(*load) for load in problem.provenance.totals]


def _normalise(problem: Problem) -> None:
    for load in totals_of(problem):
        load.normalise(hierarchy_of(problem.domain))


def named_data(problem: Problem) -> list[tuple[str, Expr | BoundaryField]]:
    """A problem's expressions and boundary fields, each with the name of its attribute."""
    attributes = {**vars(problem), "a total": problem.provenance.totals}
    return [(name, datum) for name, value in attributes.items() for datum in _data_in(value)]


def _data_of(problem: Problem) -> list[Expr | BoundaryField]:
    return [datum for _, datum in named_data(problem)]


def _data_in(value: Any) -> Iterator[Expr | BoundaryField]:
    if isinstance(value, (Expr, BoundaryField)):
        yield value
    elif type(value) in (list, tuple, dict):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _data_in(entry)


def _with_data[P: Problem](problem: P, change: Callable[[Any], Any]) -> P:
    """A copy of a problem, with this change to each expression and boundary field."""

    def changed(value: Any) -> Any:
        if type(value) is dict:
            return {key: changed(entry) for key, entry in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(changed, value))
        return change(value) if isinstance(value, (Expr, BoundaryField)) else value

    twin, given = copy.copy(problem), problem.provenance
    vars(twin).update(changed(vars(problem)))
    computed = (name for name, d in named_data(problem) if any(map(is_computed, terminals_of([d]))))
    twin.provenance = Provenance(
        given.posed, list(given.traced), changed(given.totals), given.computed.union(computed)
    )
    return twin


def _sampled_in(problem: Problem) -> list[FittedCallable]:
    return [t for t in terminals_of(_data_of(problem)) if isinstance(t, FittedCallable)]
