"""What radiation adds to the bounds. This is "Radiation" in docs/certificate.md."""

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.bounds.dirichlet_lift import admissible
from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.bounds.residual import Residual
from qols_fenicsx.geometry.domain import labelled_of
from qols_fenicsx.parallel import anywhere, largest, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.linearisation import added, linearised, weighted
from qols_fenicsx.quadrature.frames import Frames, legendre, nodes
from qols_fenicsx.quadrature.points import Points
from qols_fenicsx.spaces.lagrange import from_moments

COLD = "the solution comes too near to absolute zero on a radiating face, or is not resolved there"


class Radiation:
    """A problem with radiation, seen from a function S.

    Attributes:
        tangent: The linear problem with Newton's tangent at S, and with the same residual there.
        alpha: The Robin coefficient of the norm, in which radiation counts as c S³.
    """

    def __init__(self, problem: EllipticProblem, at: fem.Function):
        self._absolute, self._sides = at - problem.absolute_zero, problem.radiation.sides
        self.tangent = weighted(linearised(problem, at))
        least = problem.radiation.map(lambda p: ufl.as_vector([p[0] * abs(self._absolute) ** 3, 0]))
        self.alpha = added(problem.robin, least).map(lambda pair: problem.weight * pair[0])

    @classmethod
    def near(cls, problem: EllipticProblem, u: fem.Function) -> "Radiation":
        """The same from the function near u that has the Dirichlet values."""
        frames = Frames(labelled_of(problem.domain), problem.contact)
        own, lift = admissible(frames, weighted(problem), u)
        if not anywhere(frames.labelled.comm, not np.array_equal(own, lift.u)):
            return cls(problem, u)
        degree = frames.degree(lift.u)
        moments = lift.u @ np.linalg.inv(legendre(frames.dim, degree)(nodes(frames.dim, degree))[0])
        return cls(problem, from_moments(frames, moments, "u"))

    def over_temperature(
        self, energy: Energy, polynomials: np.ndarray | None, more: np.ndarray
    ) -> float:
        """A bound on |polynomials + more| / S on the radiating faces, with `more` for each side."""

        def ratio(at: Points, where: np.ndarray) -> np.ndarray:
            absolute = at.data(self._absolute)
            top = more[where, None] + (0 if polynomials is None else at.value(polynomials))
            values = np.abs(top) / np.where(absolute > 0, absolute, 1)
            # The samples are dense, so a peak between them is lower than their spread.
            reach = values.max(axis=1) + np.ptp(values, axis=1)
            return np.where(absolute.min(axis=1) > 0, reach, np.inf)

        return max(largest(energy.comm, energy.sides(ratio)[self._among(energy)]), 0)

    def widened(self, energy: Energy, size: float, heights: np.ndarray, eta: float) -> float:
        """A bound on a function's norm with the exact secant, from that with c S³.

        Args:
            energy: The norm.
            size: The function's norm.
            heights: A bound on it in each cell.
            eta: The bound on the residual.
        """
        if not largest(energy.comm, heights) > 0:
            return size
        share = self.over_temperature(energy, None, heights[energy.side_places[0]])
        return 4 * size + share * (eta + 4 * size) / (1 - share) if share < 1 else np.inf

    def is_cold(self, energy: Energy) -> bool:
        """Whether S may be at or below absolute zero on a radiating face."""
        return self.over_temperature(energy, None, np.zeros(len(energy.sides.entities))) == np.inf

    def remainder(
        self, primal: Residual, dual: Residual, leaving: np.ndarray, error: float
    ) -> float:
        """What a goal's bound gains, given the sides of a flux and the bound on the error."""
        energy, among = primal.energy, self._among(primal.energy)

        def gap(residual: Residual) -> float:
            squares = energy.sides.checked(lambda at, where: residual.pairing(residual, at, where))
            return np.sqrt(abs(total(energy.comm, (squares.value + squares.error)[among])))

        ratio = self.over_temperature(energy, dual.u, 1.0 * np.isin(energy.sides.entities, leaving))
        return 3 * ratio * error**2 + gap(primal) * gap(dual) / 2

    def _among(self, energy: Energy) -> np.ndarray:
        return np.isin(energy.sides.entities, self._sides)
