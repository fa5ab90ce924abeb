"""Choosing between a proof and an estimate, and keeping what either found."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from qols_fenicsx.certificates.adjoint import adjoint_of
from qols_fenicsx.certificates.bounds import JUMPS, Bound, bound
from qols_fenicsx.certificates.conforming import has_jumps
from qols_fenicsx.certificates.intervals import enclose
from qols_fenicsx.certificates.probing import UNSEEN, unseen
from qols_fenicsx.certificates.results import Certificate, Quantity, blended, with_shape
from qols_fenicsx.certificates.richer import Richer
from qols_fenicsx.certificates.shape_derivative import State, geometric_change, shape_derivative
from qols_fenicsx.domains.domain import gap_of, labelled_of
from qols_fenicsx.domains.gap import Gap
from qols_fenicsx.forms.compiling import Constant
from qols_fenicsx.forms.frames import Frames
from qols_fenicsx.goals.goal import Fields, Goal, Reading, check_goal
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.least_squares.weak_form import Loads
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.problem import Problem, outdated_fits
from qols_fenicsx.solving.record import Level
from qols_fenicsx.solving.settings import Settings

_POINT = "the energy does not bound a value at a point"
_UNSETTLED = "one degree more changes the solution by half, as it does near a resonance"
_OUTDATED = "{}: the callable has changed since the solve, so the solver's fit stands for it"
# A fit that misses its callable by more than this share cannot stand for it.
_MOST_MISFIT = 1e-6


@dataclass(eq=False)
class Assessment:
    """The errors of one solution, for a snapshot of the problem that it solves."""

    problem: Problem
    fields: Fields
    level: Level
    settings: Settings
    origin: Origin
    _quantities: dict[Goal, tuple[bytes, Quantity]] = field(default_factory=dict)

    @cached_property
    def _bound(self) -> Bound:
        assert isinstance(self.problem, EllipticProblem)
        return bound(self.problem, self.fields["u"])

    @cached_property
    def _richer(self) -> Richer:
        return Richer(self.problem, self.settings, self.fields, self.level)

    @cached_property
    def certificate(self) -> Certificate:
        """The energy error."""
        found = self._qualified(self._certified)
        if self._gap is None or not found.norm or (form := self.problem.weak_form()) is None:
            return self._with_relative_shape(found, found.norm)
        # The potential energy is its own adjoint's Lagrangian, and half the norm's square.
        state = State(self.fields["u"], form.loads)
        change = shape_derivative(self._frames, self._gap, form, state, state)
        return with_shape(found, change.scaled(0.5 / found.norm))

    @property
    def _gap(self) -> Gap | None:
        return gap_of(self.problem.domain)

    @cached_property
    def _frames(self) -> Frames:
        return Frames(labelled_of(self.problem.domain))

    def _with_relative_shape[R: (Certificate, Quantity)](self, found: R, size: float) -> R:
        """A result of this size with a shape error that does not know the adjoint."""
        if self._gap is None:
            return replace(found, shape_error=self.origin.shape_error() * size)
        return with_shape(found, geometric_change(self._frames, self._gap).scaled(size))

    def _qualified[R: (Certificate, Quantity)](self, find: Callable[[], R]) -> R:
        """A result, which has no guarantee if the data that were solved are no longer known."""
        fits, found = outdated_fits(self.problem), find()
        if not fits or not found.resolved:
            return found
        is_close = all(fit.misfit <= _MOST_MISFIT for fit in fits)
        return replace(found, reason=_OUTDATED.format(fits[0].keyword), resolved=is_close)

    def _certified(self) -> Certificate:
        if not isinstance(self.problem, EllipticProblem):
            return self._estimate()
        certificate, is_stable = self._bound
        if is_stable or not certificate.resolved:
            return certificate
        # A small residual says little, since the problem's stability constant is not known.
        error = max(certificate.error, self._richer.error)
        if self._richer.error > certificate.norm / 2:
            certificate = replace(certificate, reason=_UNSETTLED, resolved=False)
        return replace(certificate, error=error, indicators=blended(error, certificate.indicators))

    def _estimate(self) -> Certificate:
        problem, richer, labelled = self.problem, self._richer, labelled_of(self.problem.domain)
        indicators = richer.indicators
        if hasattr(problem, "held") and has_jumps(Frames(labelled), problem.held):
            return Certificate(np.inf, richer.norm, indicators, JUMPS, False)
        if (missed := unseen(problem, self.fields["u"])) is not None:
            indicators = blended(richer.error or 1, indicators, missed)
            return Certificate(richer.error, richer.norm, indicators, UNSEEN, False)
        reason = f"no bound is proven for {type(problem).__name__}"
        return Certificate(richer.error, richer.norm, indicators, reason)

    def quantity(self, goal: Goal) -> Quantity:
        """A goal's value and error."""
        check_goal(goal)
        now, kept = goal.fingerprint(self.problem, self.origin), self._quantities.get(goal)
        if anywhere(self.problem.domain.mesh.comm, kept is None or kept[0] != now):
            found = self._qualified(partial(self._measured, goal))
            self._quantities[goal] = now, found
        return self._quantities[goal][1]

    def _measured(self, goal: Goal) -> Quantity:
        problem, u = self.problem, self.fields["u"]
        if not isinstance(problem, EllipticProblem):
            found = self._estimated(goal, None)
        elif (functional := goal.functional(problem, self.origin)) is None:
            found = self._estimated(goal, _POINT)
        else:
            adjoint = adjoint_of(problem, functional, self.settings)
            bounded = enclose(problem, u, functional, adjoint)
            is_flux = bool(functional.outflow)
            found = self._estimated(goal, bounded, is_flux) if isinstance(bounded, str) else bounded
            if self._gap is not None and len(self._gap.model.gap):
                form, known = problem.weak_form(), Loads(None, None, adjoint.known)
                if functional.is_mean:
                    size, weight = Constant(problem.domain.mesh, -found.value), functional.weight
                    trace = known.inflow | functional.trace.map(lambda t: size * t)
                    known = Loads(None if weight is None else size * weight, None, trace)
                states = State(u, form.loads), State(adjoint.solution(), Loads(*adjoint.loads))
                return with_shape(
                    found, shape_derivative(self._frames, self._gap, form, *states, known)
                )
        return self._with_relative_shape(found, abs(found.value))

    def _estimated(self, goal: Goal, found: str | None, is_flux: bool = False) -> Quantity:
        problem = self.problem

        def read(fields: Fields) -> Reading:
            if is_flux and isinstance(problem, EllipticProblem):
                fields = {**fields, "flux": bound(problem, fields["u"]).certificate.flux}
            return goal.read(problem, self.origin, fields)

        given, certificate = read(self.fields), self.certificate
        reason, jumps = found or str(certificate.reason), certificate.error == np.inf
        weight = (functional := goal.functional(problem, self.origin)) and functional.weight
        quantity = self._richer.quantity(given, read(self._richer.fields), weight, reason, jumps)
        # A goal converges although Dirichlet data jump, but not while a source is missed.
        if certificate.resolved or jumps:
            return quantity
        indicators = blended(quantity.error or 1, quantity.indicators, certificate.indicators)
        return replace(quantity, indicators=indicators, reason=certificate.reason, resolved=False)
