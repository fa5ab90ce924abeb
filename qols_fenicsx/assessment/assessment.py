"""The estimated errors of a solution and of its goals, each found once."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from dolfinx import fem

from qols_fenicsx.bounds.dirichlet_lift import has_jumps
from qols_fenicsx.bounds.prager_synge import JUMPS
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import gap_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.engine.record import Result
from qols_fenicsx.estimates.dual_weighted_residual import LOCKS, MOST_CHANGE, DualWeighted
from qols_fenicsx.estimates.enrichment import UNRESOLVED, Enrichment
from qols_fenicsx.estimates.extreme_values import extreme_value
from qols_fenicsx.estimates.quadrature_errors import UNSEEN, unseen
from qols_fenicsx.estimates.shape_derivative import (
    Answer,
    fixed_totals,
    geometric_change,
    shape_derivative,
)
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.extremum import Extremum
from qols_fenicsx.goals.goal import Functional, Goal, GoalValue, check_goal
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.problem import outdated_fits
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.results import LEFT_OUT, Certificate, Quantity, blended, with_shape

_OUTDATED = "{}: the callable has changed since the solve, so the solver's fit stands for it"
_LEFT_OUT = "the error of the computed field in the {} " + LEFT_OUT
# A fit that misses its callable by more than this share cannot stand for it.
_MOST_MISFIT = 1e-6


class Assessment:
    """The errors of some fields, as solutions of a problem for which no bound is proven.

    Args:
        discrete: A snapshot of the problem, with its engines.
        origin: The meshes for which a goal may have been written.
        fields: The fields.
        solved: The solve that gave them; or None if they come from elsewhere.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        origin: EarlierMeshes,
        fields: Fields,
        solved: Result | None,
    ):
        self.discrete, self.origin, self.fields, self._given = discrete, origin, fields, solved
        self.problem, self._form = discrete.problem, discrete.control.weak_form
        self._quantities: dict[Goal, tuple[bytes, Quantity]] = {}

    @cached_property
    def certificate(self) -> Certificate:
        """The energy error."""
        found, form = self._qualified(self._energy_error), self._form
        if (gap := gap_of(self.problem.domain)) is None or form is None or not found.norm:
            return self._with_relative_shape(found, found.norm)
        # The potential energy is half the Lagrangian of a goal whose adjoint is u itself.
        answer = Answer(self.fields, form.loads)
        known = 2 * fixed_totals(self.problem, self.fields["u"])
        change = shape_derivative(gap, form, answer, answer, known)
        return with_shape(found, change.scaled(0.5 / found.norm))

    @property
    def bound(self) -> Certificate | None:
        """The energy error by dense samples of the data, which needs no solve; or None."""
        return None

    @property
    def can_confirm(self) -> bool:
        """Whether `certificate` is cheap enough to confirm the estimator at the end of a run."""
        return self._form is not None

    def quantity(self, goal: Goal) -> Quantity:
        """A goal's value and error."""
        check_goal(goal)
        now, kept = goal.fingerprint(self.problem, self.origin), self._quantities.get(goal)
        if anywhere(self.problem.domain.mesh.comm, kept is None or kept[0] != now):
            self._quantities[goal] = now, self._qualified(partial(goal.assessed, self))
        return self._quantities[goal][1]

    def with_bar(self, goal: Goal) -> Quantity:
        """The same for a goal that is an integral, or a value at a point."""
        if (functional := goal.functional(self.problem, self.origin)) is not None:
            return self._of_functional(goal, functional)
        return self._estimated(goal, None)

    def extreme(self, goal: Extremum) -> Quantity:
        """The same for a maximum or a minimum."""
        if (galerkin := self._dual_weighted) is None:
            fields = self._enrichment.fields, self.fields
        else:
            fields = galerkin.high.fields, galerkin.low.fields
        return extreme_value(goal, goal.survey(self.problem, self.origin, *fields), self.with_bar)

    @property
    def _unproven(self) -> str:
        """Why a result is only an estimate."""
        return f"no bound is proven for {type(self.problem).__name__}"

    @cached_property
    def _frames(self) -> Frames:
        return self._form.frames if self._form else Frames(self.discrete.hierarchy.labelled)

    @cached_property
    def _dual_weighted(self) -> DualWeighted | None:
        if self._form is None or self._form.obstacle:
            return None
        return DualWeighted(self.discrete, self._given if self.discrete.is_galerkin else None)

    @cached_property
    def _enrichment(self) -> Enrichment:
        """The comparison with one degree more, in the formulation that was solved."""
        discrete = self.discrete
        engine = discrete.galerkin if discrete.is_galerkin else discrete.least_squares
        low = self._given or discrete.solve()
        guess = None if discrete.is_galerkin else low.fields  # For Gauss-Newton.
        high = discrete.solve(guess, engine=engine(discrete.settings.degree + 1))
        return Enrichment(discrete, self.fields["u"], low, high)

    @property
    def _for_goals(self) -> Enrichment:
        """The same, in the norm whose errors a goal feels."""
        return self._enrichment

    @cached_property
    def _jumps(self) -> bool:
        """Whether the Dirichlet data have two values at a vertex."""
        conditions = self._form.dirichlet if self._form else ()
        parts = tuple(part for part, projector in conditions if projector is None)
        return has_jumps(self._frames, BoundaryField(self.problem.domain.mesh, parts))

    def _energy_error(self) -> Certificate:
        if (galerkin := self._dual_weighted) is None:
            enriched = self._enrichment
        else:
            low = self._given or galerkin.low
            enriched = Enrichment(self.discrete, self.fields["u"], low, galerkin.high)
        if self._jumps:
            return Certificate(np.inf, enriched.norm, enriched.indicators, JUMPS, False)
        flaw = None if enriched.is_resolved else UNRESOLVED
        if self.discrete.control.may_lock and enriched.change > MOST_CHANGE:
            flaw = LOCKS
        found = enriched.error, enriched.norm, enriched.indicators, flaw or self._unproven, not flaw
        return self._with_data_checked(Certificate(*found))

    def _of_functional(self, goal: Goal, functional: Functional) -> Quantity:
        if functional.crossing:
            raise TypeError(
                "goals.flux takes a pair of materials only for an EllipticProblem, not for "
                f"{type(self.problem).__name__}."
            )
        return self._estimated(goal, functional)

    def _estimated(self, goal: Goal, functional: Functional | None) -> Quantity:
        """A goal from its adjoint, or else from one degree more."""
        found, galerkin = None, self._dual_weighted
        if galerkin and (wanted := functional or goal.probe(self.problem, self.fields)):
            found = galerkin.quantity(wanted, self._unproven, self._jumps)
        if found is not None and gap_of(self.problem.domain) is not None:
            return self._with_data_checked(found)
        found = self._with_data_checked(found or self._compared(goal, self._unproven))
        return self._with_relative_shape(found, abs(found.value))

    def _compared(
        self, goal: Goal, reason: str, completed: Callable[[Fields], Fields] = dict
    ) -> Quantity:
        """A goal without an adjoint, from how it changes with one degree more."""

        def read(fields: Fields) -> GoalValue:
            return goal.read(self.problem, self.origin, completed(fields))

        weight = (functional := goal.functional(self.problem, self.origin)) and functional.weight
        given, certificate, enriched = read(self.fields), self.certificate, self._for_goals
        jumps = certificate.error == np.inf
        found = enriched.quantity(given, read(enriched.fields), weight, reason, jumps)
        if certificate.reason == LOCKS or not (enriched.is_resolved or jumps):
            flaw = LOCKS if certificate.reason == LOCKS else UNRESOLVED
            return replace(found, reason=flaw, resolved=False)
        return found

    def _missed_data(self) -> tuple[fem.Function | None, str]:
        """Indicators of where the mesh misses a part of the data, if it does, and the words."""
        return unseen(self.problem, self.fields["u"]), UNSEEN

    def _with_data_checked[R: (Certificate, Quantity)](self, found: R) -> R:
        """An estimate, which is unresolved if the mesh misses a part of the data."""
        missed, reason = self._missed_data()
        if missed is None:
            return found
        indicators = blended(found.error or 1, found.indicators, missed)
        return replace(found, indicators=indicators, reason=reason, resolved=False)

    def _qualified[R: (Certificate, Quantity)](self, find: Callable[[], R]) -> R:
        """A result, which has no guarantee if its data have errors, or are no longer known."""
        fits, found = outdated_fits(self.problem), find()
        if fits and found.resolved:
            is_close = all(fit.misfit <= _MOST_MISFIT for fit in fits)
            found = replace(found, reason=_OUTDATED.format(fits[0].keyword), resolved=is_close)
        if (computed := self.problem.provenance.computed) and found.resolved:
            caveat = _LEFT_OUT.format(" and ".join(sorted(computed)).replace("_", " "))
            found = replace(found, reason=", and ".join(filter(None, [found.reason, caveat])))
        return found

    def _with_relative_shape[R: (Certificate, Quantity)](self, found: R, size: float) -> R:
        """A result of this size with a shape error that does not know the adjoint."""
        if (gap := gap_of(self.problem.domain)) is None:
            return replace(found, shape_error=self.origin.shape_error() * size)
        return with_shape(found, geometric_change(self._frames, gap).scaled(size))
