"""Choosing between a proof and an estimate, and keeping what either found."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qols_fenicsx.certificates.bounds import Bound, bound, shares
from qols_fenicsx.certificates.intervals import enclose
from qols_fenicsx.certificates.results import Certificate, Quantity
from qols_fenicsx.certificates.richer import Richer
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.goals.goal import Fields, Goal, Reading, check_goal
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.solving.settings import Settings

_POINT = "the energy does not bound a value at a point"


@dataclass(eq=False)
class Assessment:
    """The errors of one solution."""

    problem: Problem
    fields: Fields
    estimator: float
    settings: Settings
    origin: Origin
    _quantities: dict[Goal, Quantity] = field(default_factory=dict)

    @cached_property
    def _bound(self) -> Bound:
        assert isinstance(self.problem, EllipticProblem)
        return bound(self.problem, self.fields["u"])

    @cached_property
    def _richer(self) -> Richer:
        return Richer(self.problem, self.settings, self.fields, self.estimator)

    @property
    def _no_theorem(self) -> str:
        return f"no bound is proven for {type(self.problem).__name__}"

    @cached_property
    def certificate(self) -> Certificate:
        """The energy error."""
        labelled = labelled_of(self.problem.domain)
        if not isinstance(self.problem, EllipticProblem):
            richer = self._richer
            indicators = shares(labelled, richer.error, richer.squares)
            return Certificate(richer.error, richer.norm, indicators, self._no_theorem)
        certificate, is_stable = self._bound
        if is_stable or not np.isfinite(certificate.error):
            return certificate
        # The residual is small only beside a stability constant, which is not known.
        error = max(certificate.error, self._richer.error)
        space = certificate.indicators.function_space
        local = certificate.indicators.x.array[space.dofmap.list[: len(labelled.names), 0]] ** 2
        return dataclasses.replace(
            certificate, error=error, indicators=shares(labelled, error, local)
        )

    def quantity(self, goal: Goal) -> Quantity:
        """A goal's value and error."""
        check_goal(goal)
        if goal not in self._quantities:
            self._quantities[goal] = self._measured(goal)
        return self._quantities[goal]

    def _measured(self, goal: Goal) -> Quantity:
        problem, origin = self.problem, self.origin
        if not isinstance(problem, EllipticProblem):
            given = goal.read(problem, origin, self.fields)
            richer = goal.read(problem, origin, self._richer.fields)
            return self._richer.quantity(given, richer, self._no_theorem, True)
        found: Quantity | str = _POINT
        if (functional := goal.functional(problem, origin)) is not None:
            if functional.weight is not None and functional.weight.ufl_shape:
                raise ValueError("goals.integral needs a scalar weight, since u is a scalar.")
            found = enclose(problem, self.fields["u"], functional, self.settings)
        if isinstance(found, Quantity):
            return found

        def read(fields: Fields) -> Reading:
            if functional is not None and functional.outflow:
                fields = {**fields, "flux": bound(problem, fields["u"]).certificate.flux}
            return goal.read(problem, origin, fields)

        given, certificate = read(self.fields), self._bound.certificate
        resolved = certificate.resolved or not np.isfinite(certificate.error)
        reason = found if resolved else str(certificate.reason)
        return self._richer.quantity(given, read(self._richer.fields), reason, resolved)
