"""Choosing between a proof and an estimate, and keeping what either found."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from qols_fenicsx.bounds.adjoint import adjoint_of
from qols_fenicsx.bounds.dirichlet_lift import has_jumps
from qols_fenicsx.bounds.goal_bounds import goal_bound
from qols_fenicsx.bounds.prager_synge import JUMPS, Bound, bound
from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.dual_weighted_residual import LOCKS, MOST_CHANGE, DualWeighted
from qols_fenicsx.estimates.enrichment import Enrichment, enriched_solution
from qols_fenicsx.estimates.extreme_values import extreme_value
from qols_fenicsx.estimates.quadrature_errors import UNSEEN, unseen
from qols_fenicsx.estimates.shape_derivative import (
    Answer,
    fixed_totals,
    geometric_change,
    shape_derivative,
)
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.geometry.domain import gap_of, labelled_of
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.extremum import Extremum
from qols_fenicsx.goals.goal import Fields, Functional, Goal, GoalValue, check_goal
from qols_fenicsx.goals.point_value import Point
from qols_fenicsx.operators import Operators
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.problem import Problem, contact_of, outdated_fits
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.results import Certificate, Quantity, blended, with_shape

_POINT = "the energy does not bound a value at a point"
_UNSETTLED = "one degree more changes the solution by half, as it does near a resonance"
_OUTDATED = "{}: the callable has changed since the solve, so the solver's fit stands for it"
# A fit that misses its callable by more than this share cannot stand for it.
_MOST_MISFIT = 1e-6


@dataclass(eq=False)
class Assessment:
    """The errors of one solution.

    Attributes:
        problem: A snapshot of the problem that it solves.
        solved: The result of the solve.
        settings: Its settings.
        origin: The meshes for which a goal may have been written.
        lent: The operators of the solve, if their owner may keep them open for a while.
    """

    problem: Problem
    solved: Result
    settings: Settings
    origin: EarlierMeshes
    lent: Operators | None = None
    _quantities: dict[Goal, tuple[bytes, Quantity]] = field(default_factory=dict)

    @cached_property
    def certificate(self) -> Certificate:
        """The energy error."""
        found, form = self._qualified(self._certified), self._control.weak_form
        if (gap := gap_of(self.problem.domain)) is None or form is None or not found.norm:
            return self._with_relative_shape(found, found.norm)
        # The potential energy is half the Lagrangian of a goal whose adjoint is u itself.
        answer = Answer(self.solved.fields, form.loads)
        known = 2 * fixed_totals(self.problem, self.solved.fields["u"])
        change = shape_derivative(self._frames, gap, form, answer, answer, known)
        return with_shape(found, change.scaled(0.5 / found.norm))

    def quantity(self, goal: Goal) -> Quantity:
        """A goal's value and error."""
        check_goal(goal)
        now, kept = goal.fingerprint(self.problem, self.origin), self._quantities.get(goal)
        if anywhere(self.problem.domain.mesh.comm, kept is None or kept[0] != now):
            self._quantities[goal] = now, self._qualified(partial(self._measured, goal))
        return self._quantities[goal][1]

    @cached_property
    def _control(self) -> ErrorControl:
        return self.problem.error_control()

    @cached_property
    def _frames(self) -> Frames:
        return Frames(labelled_of(self.problem.domain), contact_of(self.problem))

    @cached_property
    def _bound(self) -> Bound:
        return bound(self._control.elliptic, self.solved.fields["u"])

    @cached_property
    def _dual_weighted(self) -> DualWeighted | None:
        if (form := self._control.weak_form) is None or form.obstacle:
            return None
        return DualWeighted(self.problem, form, self.settings, self.solved, self.lent)

    @cached_property
    def _enrichment(self) -> Enrichment:
        return Enrichment(
            self.problem,
            self.settings,
            self.solved,
            enriched_solution(self.problem, self.settings, self.solved),
        )

    @cached_property
    def _jumps(self) -> bool:
        """Whether the Dirichlet data have two values at a vertex."""
        form, mesh = self._control.weak_form, self.problem.domain.mesh
        parts = (part for part, projector in (form.dirichlet if form else ()) if projector is None)
        return has_jumps(self._frames, BoundaryField(mesh, tuple(parts)))

    @property
    def _unproven(self) -> str:
        return f"no bound is proven for {type(self.problem).__name__}"

    def _qualified[R: (Certificate, Quantity)](self, find: Callable[[], R]) -> R:
        """A result, which has no guarantee if the data that were solved are no longer known."""
        fits, found = outdated_fits(self.problem), find()
        if not fits or not found.resolved:
            return found
        is_close = all(fit.misfit <= _MOST_MISFIT for fit in fits)
        return replace(found, reason=_OUTDATED.format(fits[0].keyword), resolved=is_close)

    def _with_relative_shape[R: (Certificate, Quantity)](self, found: R, size: float) -> R:
        """A result of this size with a shape error that does not know the adjoint."""
        if (gap := gap_of(self.problem.domain)) is None:
            return replace(found, shape_error=self.origin.shape_error() * size)
        return with_shape(found, geometric_change(self._frames, gap).scaled(size))

    def _with_data_checked[R: (Certificate, Quantity)](self, found: R) -> R:
        """An estimate, which is unresolved if the mesh misses a part of the data."""
        if self._control.elliptic is None:
            missed, reason = unseen(self.problem, self.solved.fields["u"]), UNSEEN
        else:
            # A goal converges although Dirichlet data jump, but not while a source is missed.
            certificate = self.certificate
            is_seen = certificate.resolved or certificate.error == np.inf
            missed, reason = None if is_seen else certificate.indicators, str(certificate.reason)
        if missed is None:
            return found
        indicators = blended(found.error or 1, found.indicators, missed)
        return replace(found, indicators=indicators, reason=reason, resolved=False)

    def _certified(self) -> Certificate:
        if self._control.elliptic is None:
            return self._estimated_energy()
        certificate, is_stable = self._bound
        if is_stable or not certificate.resolved:
            return certificate
        # A small residual says little, since the problem's stability constant is not known.
        error = max(certificate.error, self._enrichment.error)
        if self._enrichment.error > certificate.norm / 2:
            certificate = replace(certificate, reason=_UNSETTLED, resolved=False)
        return replace(certificate, error=error, indicators=blended(error, certificate.indicators))

    def _estimated_energy(self) -> Certificate:
        if (minimal := self._dual_weighted) is None:
            enriched = self._enrichment
        else:
            enriched = Enrichment(self.problem, self.settings, self.solved, minimal.enriched())
        indicators = enriched.indicators
        if self._jumps:
            return Certificate(np.inf, enriched.norm, indicators, JUMPS, False)
        locks = self._control.may_lock and enriched.change > MOST_CHANGE
        reason = LOCKS if locks else self._unproven
        return self._with_data_checked(
            Certificate(enriched.error, enriched.norm, indicators, reason, not locks)
        )

    def _measured(self, goal: Goal) -> Quantity:
        if isinstance(goal, Extremum):
            if (minimal := self._dual_weighted) is None:
                fields = self._enrichment.fields, self.solved.fields
            else:
                fields = minimal.enriched().fields, minimal.given().fields
            survey = goal.survey(self.problem, self.origin, *fields)
            return extreme_value(goal, survey, self._measured)
        found = self._with_bar(goal)
        return replace(found, where=goal.x) if isinstance(goal, Point) else found

    def _with_bar(self, goal: Goal) -> Quantity:
        problem, is_elliptic = self.problem, self._control.elliptic is not None
        functional = goal.functional(problem, self.origin)
        if is_elliptic and functional is not None:
            return self._bounded(goal, functional)
        reason, found = _POINT if is_elliptic else self._unproven, None
        if self._dual_weighted and (
            wanted := functional or goal.probe(problem, self.solved.fields)
        ):
            found = self._dual_weighted.quantity(wanted, reason, self._jumps)
        if found is None:
            found = self._compared(goal, reason)
        elif gap_of(problem.domain) is not None:
            return self._with_data_checked(found)
        return self._with_relative_shape(self._with_data_checked(found), abs(found.value))

    def _bounded(self, goal: Goal, functional: Functional) -> Quantity:
        """A goal of an elliptic problem, with its proven bar if there is one."""
        problem, fields = self._control.elliptic, self.solved.fields
        adjoint = adjoint_of(
            problem, functional, self.settings, self.lent if problem is self.problem else None
        )
        if isinstance(adjoint, str):
            compared = self._with_data_checked(self._compared(goal, adjoint, functional.is_flux))
            return self._with_relative_shape(compared, abs(compared.value))
        found = goal_bound(problem, fields["u"], functional, adjoint)
        if isinstance(found, str):
            found = self._with_data_checked(self._compared(goal, found, functional.is_flux))
        if (gap := gap_of(problem.domain)) is None or not len(gap.model.gap):
            return self._with_relative_shape(found, abs(found.value))
        form, z = problem.error_control().weak_form, adjoint.with_step()
        known = [functional.with_its_size(adjoint.known, found.value), *fixed_totals(problem, z)]
        answers = Answer(fields, form.loads), Answer({"u": z}, adjoint.loads)
        return with_shape(found, shape_derivative(self._frames, gap, form, *answers, known))

    def _compared(self, goal: Goal, reason: str, is_flux: bool = False) -> Quantity:
        """A goal without an adjoint, from how it changes with one degree more."""

        def read(fields: Fields) -> GoalValue:
            if is_flux:
                fields = {
                    **fields,
                    "flux": bound(self._control.elliptic, fields["u"]).certificate.flux,
                }
            return goal.read(self.problem, self.origin, fields)

        weight = (functional := goal.functional(self.problem, self.origin)) and functional.weight
        given, certificate = read(self.solved.fields), self.certificate
        found = self._enrichment.quantity(
            given, read(self._enrichment.fields), weight, reason, certificate.error == np.inf
        )
        return (
            replace(found, reason=LOCKS, resolved=False) if certificate.reason == LOCKS else found
        )
