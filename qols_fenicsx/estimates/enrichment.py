"""Hierarchical estimates from an enriched solution, which has one degree more.

They rest on a saturation assumption, and serve where there is neither a bound nor an adjoint.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.record import Result
from qols_fenicsx.estimates.quadrature_errors import quadrature_errors
from qols_fenicsx.forms.compilation import compile_form, per_cell
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_residual import Quadrature, energies
from qols_fenicsx.goals.goal import GoalValue
from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.problems.problem import has_functional, named_data
from qols_fenicsx.results import Quantity, shares
from qols_fenicsx.spaces.norms import Norm

# One degree more is taken to leave no less than the first, nor more than the second, of the error.
_LEAST_LEFT, _MOST_LEFT = 0.1, 0.95
_MARGIN = 1.25
UNRESOLVED = "the estimated error is over half of the solution, so the mesh does not resolve it"
# An error below the energy of noise of this relative size in the unknowns says nothing.
_NOISE = 1e-7


class Enrichment:
    """A solution of one degree more on the same mesh, and how it differs from a given one.

    At a singularity that degree gains little, and the difference is but a small part of the error.
    The ratio of the two estimators says how small.

    Args:
        discrete: The problem.
        u: The given solution.
        low: The solve at its degree, which mostly gave it.
        high: The solve at one degree more.
        energy: The norm, if it is not the problem's.

    Attributes:
        fields: Its fields.
        squares: The energy of the difference on each owned cell.
        norm: The energy norm of the given solution.
        error: The estimate of its energy error.
        indicators: The local parts of that.
        change: The distance between the two solutions, relative to the enriched one.
    """

    def __init__(
        self,
        discrete: DiscreteProblem,
        u: fem.Function,
        low: Result,
        high: Result,
        energy: Norm | None = None,
    ):
        self.low, self.high, self._energy = low, high, energy or discrete.control.energy
        self._discrete, self._u, self._degree = discrete, u, discrete.settings.degree
        self.fields, self._labelled = high.fields, discrete.hierarchy.labelled
        left = high.level.estimator / low.level.estimator if low.level.estimator else 0
        self._left, comm = float(np.clip(left, _LEAST_LEFT, _MOST_LEFT)), self._labelled.comm
        self.squares, own = self._energies(self.fields["u"], u), self._energies(u)
        self.norm = float(np.sqrt(total(comm, own)))
        distance = float(np.sqrt(total(comm, self.squares)))
        self.change = distance / (np.hypot(distance, self.norm) or 1)
        # The ratio says what the higher degree leaves of its own step, not of another's error.
        step = (
            self.squares
            if u is low.fields["u"]
            else self._energies(self.fields["u"], low.fields["u"])
        )
        rest = total(comm, step) * self._left**2 / (1 - self._left**2)
        self._gap = _MARGIN * float(np.sqrt(distance**2 + rest))
        data = (datum for _, datum in named_data(discrete.problem))
        self._quadrature = quadrature_errors(self._labelled, data, self._degree)
        self.error = self._gap + self.norm * total(comm, self._quadrature)
        local = self._spread(self._gap, self.squares) + self.norm * self._quadrature
        self.indicators = shares(self._labelled, self.error, local)

    @cached_property
    def is_resolved(self) -> bool:
        """Whether the error is small enough for one degree more to be a guide to it."""
        if self.error <= self.norm / 2:
            return True
        # Where the solution vanishes or is constant, a small error can still be most of its energy.
        noise, comm = self._u.copy(), self._labelled.comm
        size = max(largest(comm, np.abs(field.x.array)) for field in self.fields.values())
        noise.x.array[:] = _NOISE * size * np.cos(np.arange(len(noise.x.array)) ** 2)
        noise.x.scatter_forward()
        return self.error <= np.sqrt(total(comm, self._energies(noise)))

    def _energies(self, u: fem.Function, less: fem.Function | None = None) -> np.ndarray:
        """The energy of a function, or of its difference from another, on each owned cell."""
        discrete, labelled, degree = self._discrete, self._labelled, self._degree
        energy, form = self._energy, discrete.control.weak_form
        if form and (form.law.contact or not (energy or has_functional(discrete.problem))):
            values = form.frames.raised(form.frames.polynomials(u), degree + 1)
            if less is not None:
                values = values - form.frames.raised(form.frames.polynomials(less), degree + 1)
            state = State(values if form.shape else values[None])
            return np.abs(energies(form, Quadrature(form.frames, degree + 1), [(state, state)])[0])
        energy = energy or discrete.least_squares(degree).posed.unknowns["u"].norm
        field = u if less is None else u - less
        density = energy.form(field, field, ufl.TestFunction(labelled.space(("DG", 0))))
        return np.abs(per_cell(labelled, compile_form(density, 2 * degree + 4)))

    def _spread(self, error: float, weights: np.ndarray) -> np.ndarray:
        """An error's parts, in these proportions."""
        return error * weights / (total(self._labelled.comm, weights) or 1)

    def quantity(
        self, given: GoalValue, enriched: GoalValue, weight: Expr | None, reason: str, jumps: bool
    ) -> Quantity:
        """A goal's enriched value, with a bar that is meant to reach the given value's truth too.

        Two values can agree by chance. So the bar also counts how they differ near a point,
        and the product of the two relative energy errors, which cannot cancel. Where Dirichlet data
        jump, no mesh lowers the energy error, but a goal feels it in proportion to the cells' size.
        Data that jump inside cells, and a `weight` that does, add their quadrature errors.
        """
        labelled, comm = self._labelled, self._labelled.comm
        squares, error, sizes = self.squares, self._gap, diameters(labelled.mesh)
        if jumps:
            squares = squares * sizes / largest(comm, sizes)
            error *= float(np.sqrt(total(comm, squares) / (total(comm, self.squares) or 1)))
        relative = min(error / self.norm, 1) if self.norm else 0
        product = enriched.scale * (self._left * relative**2 + 1e-12)
        change = (1 + 1 / (1 - self._left)) * abs(enriched.value - given.value)
        around = enriched.nearby - given.nearby
        near = max(largest(comm, np.abs(around)), 0) + enriched.spread
        quadrature = self._quadrature
        if weight is not None:
            quadrature = quadrature + quadrature_errors(labelled, [weight], self._degree)
        bar = product + change + near + enriched.scale * total(comm, quadrature)

        local = self._spread(product, squares) + enriched.scale * quadrature
        if given.distances is None:
            local += self._spread(change, squares)
        else:
            # Only what varies over a point's cells is their own fault. The rest is pollution,
            # which each cell causes by its error times that of Green's function there.
            own, reach = np.ptp(around, axis=1), given.distances + sizes
            green = (sizes / reach) ** self._degree * sizes ** (labelled.dim / 2)
            green /= reach ** (labelled.dim - 1)
            share = min(max(largest(comm, own), 0) / (change + near or 1), 1)
            # That function has the corners' singularities too, so the energy keeps half the say.
            for weights in np.sqrt(squares) * green, squares:
                local += self._spread((1 - share) * (change + near) / 2, weights)
            local[given.cells] += share * own / 10
        return Quantity(enriched.value, bar, shares(labelled, bar, local), reason)
