"""The bars of a nonlinear solution, or of one moment of a transient. See `moments`."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.assessment.assessment import Assessment
from qols_fenicsx.assessment.moments import Changes, Degrees, Dual, Moment, Nodal
from qols_fenicsx.bounds.prager_synge import JUMPS
from qols_fenicsx.domains.domain import gap_of
from qols_fenicsx.estimates.extrapolation import limit, remainder
from qols_fenicsx.estimates.extreme_values import extreme_value
from qols_fenicsx.estimates.quadrature_errors import quadrature_errors
from qols_fenicsx.estimates.shape_derivative import Answer, fixed_totals, shape_derivative
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.goals.extremum import Extremum, Place
from qols_fenicsx.goals.goal import Functional, Goal
from qols_fenicsx.goals.probe import Probe
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere, largest, summed, total
from qols_fenicsx.problems.elliptic_forms import weak_form_of
from qols_fenicsx.problems.problem import named_data
from qols_fenicsx.results import Certificate, Quantity, shares, with_shape

UNRESOLVED = "each degree changes the solution by much, as where a layer is thinner than the cells"
# The bar is so many times the extrapolated rest, and at least this share of the last change.
_MARGIN, _LEAST, _LEAST_IN_TIME = 2.0, 0.5, 1.5
# In time, a last change below this share of the one before is taken for chance.
_LEAST_RATIO = 0.07
# The products of the cells' norms overstate a change, of which they count this share.
_ALIGNED = 0.5
# A last change of this share of the energy norm, which also fits no rate, is not resolved.
_MOST_CHANGE = 0.3
# The cruder solution may be right at one place by chance. So its mean error counts, by this share.
_ELSEWHERE = 0.15
_ROUND_OFF = 1e-11


class MomentAssessment(Assessment):
    """Estimates from a `Moment`, which a subclass provides.

    Attributes:
        slack: For each goal, the part of its bar that the iteration or the time steps cause.
    """

    @property
    @abstractmethod
    def solved(self) -> tuple[Degrees, Moment]:
        """The solution at three degrees."""

    @cached_property
    def slack(self) -> dict[Goal, float]:
        """See the class."""
        return {}

    @cached_property
    def certificate(self) -> Certificate:
        """The energy error, in the norm of the tangent."""
        found = self._qualified(self._energy_error)
        return self._with_relative_shape(found, found.norm)

    def with_bar(self, goal: Goal) -> Quantity:
        """An integral, or a value at a point."""
        degrees, moment = self._entered()
        with degrees.opened():
            functional = goal.functional(self.problem, self.origin)
            dual = self._dual(goal, functional)
            values, scale, spread = self._values(goal, functional, dual)
            slack = _MARGIN * abs(values[3] - values[2]) + spread
            if dual is not None and not (functional and functional.is_flux):
                sums = summed(self._comm, [dual.weights[2].sum(), *self._drift])
                slack += abs(sums[0]) * (_ELSEWHERE * sums[1] / sums[2] + moment.doubt)
            elif moment.doubt:
                change = largest(self._comm, np.abs(moment.degrees[2].u - degrees.origin))
                slack += abs(values[2]) * moment.doubt / change
            self.slack[goal] = slack - spread
            slack += _ROUND_OFF * scale
            local = self._parts(values[:3], dual, scale, slack) + scale * self._misintegrated
            error = total(self._comm, local) + slack
            found = Quantity(values[2], error, shares(self._labelled, error, local), self._unproven)
            return self._with_shape(self._checked(found), functional, dual, moment)

    def extreme(self, goal: Extremum) -> Quantity:
        """A maximum or a minimum."""
        degrees, moment = self._entered()
        fields = (self._fields(i, moment.degrees[i]) for i in (2, 1))
        with degrees.opened():
            found = extreme_value(
                goal, goal.survey(self.problem, self.origin, *fields), self.with_bar
            )
        places = [place for place in self.slack if isinstance(place, Place)]
        self.slack[goal] = max(map(self.slack.pop, places))
        return found

    @property
    def _labelled(self) -> LabelledMesh:
        return self.discrete.hierarchy.labelled

    @property
    def _comm(self) -> MPI.Comm:
        return self._labelled.comm

    def _entered(self) -> tuple[Degrees, Moment]:
        """The solution, with the problem's Constants set to its time."""
        degrees, moment = self.solved
        problem: Any = self.problem
        for (factor, _), value in zip(problem.profiles, moment.factors, strict=True):
            factor.value = value
        # The checks of quadrature sample the laws at this u.
        problem.unknown.value = largest(self._comm, moment.degrees[2].u)
        return degrees, moment

    @cached_property
    def _changes(self) -> Changes:
        degrees, moment = self.solved
        return degrees.changes(moment.shift, [state.u for state in moment.degrees])

    @cached_property
    def _norm(self) -> float:
        """The energy norm of the solution, less any initial state."""
        degrees, moment = self.solved
        change = degrees.pencils[2].polynomials(moment.degrees[2].u - degrees.origin)
        return self._length(degrees.norms(moment.shift, [change])[0])

    @cached_property
    def _drift(self) -> tuple[float, int]:
        moment = self.solved[1]
        return np.abs(moment.cruder.u - moment.degrees[2].u).sum(), len(moment.cruder.u)

    @cached_property
    def _misintegrated(self) -> np.ndarray:
        """Each cell's part of the relative error that data cause where they jump in it."""
        degrees = self.solved[0]
        if "quadrature" not in degrees.kept:
            data = (datum for _, datum in named_data(self.problem))
            degree = degrees.pencils[1].space.degree
            degrees.kept["quadrature"] = quadrature_errors(self._labelled, data, degree)
        return degrees.kept["quadrature"]

    def _missed_data(self) -> tuple[fem.Function | None, str]:
        kept = self.solved[0].kept
        if "missed" not in kept:
            kept["missed"] = super()._missed_data()
        return kept["missed"]

    def _length(self, local: np.ndarray) -> float:
        return float(np.sqrt(total(self._comm, local**2)))

    def _fields(self, number: int, state: Nodal) -> dict[str, Any]:
        """A state's u, with the other fields as expressions."""
        assert self._form is not None
        u = self.solved[0].pencils[number].space.function(state.u)
        return {"u": u, **self._form.fields(u, ufl.grad(u), ufl.zero())}

    def _probe(self, goal: Goal) -> Probe | None:
        """A goal's point. That needs only the spaces of the fields."""
        flux = fem.Function(self._labelled.space(("DG", 0, (self._labelled.dim,))))
        return goal.probe(self.problem, {"flux": flux, **self.fields})

    def _dual(self, goal: Goal, functional: Functional | None) -> Dual | None:
        degrees, moment = self.solved
        key = goal, goal.fingerprint(self.problem, self.origin), moment.shift
        if not anywhere(self._comm, key not in degrees.kept):
            return degrees.kept[key]
        fields = self._fields(2, moment.degrees[2])
        wanted: Functional | Loads | None = functional
        if not functional and (probe := self._probe(goal)):
            assert self._form is not None
            point = probe.linearised(self._form, fields)
            assert point is not None
            wanted = Loads(None, None, BoundaryField(self._labelled.mesh), point=point.load)
        found = wanted and degrees.dual(moment.shift, wanted)
        dual = found if isinstance(found, Dual) else None
        if not isinstance(goal, Place):
            degrees.kept[key] = dual
        return dual

    def _values(
        self, goal: Goal, functional: Functional | None, dual: Dual | None
    ) -> tuple[list[float], float, float]:
        """At three degrees and the cruder solution; the size of its terms; how its cells differ."""
        degrees, moment = self.solved
        states = [*enumerate(moment.degrees), (2, moment.cruder)]
        is_initial = moment.shift and moment.cruder.rate is None
        if functional and dual and functional.is_flux and not is_initial:
            values = [degrees.flux(functional, i, state, dual.z[i]) for i, state in states]
            z, u = dual.z[2], moment.degrees[2].u
            size = self._length(degrees.norms(moment.shift, [degrees.pencils[2].polynomials(z)])[0])
            return values, abs(values[2]) + size**2 * largest(self._comm, np.abs(u)), 0
        if functional and dual and not functional.is_flux:
            terms = [dual.weights[i] * state.u for i, state in states]
            return [total(self._comm, t) for t in terms], total(self._comm, np.abs(terms[2])), 0
        fields = [self._fields(i, state) for i, state in states]
        if probe := self._probe(goal):
            assert self._form is not None
            points = [point for own in fields if (point := probe.linearised(self._form, own))]
            spread = np.abs(points[2].values - points[2].values.mean()).max() + points[2].misfit
            return [float(point.values.mean()) for point in points], points[2].size, spread
        read = [goal.read(self.problem, self.origin, own) for own in fields]
        return [found.value for found in read], read[2].scale, 0

    def _parts(
        self, values: list[float], dual: Dual | None, scale: float, noise: float
    ) -> np.ndarray:
        """Each cell's part of what the highest degree misses."""
        own, degree = self._changes, self.solved[0].pencils[2].space.degree
        other = dual.changes if dual else [scale * c / (self._norm**2 or 1) for c in own]
        local = own.last * other[1]
        before, last = summed(self._comm, [own.first @ other[0], local.sum()])
        ratio, steps = min(last / before, 1) if before else 0, np.abs(np.diff(values))
        if steps[1] > last:
            # The products miss an error from earlier times, so the values must show its rate.
            ratio = max(ratio, min(steps[1] / (steps[0] or 1), 1 - 2 / degree))
        change = max(_ALIGNED * last, steps[1], ratio * steps[0])
        if self.solved[1].shift:
            change = max(change, _LEAST_RATIO * steps[0])
        # In time, the degrees do not converge from one side, and so may agree more by chance.
        least = _LEAST_IN_TIME if self.solved[1].shift else _LEAST
        # A change within the noise shows no rate.
        size = max(_MARGIN * float(remainder(ratio, degree)) * (change - noise), least * change)
        slow = _MARGIN * _ALIGNED * local * self._rests
        local = local if last else own.last**2
        local = size * local / (total(self._comm, local) or 1)
        return slow if change > noise and total(self._comm, slow) > size else local

    @cached_property
    def _rests(self) -> np.ndarray:
        """Around each cell, all later changes over the last. A fast part can hide a slow corner."""
        degrees = self.solved[0]
        frames, degree = degrees.form.frames, degrees.pencils[2].space.degree
        first, last = (frames.patch_sums(change**2) for change in self._changes)
        return remainder(np.minimum(last / np.maximum(first, 1e-300), 1 - 2 / degree), degree)

    def _checked[R: (Certificate, Quantity)](self, found: R) -> R:
        """An estimate, which is unresolved if the degrees do not converge or miss some data."""
        degrees, moment = self.solved
        first, last = map(self._length, self._changes)
        fits = limit(np.cumsum([0, first**2, last**2]), degrees.pencils[2].space.degree).resolved
        u = moment.degrees[2].u
        has_moved = largest(self._comm, np.abs(u - degrees.origin)) > 1e-7 * largest(
            self._comm, np.abs(u)
        )
        if not fits and last > _MOST_CHANGE * self._norm and has_moved and moment.shift:
            indicators = shares(self._labelled, found.error or 1, self._changes.last**2)
            return replace(found, indicators=indicators, reason=UNRESOLVED, resolved=False)
        return self._with_data_checked(found)

    def _with_shape(
        self, found: Quantity, functional: Functional | None, dual: Dual | None, moment: Moment
    ) -> Quantity:
        """A result with the shape derivative of the steady problem that the moment solves."""
        degrees, gap = self.solved[0], gap_of(self.problem.domain)
        if gap is None or not len(gap.model.gap) or dual is None:
            return self._with_relative_shape(found, abs(found.value))
        z, loads = degrees.pencils[2].space.function(dual.z[2]), dual.loads
        frozen, known = degrees.frozen(2, moment.degrees[2]), []
        if functional:
            adjoint = degrees.adjoint(frozen, functional, z)
            z, loads = adjoint.with_step(), adjoint.loads
            known = [functional.with_its_size(adjoint.known, found.value)]
        form, fields = weak_form_of(frozen), self._fields(2, moment.degrees[2])
        answers = Answer(fields, form.loads), Answer({"u": z}, loads)
        known += fixed_totals(self.problem, z)
        steady = with_shape(found, shape_derivative(gap, form, *answers, known))
        if not moment.shift:
            return steady
        # That forgets the heat which came or went long before, and which scales with the part.
        stored = abs(found.value)
        if not (functional and functional.is_flux):
            stored = abs(
                total(self._comm, dual.weights[2] @ (moment.degrees[2].u - degrees.origin))
            )
        return max(steady, self._with_relative_shape(found, stored), key=lambda q: q.shape_error)

    def _energy_error(self) -> Certificate:
        degrees, moment = self._entered()
        degrees.close()
        frames, top = degrees.form.frames, degrees.pencils[2]
        given, best = frames.polynomials(self.fields["u"])[None], moment.degrees[2].u
        degree = max(top.space.degree, frames.degree(given))
        given, enriched = (frames.raised(p, degree) for p in (given, top.polynomials(best)))
        drift = top.polynomials(moment.cruder.u - best)
        distance, slack, own = degrees.norms(0, [enriched - given, drift, given])
        first, last = degrees.changes(0, [state.u for state in moment.degrees])
        ratio = min(self._length(last) / (self._length(first) or 1), 1) ** 2
        rest = max(_MARGIN * float(remainder(ratio, top.space.degree)), _LEAST)
        local = np.sqrt(distance**2 + rest * last**2) + _MARGIN * slack
        indicators = shares(self._labelled, error := self._length(local), local**2)
        if self._jumps:
            return Certificate(np.inf, self._length(own), indicators, JUMPS, False)
        return self._checked(Certificate(error, self._length(own), indicators, self._unproven))
