"""The errors of a nonlinear or transient solution, from three degrees on one mesh.

By Galerkin orthogonality, a goal changes from one degree to the next by about the product of the
changes in u and in the adjoint. That adjoint is the steady one of the tangent, with the reaction
capacity / t at the time t. The fall of those products says what the highest degree still misses.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.bounds.adjoint import Adjoint, adjoint_of
from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.pencil import Pencil
from qols_fenicsx.galerkin.weak_form import Loads, WeakForm
from qols_fenicsx.galerkin.weak_residual import TestFunctions, WeakResidual, energies
from qols_fenicsx.goals.goal import Functional
from qols_fenicsx.goals.reactions import held_at
from qols_fenicsx.parallel import total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import weak_form_of
from qols_fenicsx.problems.linearisation import linearised, shifted, weighted


class Nodal(NamedTuple):
    """This rank's unknowns of u, and of its derivative in time if it has one."""

    u: np.ndarray
    rate: Any = None


class Moment(NamedTuple):
    """A solution at one time.

    Attributes:
        degrees: It at three degrees, the highest last.
        cruder: The last of those, with a larger error of the iteration or of the time steps.
        doubt: A further error of u all over, which that one may not show.
        shift: About the reciprocal of the time; or zero for a steady state.
        factors: The values of the timed factors.
    """

    degrees: Sequence[Nodal]
    cruder: Nodal
    doubt: float = 0.0
    shift: float = 0.0
    factors: Sequence[float] = ()


class Changes(NamedTuple):
    """On each cell, the energy norms of the two changes between three degrees."""

    first: np.ndarray
    last: np.ndarray


class Dual(NamedTuple):
    """A goal's adjoint at three degrees, with the goal's terms in u as vectors."""

    z: list[np.ndarray]
    weights: list[np.ndarray]
    changes: Changes
    loads: Loads


@dataclass(eq=False)
class Degrees:
    """A problem at three degrees on one mesh, with what all its moments and goals share.

    Attributes:
        discrete: The problem.
        pencils: Its spaces and matrices.
        reference: The linear problem whose adjoints weigh the errors.
        form: That problem's weak form.
        origin: The initial state at the highest degree, from which changes are counted.
        kept: What was found once, such as adjoints, under keys of their users' choice.
    """

    discrete: DiscreteProblem
    pencils: Sequence[Pencil]
    reference: EllipticProblem
    form: WeakForm
    origin: np.ndarray | float = 0.0
    kept: dict[object, Any] = field(default_factory=dict)
    _users: int = 0

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Keep the matrices that a block builds, until the outermost such block ends."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1
            self.close()

    def close(self) -> None:
        """Free the matrices, unless a block keeps them. A later use builds them again."""
        for pencil in () if self._users else self.pencils:
            pencil.close()

    def _shifted(self, shift: float) -> tuple[EllipticProblem, WeakForm]:
        if shift not in self.kept:
            self.kept[shift] = (problem := shifted(self.reference, shift)), weak_form_of(problem)
        return self.kept[shift]

    def norms(self, shift: float, polynomials: Sequence[np.ndarray]) -> np.ndarray:
        """On each cell, the energy norm of each of some functions."""
        states = [State(own) for own in polynomials]
        pairs, rules = zip(states, states, strict=True), self.pencils[-1].quadrature
        return np.sqrt(np.abs(energies(self._shifted(shift)[1], rules, pairs)))

    def raised(self, vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
        """A vector of each degree, as polynomials of the highest."""
        frames, top = self.form.frames, self.pencils[-1].space.degree
        pairs = zip(self.pencils, vectors, strict=True)
        return [frames.raised(pencil.polynomials(vector), top) for pencil, vector in pairs]

    def changes(self, shift: float, vectors: Sequence[np.ndarray]) -> Changes:
        """Those between a vector of each degree."""
        return Changes(*self.norms(shift, [b - a for a, b in pairwise(self.raised(vectors))]))

    def dual(self, shift: float, goal: Functional | Loads) -> Dual | str:
        """The adjoint of an integral or of a point load; or why there is none."""
        problem, form = self._shifted(shift)
        empty = BoundaryField(problem.domain.mesh)
        if isinstance(goal, Functional):
            if isinstance(adjoint := adjoint_of(weighted(problem), goal, self.discrete), str):
                return adjoint
            own, loads = replace(weak_form_of(adjoint.problem), law=form.law), adjoint.loads
            terms = replace(form, loads=Loads(goal.weight, None, goal.trace))
        else:
            own, loads = replace(form, loads=goal, dirichlet=held_at(form, empty)), goal
            terms = own
        zs, weights = [], []
        for pencil in self.pencils:
            if pencil.form is not self.form:
                pencil.renew(self.form)
            lift = pencil.lift(own)
            zs.append(lift + pencil.solve(pencil.residual(own, lift), shift))
            weights.append(pencil.residual(terms, 0 * lift))
        return Dual(zs, weights, self.changes(shift, zs), loads)

    def frozen(self, number: int, state: Nodal) -> EllipticProblem:
        """The steady linear problem that a state of one of the degrees solves."""
        function = self.pencils[number].space.function
        rate = None if state.rate is None else function(state.rate)
        return linearised(self.discrete.problem, function(state.u), rate)

    def adjoint(self, frozen: EllipticProblem, goal: Functional, z: fem.Function) -> Adjoint:
        """A goal's terms for such a problem, with a given z."""
        found = adjoint_of(weighted(frozen), goal, self.discrete)
        assert not isinstance(found, str)
        return found._replace(solution=lambda: z)

    def flux(self, goal: Functional, number: int, state: Nodal, z: np.ndarray) -> float:
        """A flux as the residual's work on z, which is more accurate than the gradient of u."""
        pencil, frozen = self.pencils[number], self.frozen(number, state)
        adjoint, form = self.adjoint(frozen, goal, pencil.space.function(z)), weak_form_of(frozen)
        u, terms = State(pencil.polynomials(state.u)), pencil.residual(form, state.u) @ z
        terms += pencil.residual(replace(form, loads=adjoint.loads), 0 * z) @ state.u
        if adjoint.step is not None:
            tests = TestFunctions.lagrange(form.frames.dim, 1)
            for at, moments in WeakResidual(form, pencil.quadrature).parts(u, tests):
                terms -= adjoint.step[at.cells] @ moments.sum(axis=(1, 2))
        known = 0.0
        for part in adjoint.known.parts:
            at = pencil.quadrature.sides(part)
            known += part.share * at.mean(at.measure * at.data(part.value)).sum()
        return total(pencil.comm, terms + known)
