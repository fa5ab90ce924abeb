"""Newton's method for a scalar weak form whose law is nonlinear.

Its matrix is the symmetric, positive part of the tangent, and is kept while it serves. Anderson's
acceleration makes up for the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from dolfinx import fem

from qols_fenicsx.data.transfer import terminals_of
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.pencil import Pencil
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.galerkin.weak_residual import WeakResidual
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import anywhere, largest, summed, total
from qols_fenicsx.quadrature.frames import lagrange

# Gives the linear form that has the nonlinear one's residual at a function or a number.
type Tangent = Callable[[fem.Function | float], WeakForm]

_FAILED = (
    "Newton's method did not converge. There may be no steady state, as when a source rises with "
    "u faster than its heat can leave. qols.evolve would show what happens then."
)
_MOST_STEPS, _MOST_HALVINGS, _MEMORY = 200, 40, 8
# A steady solve ends at a step of the first share of u, or stalls on round-off below the second.
_CONVERGED, _ROUND_OFF = 1e-11, 1e-8
# A matrix is renewed once a step gains less than the first factor, and it was made so many times
# further away than that step is long.
_SLOW, _FAR = 0.2, 3.0
_SLOWEST = 0.98


class Balance:
    """The residual of a nonlinear form. The third argument of its law is ∂u/∂t."""

    def __init__(self, form: WeakForm, pencil: Pencil):
        self._pencil, rules = pencil, pencil.quadrature
        self._inside = WeakResidual(replace(form, law=replace(form.law, facets=None)), rules)
        self._sides = [(p.share, rules.sides(p), template) for p, template in form.law.outflows]
        self._terminals = cache(
            lambda datum: set(terminals_of([datum] if datum is not None else []))
        )

    def __call__(self, u: np.ndarray, rate: np.ndarray | None = None) -> np.ndarray:
        """Its value at every basis function."""
        pencil, space = self._pencil, self._pencil.space
        state = State(pencil.polynomials(u), None if rate is None else pencil.polynomials(rate)[0])
        basis, leaving = lagrange(space.frames.dim - 1, space.degree), []
        with np.errstate(all="ignore"):
            for share, at, template in self._sides:
                heat = template.at(at)(template.results[0], [lambda at=at: at.value(state.u[0])])
                moments = at.moments(basis, (share * at.measure * heat)[None])
                leaving.append((space.side_nodes(at), moments))
            found = self._inside.vector(state, space) - space.summed(leaving, 1)
        return found[: space.owned, 0]

    def forget(self, changed: list) -> None:
        """Drop the samples of the data that hold these Constants."""
        for at in [*self._inside.cells, *(at for _, at, _ in self._sides)]:
            for datum in [d for d in at.samples if not self._terminals(d).isdisjoint(changed)]:
                del at.samples[datum]


class Newton:
    """Solves a nonlinear form at one degree. Close its `pencil` afterwards.

    Args:
        form: The form.
        tangent: Its linearisation.
        degree: The degree.
        start: A value of u at which the law is defined.
    """

    def __init__(self, form: WeakForm, tangent: Tangent, degree: int, start: fem.Function | float):
        self._form, self._tangent, self._start = form, tangent, start
        self.pencil = Pencil(tangent(start), degree)
        self.balance, self.steps = Balance(form, self.pencil), 0
        space = self.pencil.space
        self._anchor = space.unknowns(start) if isinstance(start, fem.Function) else start

    def steady(self) -> tuple[np.ndarray, np.ndarray]:
        """The steady solution from the start, and the last step towards it."""
        pencil, lift = self.pencil, self.pencil.lift(self._form)
        if isinstance(self._start, fem.Function):
            u = pencil.free(pencil.space.unknowns(self._start)) + lift
        else:
            level = self._start if self._form.dirichlet else self._level(self._start)
            self._renew(u := pencil.free(level + 0 * lift) + lift)
        return self.solve(u)

    def solve(
        self,
        u: np.ndarray,
        wanted: float = 0,
        shift: float = 0,
        base: np.ndarray | None = None,
        most: int = _MOST_STEPS,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solution with ∂u/∂t = shift (u - base), from a guess, and the last step towards it.

        Args:
            u: The guess. Its held unknowns stay.
            wanted: The error that will do.
            shift: See above.
            base: See above.
            most: The most steps.
        """
        pencil, comm, failure = self.pencil, self.pencil.comm, None
        history: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        before, halvings = np.inf, 0
        for _ in range(most):
            self.steps += 1
            near = pencil.nearest(shift)
            r = pencil.free(self.balance(u, None if base is None else shift * (u - base)))
            is_finite = not anywhere(comm, ~(np.abs(r) < 1e100))
            step = pencil.solve(r, near, 1e-4) if is_finite else r
            size = np.sqrt(abs(total(comm, r @ step))) if is_finite else np.inf
            length, scale = (max(largest(comm, np.abs(v)), 0) for v in (step, u))
            if is_finite and length <= _ROUND_OFF * scale and size > before / 2:
                return u, step
            if not is_finite or size > 2 * before:
                if not history or (halvings := halvings + 1) > _MOST_HALVINGS:
                    break
                u, history = (u + history[-1][0]) / 2, history[-1:]
                continue
            # Until a second step shows how well the matrix fits, the first may be far too short.
            rate = min(size / before, _SLOWEST) if history else _SLOWEST
            rate = max(rate, mismatch := abs(1 - near / shift) if shift else 0)
            if length <= _CONVERGED * scale or 2 * length * rate / (1 - rate) <= wanted:
                return u + step, step
            moved = largest(comm, np.abs(u - self._anchor))
            if history and rate > _SLOW + mismatch and (halvings or moved > _FAR * length):
                try:
                    self._renew(u)
                    history, before, halvings = [], np.inf, 0
                    continue
                except ValueError as error:
                    failure = error
            history, before, halvings = [*history[-_MEMORY:], (u, r, step)], size, 0
            u = self._accelerated(history)
        raise failure or ConvergenceError(_FAILED)

    def _accelerated(self, history: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
        """The next iterate, from the combination of the last ones that has the least residual."""
        u, r, step = history[-1]
        if len(history) == 1:
            return u + step
        us, rs, steps = np.diff(np.array(history), axis=0).swapaxes(0, 1)
        products = summed(self.pencil.comm, np.vstack([rs, r]) @ steps.T)
        scale = 1 / np.sqrt(np.abs(np.diag(products)) + 1e-300)
        gram = scale * products[:-1] * scale[:, None]
        weights = scale * np.linalg.lstsq(gram, scale * products[-1], rcond=1e-8)[0]
        return u + step - weights @ (us + steps)

    def _renew(self, u: np.ndarray) -> None:
        self.pencil.renew(self._tangent(self.pencil.space.function(u)))
        self._anchor = u

    def _level(self, start: float) -> float:
        """The uniform u at which as much heat leaves as enters."""
        ones = np.ones(self.pencil.space.owned)

        def net(level: float) -> float:
            return total(self.pencil.comm, self.balance(level * ones))

        if not (sign := np.sign(np.nan_to_num(net(start)))):
            return start
        near, far = 0.0, 1e-3 * (abs(start) or 1)
        while sign * net(start + sign * far) > 0:
            if (far := 4 * (near := far)) > 1e15 * (abs(start) or 1):
                return start
        for _ in range(5):
            middle = (near + far) / 2
            near, far = (middle, far) if sign * net(start + sign * middle) > 0 else (near, middle)
        return start + sign * (near + far) / 2
