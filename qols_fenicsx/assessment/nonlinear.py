"""The errors of a steady nonlinear problem, from Newton's method at three degrees."""

from functools import cache, cached_property

from qols_fenicsx.assessment.moment_assessment import MomentAssessment
from qols_fenicsx.assessment.moments import Degrees, Moment, Nodal
from qols_fenicsx.galerkin.newton import Newton
from qols_fenicsx.problems.linearisation import linearised


class NonlinearAssessment(MomentAssessment):
    """Estimates, which count the last step of the iteration."""

    @cached_property
    def solved(self) -> tuple[Degrees, Moment]:
        """The given solution's degree is the middle one, or else the lowest."""
        laws, u = self.discrete.control.nonlinearity, self.fields["u"]
        assert laws is not None and self._form is not None
        top, tangent = max(self.discrete.settings.degree, 2) + 1, cache(laws.tangent)
        newtons = [Newton(self._form, tangent, degree, u) for degree in range(top - 2, top + 1)]
        pencils = [newton.pencil for newton in newtons]
        degrees = Degrees(self.discrete, pencils, linearised(self.problem, u), tangent(u))
        try:
            found = [newton.steady() for newton in newtons]
        except Exception:
            degrees.close()
            raise
        best, step = found[2]
        return degrees, Moment([Nodal(own) for own, _ in found], Nodal(best - step))

    @property
    def _unproven(self) -> str:
        return "no bound is proven for data that depend on u"
