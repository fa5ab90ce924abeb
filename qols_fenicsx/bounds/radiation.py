"""What radiation adds to the bounds. This is "Radiation" in docs/certificate.md."""

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.bounds.dirichlet_lift import admissible
from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.bounds.residual import Residual
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.parallel import anywhere, largest, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.linearisation import added, linearised, weighted
from qols_fenicsx.quadrature.adaptive_quadrature import Reduction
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
        alpha = added(problem.robin, least).map(lambda pair: pair[0])
        self.alpha = alpha.map(lambda value: problem.weight * value)
        self._cooling = problem.radiation.map(lambda pair: pair[0]), alpha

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

    def _largest(self, energy: Energy, ratio: Reduction) -> float:
        """A bound on a function on the radiating faces, which is infinite unless S > 0 there."""

        def reach(at: Points, where: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = np.abs(ratio(at, where))
                # The samples are dense, so a peak between them is lower than their spread.
                highest = values.max(axis=1) + np.ptp(values, axis=1)
            return np.where(at.data(self._absolute).min(axis=1) > 0, highest, np.inf)

        return max(largest(energy.comm, energy.sides(reach)[self._among(energy)]), 0)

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
        share = self._largest(
            energy, lambda at, _: heights[at.cells, None] / at.data(self._absolute)
        )
        return 4 * size + share * (eta + 4 * size) / (1 - share) if share < 1 else np.inf

    def is_cold(self, energy: Energy) -> bool:
        """Whether S may be at or below absolute zero on a radiating face."""
        return self._largest(energy, lambda at, _: at.data(self._absolute)) == np.inf

    def remainder(
        self, primal: Residual, dual: Residual, leaving: np.ndarray, error: float
    ) -> float:
        """What a goal's bound gains, given the sides of a flux and the bound on the error."""
        energy, among = primal.energy, self._among(primal.energy)

        def gap(residual: Residual) -> float:
            squares = energy.sides.checked(lambda at, where: residual.pairing(residual, at, where))
            return np.sqrt(abs(total(energy.comm, (squares.value + squares.error)[among])))

        def weight(at: Points, _: np.ndarray) -> np.ndarray:
            c, alpha = map(at.data, self._cooling)
            z = at.value(dual.u) + np.isin(at.entities, leaving)[:, None]
            return z * np.cbrt(c / np.where(c > 0, alpha, 1))

        return 3 * self._largest(energy, weight) * error**2 + gap(primal) * gap(dual) / 2

    def _among(self, energy: Energy) -> np.ndarray:
        return np.isin(energy.sides.entities, self._sides)
