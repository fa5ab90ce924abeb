"""Dual-weighted residual estimates (Becker and Rannacher), at the rate that three degrees show.

By Galerkin orthogonality, raising the degree changes a goal by B(u⁺ - u, z⁺ - z). Each cell's part
of that is extrapolated at the rate at which the changes of u fall around the cell, so that a fast
part of the error hides no slow one. The bar allows for a wrong rate, and for the parts whose sign
the next degree may turn. benchmarks/estimate_families.py holds the problems that set its margins.
"""

import operator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.domains.domain import gap_of
from qols_fenicsx.engine.record import Result
from qols_fenicsx.estimates.extrapolation import NO_RATE, fits, remainder
from qols_fenicsx.estimates.locking_check import round_off, with_pressure
from qols_fenicsx.estimates.quadrature_errors import quadrature_errors
from qols_fenicsx.estimates.shape_derivative import Answer, fixed_totals, shape_derivative
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_form import Loads, Names, WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, WeakResidual, energies
from qols_fenicsx.goals.goal import Functional
from qols_fenicsx.goals.probe import Probe
from qols_fenicsx.goals.reactions import held_at, virtual_work
from qols_fenicsx.mesh.labelled import cell_points, diameters, measures
from qols_fenicsx.parallel import summed, total
from qols_fenicsx.problems.problem import named_data
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.quadrature.points import dot
from qols_fenicsx.results import Quantity, shares, with_shape
from qols_fenicsx.spaces.lagrange import LagrangeSpace

LOCKS = "one degree more changes the solution by much, as it does on a mesh that locks"
JOINT = "the point lies on a joint of materials, across which the field jumps: give `within`"
# A relative change in energy above this shows that the lower degree has not resolved the solution.
MOST_CHANGE = 0.3
# A cell's diameter to the power of the dimension, over its volume, if it is 20 times its height.
_FLAT = {2: 40.0, 3: 240.0}
# Corners converge like (p + 1/2)^(-a). The estimator's bubbles see three degrees further ahead.
_SHIFT, _AHEAD = 0.5, 3
# A rest below this share of the last change is that of a smooth solution, whose sign is not known.
# By dimension, since a tetrahedron at a singular edge also holds a fast part, and shows less rest.
_SMOOTH = {2: 0.5, 3: 0.15}
# The share by which the extrapolated rest may be wrong, as may the estimator's forecast of it.
_WRONG_RATE = 0.3
# A rest of so many changes hangs on the last digits of its rate, and has twice that share.
_STEEP = 8.0
# Parts of unknown sign add up like random numbers, and the bar has so many standard deviations:
# of the next change, and of the slow rest where u and z are not yet aligned, as on a coarse mesh.
_SCATTER = 2.0, 1.5
# For marking, a cell's product counts as at least this share of the product of the two norms.
_LEAST_ALIGNED = 0.2
# A cell's own error is within this many times its estimator. More is pollution from afar.
_POLLUTED = 3.0
# The algebraic error enters a goal squared, so this share of the estimators is plenty.
_ALGEBRAIC_FRACTION = 0.01
# A goal is a sum of many terms, which loses about four digits.
_ROUND_OFF = 1e-12


class _Rates(NamedTuple):
    """How u converges on each cell.

    Attributes:
        states: Its last change, and u itself.
        own: The energy norm of that change, without pollution.
        change: The same with pollution.
        size: That of u.
        rest: The energy of all later changes, over that of the last.
        doubt: The share by which that may be wrong.
        left: The share of the estimator that the last degree has left.
        is_wild: Whether the changes fit no rate.
    """

    states: tuple[State, State]
    own: np.ndarray
    change: np.ndarray
    size: np.ndarray
    rest: np.ndarray
    doubt: np.ndarray
    left: np.ndarray
    is_wild: np.ndarray


class DualWeighted:
    """The estimates of a problem that Galerkin's method can solve.

    Args:
        discrete: The problem, with its engines.
        solved: Its solution by that method, if there is one yet.
    """

    def __init__(self, discrete: DiscreteProblem, solved: Result | None):
        form = discrete.control.weak_form
        assert form is not None
        self._discrete, self._problem, self._solved = discrete, discrete.problem, solved
        self._form, self._frames = replace(form, names=Names()), form.frames
        self._degree = max(discrete.settings.degree, 1 + (form.constraint is not None))
        self._quadrature = Quadrature(self._frames, self._degree + 1)

    @cached_property
    def low(self) -> Result:
        """Galerkin's solution at the degree that was solved."""
        return self._solved or self._solve(self._form)

    @cached_property
    def high(self) -> Result:
        """That of one degree more."""
        return self._solve(self._form, self.low)

    def quantity(self, goal: Functional | Probe, reason: str, jumps: bool) -> Quantity | None:
        """A goal with its estimated error; or None if the weak form does not know its field.

        Args:
            goal: The goal.
            reason: Why that is only an estimate.
            jumps: Whether the Dirichlet data jump, so that no mesh resolves the energy.
        """
        form, frames, comm = self._form, self._frames, self._frames.labelled.comm
        if (adjoint := self._adjoint(goal, self.low.fields)) is None:
            return None
        high = self._solve(adjoint, low := self._solve(adjoint))
        value, scale, spread = self._read(goal, adjoint, self.high.fields, high.fields["u"])
        u, (change, z) = self._rates, self._states(low, high)
        pairs = [(State(s.u),) * 2 for s in (change, z)] + [(u.states[0], change)]
        *squares, products = energies(form, self._quadrature, pairs)
        dz, size = np.sqrt(np.abs(squares))
        added = u.rest**2 / (u.rest + _SMOOTH[frames.dim])
        value += total(comm, added * products)

        # The terms of the bar, and how the cells share them.
        signed = total(comm, (u.doubt * u.rest + _WRONG_RATE * u.left) * products)
        loose = u.left * u.own * dz, added * (u.own * dz - np.abs(products)).clip(min=0)
        error = abs(signed) + np.sqrt(summed(comm, [part @ part for part in loose])) @ _SCATTER
        local = np.maximum(np.abs(products) / np.maximum(u.change, 1e-300), _LEAST_ALIGNED * dz)
        local *= u.own * (u.doubt * u.rest + u.left)
        local *= error / (total(comm, local) or 1)
        is_wild = 2 * total(comm, local[u.is_wild]) > error
        local += np.maximum(u.rest, u.left) * self._boundary_change(adjoint, high, jumps)
        data = [datum for _, datum in named_data(self._problem)]
        data += [] if adjoint.loads.source is None else [adjoint.loads.source]
        local += scale * quadrature_errors(frames.labelled, data, self._degree)
        lock, whole, square = summed(comm, [u.change @ size, u.size @ size, size @ size])
        noise, floor = _ROUND_OFF * (scale + whole), self._round_off * np.sqrt(square)
        error = total(comm, local) + noise

        flaw = LOCKS if lock > MOST_CHANGE * whole and not jumps else NO_RATE if is_wild else None
        flaw = flaw if error > max(1e3 * noise, floor) else None
        if isinstance(goal, Probe):
            local[goal.cells] += spread / max(len(goal.cells), 1) / 10
            flaw = JOINT if goal.is_on_joint and spread > 3 * error + 1e-6 * scale else flaw
        indicators = shares(frames.labelled, error + spread, local)
        found = Quantity(value, float(error + spread), indicators, flaw or reason, flaw is None)
        found = replace(found, _noise=floor)
        if (gap := gap_of(self._problem.domain)) is None:
            return found
        known, motion = fixed_totals(self._problem, high.fields["u"]), None
        if isinstance(goal, Functional):
            known, motion = [*known, self._known(goal, value)], goal.motion
        answers = (
            Answer(self.high.fields, form.loads),
            Answer(high.fields, adjoint.loads, motion.parts if motion else ()),
        )
        return with_shape(found, shape_derivative(gap, form, *answers, known))

    def _solve(self, form: WeakForm, lower: Result | None = None) -> Result:
        """The solution for some loads, at the degree above that of a lower one."""
        guess, expected = (lower.fields, lower.level.estimator / 2) if lower else (None, 0)
        engine = self._discrete.galerkin(self._degree + (lower is not None))
        return engine.solve(form, guess, fraction=_ALGEBRAIC_FRACTION, expected=expected)

    @cached_property
    def _round_off(self) -> float:
        return round_off(self._form, self._quadrature, self._rates.states[1])

    @cached_property
    def _rates(self) -> _Rates:
        """They are the same for all goals."""
        form, frames, degree = self._form, self._frames, self._degree
        states = self._states(self.low, self.high)
        changes = [*states]
        if has_three := degree > 1 + (form.constraint is not None):
            lowest = self._discrete.galerkin(degree - 1).solve(form, fraction=_ALGEBRAIC_FRACTION)
            changes.append(self._states(lowest, self.low)[0])
        plain = [(State(state.u),) * 2 for state in changes]
        last, size, *before = np.abs(energies(form, self._quadrature, plain))
        low, high = (form.unit * cellwise_values(r.indicators) ** 2 for r in (self.low, self.high))

        def ratio(*squares: np.ndarray) -> np.ndarray:
            """Over the cells that touch each cell, since one alone may be right by chance."""
            above, below = map(frames.patch_sums, squares)
            return np.minimum(above, below) / np.maximum(below, 1e-300)

        # The estimator knows if the last degree has left nothing, as of a polynomial.
        left = ratio(high, low)
        rest, doubt, is_wild = remainder(left, degree + 1 + _AHEAD), np.ones_like(left), left < 0
        if has_three:
            fall, top = np.minimum(ratio(last, *before), left), degree + 1 + _SHIFT
            shown, trusted = remainder(fall, top), ~self._may_lock
            rest[trusted], is_wild = shown[trusted], ~fits(fall, top)
            doubt[trusted] = _WRONG_RATE * (1 + np.minimum(shown[trusted] / _STEEP, 1))
        own = np.sqrt(np.minimum(last, _POLLUTED**2 * low))
        size = np.sqrt(with_pressure(form, self._quadrature, states[1], size))
        return _Rates(states, own, np.sqrt(last), size, rest, doubt, np.sqrt(left), is_wild)

    @property
    def _may_lock(self) -> np.ndarray:
        """Flat cells of a solid or a flow, where the end of locking hides a slow boundary layer."""
        mesh = self._frames.labelled.mesh
        sizes, volumes = diameters(mesh), measures(cell_points(mesh))
        return bool(self._form.shape) & (
            sizes**self._frames.dim > _FLAT[self._frames.dim] * volumes
        )

    def _adjoint(
        self, goal: Functional | Probe, fields: dict[str, fem.Function]
    ) -> WeakForm | None:
        form, mesh = self._form, self._problem.domain.mesh
        motion = inflow = BoundaryField(mesh)
        if isinstance(goal, Probe):
            if (linearised := goal.linearised(form, fields)) is None:
                return None
            loads = Loads(None, None, inflow, point=linearised.load)
        else:
            goal.check_shape(form.shape)
            motion = goal.motion or motion
            inflow = goal.trace | goal.outflow.map(lambda w: w * ufl.FacetNormal(mesh))
            springs = form.law.robin.combined(motion, operator.mul)
            loads = Loads(goal.weight, None, inflow | springs)
        return replace(form, loads=loads, dirichlet=held_at(form, motion))

    def _read(
        self,
        goal: Functional | Probe,
        adjoint: WeakForm,
        fields: dict[str, fem.Function],
        z: fem.Function,
    ) -> tuple[float, float, float]:
        """The value, the size of its terms, and how far the cells around a point differ on it.

        The residual at the adjoint takes the algebraic error out of the value.
        """
        form, frames, empty = self._form, self._frames, BoundaryField(self._problem.domain.mesh)
        motion = goal.motion if isinstance(goal, Functional) and goal.motion else empty
        work, size = virtual_work(form, self._quadrature, fields, z, motion)
        if motion:
            return work, size, 0.0
        if isinstance(goal, Probe):
            linearised = goal.linearised(form, fields)
            assert linearised is not None
            values, size, misfit, _ = linearised
            return values.mean() + work, size, np.abs(values - values.mean()).max() + misfit
        space = LagrangeSpace(frames, self._degree + 1, form.shape)
        zero = State(0 * form.state(fields).u)
        loads = WeakResidual(adjoint, self._quadrature).vector(zero, space)
        terms = (loads * space.values(fields["u"]))[: space.owned]
        value, size = summed(frames.labelled.comm, [terms.sum(), np.abs(terms).sum()])
        return float(value + work), float(size), 0.0

    def _known(self, goal: Functional, value: float) -> Loads:
        """The terms of a goal that depend on the shape and not on the solution."""
        mesh = self._problem.domain.mesh
        given = self._form.loads.inflow.combined(goal.motion or BoundaryField(mesh), ufl.dot)
        return goal.with_its_size(given.map(lambda work: -work), value)

    def _states(self, *pair: Result) -> tuple[State, State]:
        """The change from one degree to the next, and the enriched solution."""
        frames = self._frames
        low, high = (self._form.state(result.fields) for result in pair)
        change = State(high.u - frames.raised(low.u, frames.degree(high.u)))
        if low.pressure is not None and high.pressure is not None:
            raised = frames.raised(low.pressure, frames.degree(high.pressure))
            change = change._replace(pressure=high.pressure - raised)
        return change, high

    def _boundary_change(self, adjoint: WeakForm, dual: Result, jumps: bool) -> np.ndarray:
        """On each cell, the adjoint's reaction times the change in the fitted Dirichlet data.

        Fits of a jump oscillate, and what cancels between two of them says nothing of the rest.
        """
        form, local = self._form, np.zeros(len(self._frames))
        low, high, z = (form.state(result.fields) for result in (self.low, self.high, dual))
        for part, _ in form.dirichlet:
            at = self._quadrature.sides(part)
            change = np.einsum(
                "cdn,dnp->cnp", form.held(part.sides), at.value(high.u) - at.value(low.u)
            )
            work = dot(adjoint.traction(at, z), change)
            sizes = np.abs(at.mean(np.abs(work) if jumps else work))
            local += np.bincount(at.cells, sizes, len(local))
        return local
