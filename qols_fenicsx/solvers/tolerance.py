"""How far a linear solve goes."""

from dataclasses import dataclass

# Up to this many unknowns, checking a solve costs next to nothing.
_CHEAP = 10_000
# Above this amplification, the next mesh may well have a larger one.
_TRUSTED = 10
# When a digit takes more iterations than this, the preconditioner is a poor guide to the error.
_WELL_CONDITIONED = 10


@dataclass
class Tolerance:
    """A relative residual, and an error that will do instead. One serves a whole adaptive run.

    Iterations see the residual, not the error. With strong advection, say, the second can be fifty
    times the first. So doubtful solves are checked by iterating on, and later ones use the ratio
    that this shows.

    Attributes:
        rtol: The residual, relative to that of zero, at which every solve may stop.
        error: The algebraic error that will do, in the norm of the estimator.
        amplification: The largest ratio of error to residual seen so far, or zero before a check.
    """

    rtol: float
    error: float = 0
    amplification: float = 0

    @property
    def residual(self) -> float:
        """The residual at which the error is expected to do."""
        return self.error / max(self.amplification, 1)

    def doubts(self, unknowns: int, iterations: int, digits: float) -> bool:
        """Whether a solve that reached `residual` in this way must be checked."""
        is_slow = iterations > _WELL_CONDITIONED * digits
        return is_slow or unknowns <= _CHEAP or not 0 < self.amplification <= _TRUSTED

    def accepts(self, change: float, residual: float) -> bool:
        """Learn that removing this residual changed the solution so much, and say if it settled."""
        self.amplification = max(self.amplification, change / residual)
        return change <= 2 * self.error
