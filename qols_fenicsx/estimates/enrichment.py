"""Hierarchical estimates from an enriched solution, which has one degree more.

They rest on a saturation assumption, and serve where there is neither a bound nor an adjoint.
"""

import dataclasses
from contextlib import closing

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.estimates.quadrature_errors import quadrature_errors
from qols_fenicsx.forms.compilation import compile_form, per_cell
from qols_fenicsx.galerkin.weak_residual import Quadrature, joint_energies
from qols_fenicsx.geometry.domain import labelled_of
from qols_fenicsx.goals.goal import GoalValue
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.mesh.labelled import LabelledMesh, diameters
from qols_fenicsx.operators import LevelCache, Operators
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.problems.problem import Problem, functional_of, named_data
from qols_fenicsx.results import Quantity, shares
from qols_fenicsx.spaces.norms import Norm

# One degree more is taken to leave no less than the first, nor more than the second, of the error.
_LEAST_LEFT, _MOST_LEFT = 0.1, 0.95
_MARGIN = 1.25


class Enrichment:
    """A solution of one degree more on the same mesh, and how it differs from a given one.

    At a singularity that degree gains little, and the difference is but a small part of the error.
    The ratio of the two estimators says how small.

    Attributes:
        fields: Its fields.
        squares: The energy of the difference on each owned cell.
        norm: The energy norm of the given solution.
        error: The estimate of its energy error.
        indicators: The local parts of that.
        change: The distance between the two solutions, relative to the enriched one.
    """

    def __init__(self, problem: Problem, settings: Settings, given: Result, enriched: Result):
        self.fields, self._labelled = enriched.fields, labelled_of(problem.domain)
        left = enriched.level.estimator / given.level.estimator if given.level.estimator else 0
        self._left = float(np.clip(left, _LEAST_LEFT, _MOST_LEFT))
        u, comm, control = given.fields["u"], self._labelled.comm, problem.error_control()
        energy, form = control.energy, control.weak_form
        if energy is None:
            keywords = settings.degree, settings.length_scale, settings.formulation
            energy = terms_of(functional_of(problem, *keywords)).unknowns["u"].norm
        self.squares = _energies(self._labelled, energy, settings.degree, self.fields["u"] - u)
        own = _energies(self._labelled, energy, settings.degree, u)
        if form is not None and form.contact:
            frames = form.frames()
            quadrature, low = Quadrature(frames, settings.degree + 1), frames.polynomials(u)
            change = frames.polynomials(self.fields["u"]) - frames.raised(low, settings.degree + 1)
            self.squares = self.squares + joint_energies(form, quadrature, change, change)
            own = own + joint_energies(form, quadrature, low, low)
        self.norm = float(np.sqrt(total(comm, own)))
        distance = float(np.sqrt(total(comm, self.squares)))
        self.change = distance / (np.hypot(distance, self.norm) or 1)
        self._gap = _MARGIN * distance / float(np.sqrt(1 - self._left**2))
        self._degree, data = settings.degree, (datum for _, datum in named_data(problem))
        self._quadrature = quadrature_errors(self._labelled, data, self._degree)
        self.error = self._gap + self.norm * total(comm, self._quadrature)
        local = self._spread(self._gap, self.squares) + self.norm * self._quadrature
        self.indicators = shares(self._labelled, self.error, local)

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


def enriched_solution(problem: Problem, settings: Settings, given: Result) -> Result:
    """The solution of one degree more, in the same formulation."""
    enriched = dataclasses.replace(settings, degree=settings.degree + 1)
    cache = LevelCache(was_slow=given.level.solver == "direct")
    with closing(Operators(problem, enriched, cache)) as operators:
        return operators.solve()


def _energies(labelled: LabelledMesh, energy: Norm, degree: int, u: Expr) -> np.ndarray:
    """The energy on each owned cell."""
    form = energy.form(u, u, ufl.TestFunction(labelled.space(("DG", 0))))
    return np.abs(per_cell(labelled, compile_form(form, 2 * degree + 4)))
