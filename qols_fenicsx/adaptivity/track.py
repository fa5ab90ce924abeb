"""One goal of one load case, as a run follows it from mesh to mesh."""

import numpy as np

from qols_fenicsx.adaptivity.marking import Indicators, Marker
from qols_fenicsx.adaptivity.shape_control import ShapeControl, SizeField
from qols_fenicsx.adaptivity.stopping_criteria import Ending, Stopping
from qols_fenicsx.adaptivity.target import Target
from qols_fenicsx.solution import Solution


class Track:
    """A target, with the rules that mark cells for it and that say when it is met.

    Attributes:
        ending: How the run would end, if this were its only target.
    """

    def __init__(
        self,
        target: Target,
        max_dofs: float | None,
        marking: str,
        theta: float | None,
        degree: int,
    ):
        self._rules = lambda: (Stopping(target, max_dofs), Marker(marking, theta, degree))
        self.target, self.shape = target, ShapeControl(degree, may_remesh=target.is_certified)
        self.ending: Ending | None = None
        self._degree = degree
        self.restart()

    @property
    def has_failed(self) -> bool:
        """Whether it has given up, so that it no longer steers the run."""
        return self.ending is not None and self.ending.warning is not None

    def restart(self) -> None:
        """Forget the earlier meshes."""
        self._stopping, self.marker = self._rules()

    def observe(self, solution: Solution) -> None:
        """Estimate the error on a new mesh."""
        self.solution, self.estimate = solution, self.target.estimate(solution)
        self._indicators = Indicators.of(solution.domain, self.estimate.indicators)

    def size_field(self) -> SizeField | None:
        """The sizes with which the part must be meshed again, if it must."""
        if self.has_failed or self._stopping.room(self.solution) <= 1:
            return None
        return self.shape.size_field(self.estimate)

    def decide(self) -> None:
        """Set the `ending` for this mesh."""
        if not self.has_failed:
            self.ending = self._stopping(self.solution, self.estimate, self._indicators)

    def depth(self, with_rivals: bool = True) -> np.ndarray:
        """The depth of bisection that it asks for, at each cell's vertices."""
        room = self._stopping.room(self.solution)
        halvings = self.estimate.halvings(self._degree) if with_rivals else None
        return self.marker(self._indicators, self.estimate.wanted, room, halvings)
