"""The engine for a nonlinear weak form."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from dolfinx import fem

from qols_fenicsx.engine.engine import Fields, LevelCache
from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.galerkin.engine import GalerkinEngine
from qols_fenicsx.galerkin.newton import Newton, Tangent
from qols_fenicsx.galerkin.weak_form import WeakForm


class Nonlinearity(NamedTuple):
    """What Newton's method needs of a problem, besides its weak form.

    Attributes:
        tangent: Its linearisation.
        start: Gives a value of u to start from.
        check: Raises or warns if a solution lies where the data do not hold.
        is_settled: If the tangent is exact, says whether a step between two u is the last.
    """

    tangent: Tangent
    start: Callable[[], float]
    check: Callable[[fem.Function], None]
    is_settled: Callable[[fem.Function, fem.Function], bool] | None = None


class NewtonEngine(GalerkinEngine):
    """Solves by Newton's method. Other loads are then solved with the tangent at the solution."""

    def __init__(
        self, form: WeakForm, laws: Nonlinearity, settings: Settings, cache: LevelCache | None
    ):
        super().__init__(form, settings, cache)
        self._form, self._laws = form, laws

    def is_stale(self) -> bool:
        """Always, since the tangent follows the loads."""
        return True

    def solve(
        self,
        loads: WeakForm | None = None,
        guess: Fields | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
    ) -> Result:
        """See `Engine.solve`. The last step is a linear solve, which gives the estimator."""
        if loads is not None:
            if self.posed is self._form:
                self.solve()
            return super().solve(loads, guess, fraction=fraction, expected=expected)
        self.close()
        if guess and self._laws.is_settled:
            # From a coarser mesh's solution, one step is mostly enough.
            self.posed = self._laws.tangent(guess["u"])
            found = super().solve(None, guess, fraction=fraction, expected=expected)
            if self._laws.is_settled(guess["u"], found.fields["u"]):
                return found
            self.close()
        start = guess["u"] if guess else self._laws.start()
        newton = Newton(self._form, self._laws.tangent, int(self.settings.degree), start)
        with closing(newton.pencil):
            u = newton.pencil.space.function(newton.steady()[0])
        self._laws.check(u)
        self.posed = self._laws.tangent(u)
        found = super().solve(None, {"u": u}, fraction=0.01)
        iterations = found.level.iterations + newton.steps
        return found._replace(level=replace(found.level, iterations=iterations))
