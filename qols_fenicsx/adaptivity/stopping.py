"""When an adaptive run ends: at its goal, or because going on is pointless."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qols_fenicsx.solving.record import Level
from qols_fenicsx.solving.settings import check_positive

# Without `max_dofs`, a run ends once it has this many trial and test unknowns.
DEFAULT_CAP = 1_000_000


@dataclass(frozen=True)
class Stopping:
    """The keywords of `adapt` that end a run."""

    tol: float | None
    max_dofs: float | None

    def __post_init__(self) -> None:
        if self.tol is None and self.max_dofs is None:
            raise ValueError("adapt needs tol, max_dofs or both, to know when to stop.")
        if self.tol is not None and self.tol != 0:
            check_positive("tol", self.tol)
        if self.max_dofs is not None and self.max_dofs != math.inf:
            check_positive("max_dofs", self.max_dofs)

    def is_met(self, level: Level) -> bool:
        """Whether this level is what the user asked for."""
        is_accurate = self.tol is not None and level.estimator <= self.tol
        return is_accurate or level.dofs >= (self.max_dofs or math.inf)

    def obstacle(self, history: Sequence[Level], stuck: float, free: float) -> str | None:
        """The warning that says why refining further is pointless or unsafe, if it is.

        Args:
            history: The levels so far.
            stuck: The squared indicators of the cells that cannot be bisected, summed.
            free: Those of the others.
        """
        if (reason := self._reason(history, stuck, free)) is None:
            return None
        above = "" if self.tol is None else f", above the tolerance {self.tol:.3e}"
        return f"adapt stopped at an estimator of {history[-1].estimator:.3e}{above}: {reason}"

    def _reason(self, history: Sequence[Level], stuck: float, free: float) -> str | None:
        last, tol = history[-1], self.tol
        if stuck > 0 and (free == 0 or (tol is not None and stuck > max(tol**2, 4 * free))):
            return (
                "the error lies in cells at the resolution of floating point. Dirichlet data that "
                "jump do this, since the solution then has infinite energy. A strong singularity "
                "can be resolved further if it lies at the origin."
            )
        if self.max_dofs is not None:
            return None
        if last.dofs + last.test_dofs >= DEFAULT_CAP:
            return (
                f"it reached the default cap of {DEFAULT_CAP:,} trial and test unknowns. "
                "Set max_dofs to go further."
            )
        earlier = [level.estimator for level in history if 30 * level.dofs <= last.dofs]
        if last.dofs > 100_000 and earlier and last.estimator > 0.9 * earlier[-1]:
            return (
                "thirty times the unknowns did not lower it. The data may admit no solution of "
                "finite energy, or round-off may have been reached. Set max_dofs to go on."
            )
        return None
