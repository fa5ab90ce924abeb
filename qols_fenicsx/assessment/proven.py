"""The errors of an elliptic problem's solution: proven where a theorem applies."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from dolfinx import fem

from qols_fenicsx.assessment.assessment import Assessment
from qols_fenicsx.assessment.nonlinear import NonlinearAssessment
from qols_fenicsx.bounds.adjoint import adjoint_of
from qols_fenicsx.bounds.goal_bounds import goal_bound
from qols_fenicsx.bounds.prager_synge import Bound, bound
from qols_fenicsx.bounds.radiation import COLD, Radiation
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import gap_of, weight_of
from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.engine.record import Result
from qols_fenicsx.estimates import advection
from qols_fenicsx.estimates.enrichment import Enrichment
from qols_fenicsx.estimates.shape_derivative import Answer, fixed_totals, shape_derivative
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.extremum import Extremum
from qols_fenicsx.goals.goal import Functional, Goal
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import weak_form_of
from qols_fenicsx.problems.linearisation import has_laws
from qols_fenicsx.results import Certificate, Quantity, blended, with_shape

_POINT = "the energy does not bound a value at a point"
_AXIS = "the bound's proof fails on the axis, where the weight 2πr vanishes"
_UNSETTLED = "one degree more changes the solution by half, as it does near a resonance"


def assessment(
    discrete: DiscreteProblem, origin: EarlierMeshes, fields: Fields, solved: Result | None
) -> Assessment:
    """The assessment that suits a problem, with the arguments of `Assessment`."""
    kind, elliptic = Assessment, discrete.control.elliptic
    if elliptic and not elliptic.is_steady:
        raise ValueError("The fields of a course were edited, so their error is no longer known.")
    if discrete.control.nonlinearity:
        kind = NonlinearAssessment if has_laws(elliptic) else RadiatingAssessment
    elif elliptic:
        kind = ProvenAssessment if elliptic.advection is None else AdvectiveAssessment
    return kind(discrete, origin, fields, solved)


class ProvenAssessment(Assessment):
    """Bounds for the energy error and for integrals. Other goals keep their estimates."""

    @property
    def bound(self) -> Certificate:
        """The Prager-Synge bound."""
        return self._bound.certificate

    @property
    def can_confirm(self) -> bool:
        """The bound needs no solve."""
        return True

    @property
    def _unproven(self) -> str:
        return _POINT

    @cached_property
    def _bound(self) -> Bound:
        found = bound(self.discrete.control.elliptic, self.fields["u"])
        return found._replace(certificate=self._off_the_axis(found.certificate))

    @property
    def _linear(self) -> tuple[EllipticProblem, Radiation | None]:
        """The problem whose bounds a goal gets."""
        return self.discrete.control.elliptic, None

    def _off_the_axis[R: (Certificate, Quantity)](self, found: R) -> R:
        """A bound, which is only an estimate if the weight of a revolved domain vanishes."""
        domain = self.problem.domain
        if not (found.guaranteed and domain.is_revolved):
            return found
        touches = anywhere(
            domain.mesh.comm, domain.mesh.geometry.x[:, 0] <= 1e-9 * domain.length_scale
        )
        return replace(found, reason=_AXIS) if touches else found

    def _energy_error(self) -> Certificate:
        certificate, is_stable = self._bound
        if is_stable or not certificate.resolved:
            return certificate
        # A small residual says little, since the problem's stability constant is not known.
        error = max(certificate.error, self._enrichment.error)
        if self._enrichment.error > certificate.norm / 2:
            certificate = replace(certificate, reason=_UNSETTLED, resolved=False)
        return replace(certificate, error=error, indicators=blended(error, certificate.indicators))

    def _missed_data(self) -> tuple[fem.Function | None, str]:
        # A goal converges although Dirichlet data jump, but not while a source is missed.
        certificate = self.certificate
        is_seen = certificate.resolved or certificate.error == np.inf
        return None if is_seen else certificate.indicators, str(certificate.reason)

    def _of_functional(self, goal: Goal, functional: Functional) -> Quantity:
        problem, radiation = self._linear
        adjoint = adjoint_of(problem, functional, self.discrete)
        if isinstance(adjoint, str):
            compared = self._unbounded(goal, functional, adjoint)
            return self._with_relative_shape(compared, abs(compared.value))
        found = goal_bound(problem, self.fields["u"], functional, adjoint, radiation)
        if isinstance(found, str):
            found = self._unbounded(goal, functional, found)
        found = self._off_the_axis(found)
        if (gap := gap_of(problem.domain)) is None or not len(gap.model.gap):
            return self._with_relative_shape(found, abs(found.value))
        form = self._form if problem is self.problem else weak_form_of(problem)
        assert form is not None
        z = adjoint.with_step()
        known = [functional.with_its_size(adjoint.known, found.value), *fixed_totals(problem, z)]
        answers = Answer(self.fields, form.loads), Answer({"u": z}, adjoint.loads)
        return with_shape(found, shape_derivative(gap, form, *answers, known))

    def _unbounded(self, goal: Goal, functional: Functional, reason: str) -> Quantity:
        """An estimate of an integral. A flux is read from the equilibrated one."""

        def completed(fields: Fields) -> Fields:
            if not functional.is_flux:
                return fields
            flux: Any = bound(self.discrete.control.elliptic, fields["u"]).certificate.flux
            return {**fields, "flux": flux / weight_of(self.problem.domain)}

        return self._with_data_checked(self._compared(goal, reason, completed))


class RadiatingAssessment(NonlinearAssessment, ProvenAssessment):
    """The bounds with radiation. Other goals get the estimates of a nonlinear problem."""

    def with_bar(self, goal: Goal) -> Quantity:
        """An integral, or a value at a point."""
        if (functional := goal.functional(self.problem, self.origin)) is not None:
            return self._of_functional(goal, functional)
        return super().with_bar(goal)

    @property
    def _unproven(self) -> str:
        return _POINT

    @cached_property
    def _bound(self) -> Bound:
        radiation = Radiation(cast(EllipticProblem, self.problem), self.fields["u"])
        found = bound(radiation.tangent, self.fields["u"], radiation)
        return found._replace(certificate=self._off_the_axis(found.certificate))

    @cached_property
    def _linear(self) -> tuple[EllipticProblem, Radiation]:
        radiation = Radiation.near(cast(EllipticProblem, self.problem), self.fields["u"])
        return radiation.tangent, radiation

    def _energy_error(self) -> Certificate:
        return self._bound.certificate

    def _unbounded(self, goal: Goal, functional: Functional, reason: str) -> Quantity:
        found = super().with_bar(goal)
        return replace(found, reason=reason, resolved=reason != COLD) if found.resolved else found


class AdvectiveAssessment(ProvenAssessment):
    """With advection, estimates also count the layers and eddies that no degree resolves."""

    def with_bar(self, goal: Goal) -> Quantity:
        """An integral, or a value at a point."""
        return self._counting(super().with_bar(goal), *goal.point_and_field)

    def extreme(self, goal: Extremum) -> Quantity:
        """A maximum or a minimum, which may lie in a layer."""
        return self._counting(super().extreme(goal), None, None)

    @cached_property
    def _for_goals(self) -> Enrichment:
        low, high = self._enrichment.low, self._enrichment.high
        norm = advection.transport_norm(self.discrete.control.elliptic)
        return Enrichment(self.discrete, self.fields["u"], low, high, norm)

    def _of_functional(self, goal: Goal, functional: Functional) -> Quantity:
        found = super()._of_functional(goal, functional)
        if not found.guaranteed or functional.is_flux:
            return found
        # Beside unresolved layers the adjoint's correction is noise, far within the bar.
        plain = goal.read(self.problem, self.origin, self.fields).value
        if (shift := abs(plain - found.value)) > found.error / 100:
            return found
        error = found.error + shift
        return replace(found, value=plain, error=error, indicators=blended(error, found.indicators))

    def _counting(self, found: Quantity, x: Sequence[float] | None, field: str | None) -> Quantity:
        if found.guaranteed:
            return found
        problem, enriched = self.discrete.control.elliptic, self._enrichment
        found = advection.with_circulation(found, problem, enriched.low, field == "u")
        degree, solutions = self.discrete.settings.degree, (self.fields["u"], enriched.fields["u"])
        return advection.with_layers(found, problem, degree, solutions, x, field == "u")
