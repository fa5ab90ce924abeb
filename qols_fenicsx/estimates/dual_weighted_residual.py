"""Dual-weighted residual estimates (Becker and Rannacher), from solves at two degrees.

By Galerkin orthogonality, raising the degree changes a goal by B(u⁺ - u, z⁺ - z). The sum of the
sizes of its parts in the cells bounds that change, and marks the cells. The value is that of the
higher degree. What it still misses is a share of the sum, which the fall of the residuals shows.
"""

import operator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.record import Result
from qols_fenicsx.estimates.locking_check import round_off, with_pressure
from qols_fenicsx.estimates.quadrature_errors import quadrature_errors
from qols_fenicsx.estimates.shape_derivative import Answer, fixed_totals, shape_derivative
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_form import Loads, Names, WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, WeakResidual, energies
from qols_fenicsx.geometry.domain import gap_of
from qols_fenicsx.goals.goal import Functional
from qols_fenicsx.goals.probe import Probe
from qols_fenicsx.goals.reactions import held_at, virtual_work
from qols_fenicsx.parallel import summed, total
from qols_fenicsx.problems.problem import named_data
from qols_fenicsx.quadrature.frames import cellwise_values
from qols_fenicsx.quadrature.points import aspect_ratios, dot
from qols_fenicsx.results import Quantity, shares, with_shape
from qols_fenicsx.spaces.lagrange import LagrangeSpace

LOCKS = "one degree more changes the solution by much, as it does on a mesh that locks"
JOINT = "the point lies on a joint of materials, across which the field jumps: give `within`"
# A relative change in energy above this shows that the lower degree has not resolved the solution.
MOST_CHANGE = 0.3
# The higher degree is taken to leave the share q of the error, and so q / (1 - q) of the change.
# That is multiplied by the margin, and q is kept between these bounds.
_MARGIN, _LEAST_LEFT, _MOST_LEFT = 2.5, 0.07, 0.7
# Bubbles lock too in a cell of this aspect ratio, so there q is taken to be at least the second.
_FLAT, _LEFT_IF_FLAT = 10.0, 0.3
# A cell's product counts as at least this share of the product of the two norms.
_LEAST_ALIGNED = 0.2
# Where the cells' parts cancel, the bar is their sum with so many times the root of their squares,
# and at least this share of the sum of their sizes.
_SCATTER, _UNCANCELLED = 2.0, 0.3
# The change in a cell is its own up to this many times its estimator.
_POLLUTED = 3.0
# The enriched solution and the adjoints are solved until this share of their estimators.
_ALGEBRAIC_FRACTION = 0.01
_ROUND_OFF = 1e-12


class _Pair(NamedTuple):
    """A problem's solutions at the two degrees."""

    low: Result
    high: Result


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
        primal, dual = _Pair(self.low, self.high), _Pair(low, high)
        value, scale, spread = self._read(goal, adjoint, primal.high.fields, high.fields["u"])

        local, whole, floor, locks = self._indicators(primal, dual, adjoint, jumps)
        data = [datum for _, datum in named_data(self._problem)]
        data += [] if adjoint.loads.source is None else [adjoint.loads.source]
        local += scale * quadrature_errors(frames.labelled, data, self._degree)
        noise = _ROUND_OFF * (scale + whole)
        error = total(comm, local) + noise
        flaw = LOCKS if locks and error > max(1e3 * noise, floor) and not jumps else None
        if isinstance(goal, Probe) and goal.is_on_joint and spread > 3 * error + 1e-6 * scale:
            flaw = JOINT
        if isinstance(goal, Probe):
            local[goal.cells] += spread / max(len(goal.cells), 1) / 10
        indicators = shares(frames.labelled, error + spread, local)
        found = Quantity(value, float(error + spread), indicators, flaw or reason, flaw is None)
        found = replace(found, _noise=floor)
        if (gap := gap_of(self._problem.domain)) is None:
            return found
        known, motion = fixed_totals(self._problem, high.fields["u"]), None
        if isinstance(goal, Functional):
            known, motion = [*known, self._known(goal, value)], goal.motion
        answers = (
            Answer(primal.high.fields, form.loads),
            Answer(high.fields, adjoint.loads, motion.parts if motion else ()),
        )
        return with_shape(found, shape_derivative(gap, form, *answers, known))

    def _solve(self, form: WeakForm, lower: Result | None = None) -> Result:
        """The solution for some loads, at the degree above that of a lower one."""
        guess, expected = (lower.fields, lower.level.estimator / 2) if lower else (None, 0)
        engine = self._discrete.galerkin(self._degree + (lower is not None))
        return engine.solve(form, guess, fraction=_ALGEBRAIC_FRACTION, expected=expected)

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
            values, size, _, misfit = linearised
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

    def _indicators(
        self, primal: _Pair, dual: _Pair, adjoint: WeakForm, jumps: bool
    ) -> tuple[np.ndarray, float, float, bool]:
        """Each cell's part of the bar, the size and the noise of B(u, z), and whether u locks."""
        comm, states = self._frames.labelled.comm, [*self._states(primal), *self._states(dual)]
        plain = [State(state.u) for state in states]
        pairs = [*((s, s) for s in plain), (plain[0], plain[2]), (states[0], states[2])]
        *squares, products, changes = energies(self._form, self._quadrature, pairs)
        du, u, dz, z = np.sqrt(np.abs(squares))
        u = np.sqrt(with_pressure(self._form, self._quadrature, states[1], u**2))
        floor = round_off(self._form, self._quadrature, states[1]) * np.sqrt(total(comm, z**2))
        # An error that is not a cell's own, but comes from afar, is counted where it arises.
        own = np.minimum(
            du, _POLLUTED * np.sqrt(self._form.unit) * cellwise_values(primal.low.indicators)
        )
        local = np.maximum(np.abs(products) / np.maximum(du, 1e-300), _LEAST_ALIGNED * dz) * own
        parts, change, lock, whole = summed(comm, [local.sum(), changes.sum(), du @ z, u @ z])
        left = self._left(primal, dz)
        least = _LEFT_IF_FLAT * (aspect_ratios(self._frames) > _FLAT)
        rest = _rest(np.maximum(left * self._left(dual, du), least))
        local *= rest * max(abs(change) / (parts or 1), 1)
        signed, scatter, size = summed(comm, [rest @ changes, local @ local, local.sum()])
        local *= np.clip((abs(signed) + _SCATTER * np.sqrt(scatter)) / (size or 1), _UNCANCELLED, 1)
        local += _rest(left) * self._boundary_change(primal, adjoint, dual.high, jumps)
        return local, whole, floor, lock > MOST_CHANGE * whole

    def _states(self, pair: _Pair) -> tuple[State, State]:
        """The change from one degree to the next, and the enriched solution."""
        frames = self._frames
        low, high = (self._form.state(result.fields) for result in pair)
        change = State(high.u - frames.raised(low.u, frames.degree(high.u)))
        if low.pressure is not None and high.pressure is not None:
            raised = frames.raised(low.pressure, frames.degree(high.pressure))
            change = change._replace(pressure=high.pressure - raised)
        return change, high

    def _boundary_change(
        self, primal: _Pair, adjoint: WeakForm, dual: Result, jumps: bool
    ) -> np.ndarray:
        """On each cell, the adjoint's reaction times the change in the fitted Dirichlet data.

        Fits of a jump oscillate, and what cancels between two of them says nothing of the rest.
        """
        form, local = self._form, np.zeros(len(self._frames))
        low, high, z = (form.state(result.fields) for result in (*primal, dual))
        for part, _ in form.dirichlet:
            at = self._quadrature.sides(part)
            change = np.einsum(
                "cdn,dnp->cnp", form.held(part.sides), at.value(high.u) - at.value(low.u)
            )
            work = dot(adjoint.traction(at, z), change)
            sizes = np.abs(at.mean(np.abs(work) if jumps else work))
            local += np.bincount(at.cells, sizes, len(local))
        return local

    def _left(self, pair: _Pair, weights: np.ndarray) -> float:
        """The share of the weighted residual that the higher degree leaves."""
        comm = self._frames.labelled.comm
        low, high = (total(comm, weights * cellwise_values(result.indicators)) for result in pair)
        return min(high / low, 1.0) if low else 0.0


def _rest(left: np.ndarray | float) -> np.ndarray:
    """The bar, over the change, if the higher degree leaves this share of the error."""
    left = np.clip(left, _LEAST_LEFT, _MOST_LEFT)
    return _MARGIN * left / (1 - left)
