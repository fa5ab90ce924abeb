"""What joints add to the energy norm and to a residual's bound.

This is "Joints" in docs/certificate.md. Each side of a joint stands for half of it, and its terms
count for its own cell. As elsewhere, an integral is a mean with the measure in the density.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qols_fenicsx.bounds.flux_basis import FluxBasis
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.quadrature.adaptive_quadrature import AdaptiveQuadrature, Checked, Reduction
from qols_fenicsx.quadrature.frames import Frames, legendre
from qols_fenicsx.quadrature.points import Points
from qols_fenicsx.spaces.lagrange import Jump

# A poor conductor can set a goal all by itself, so the area of a curved joint gets more degrees.
_CURVED_DEGREES = 12


class JointEnergy:
    """The term ∮ h [v]² of the energy.

    Attributes:
        joints: The joints, in whose order the sides have their rows.
        cover: The rules on those sides.
        weights: For each side, half its ∮ h.
        resistances: The mean and the largest value of the density that gives the energy of a
            flux through it, as (side, 2).
    """

    def __init__(
        self,
        frames: Frames,
        contact: BoundaryField,
        basis: FluxBasis,
        order: int,
        jumps: Iterable[BoundaryField | None],
    ):
        assert frames.joints is not None
        self.frames, self.joints, self._contact = frames, frames.joints, contact
        self.legendre = legendre(frames.dim - 1, basis.degree)
        order += _CURVED_DEGREES * frames.labelled.is_curved
        self.cover = AdaptiveQuadrature(frames, order, [contact, *jumps], self.joints.sides)
        least = self.cover(lambda at, _: at.data(contact).min(axis=1))
        if anywhere(frames.labelled.comm, ~(least > 0)):
            raise ValueError("contact must be positive, but is not on a part of a facet.")
        self.weights = self.cover(lambda at, _: at.mean(self.conductance(at)) / 2)
        self.resistances = self.cover(self._resistances)

    def _resistances(self, at: Points, _: np.ndarray) -> np.ndarray:
        density = 0.5 / self.conductance(at)
        return np.column_stack([at.mean(density), density.max(axis=1)])

    def conductance(self, at: Points) -> np.ndarray:
        """The density of h."""
        return at.measure * at.data(self._contact)

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """For each cell, the sum of the rows of its sides."""
        sums = np.zeros((len(self.frames), *rows.shape[1:]))
        np.add.at(sums, self.joints.cells, rows)
        return sums

    def added(self, found: Checked, reduce: Reduction) -> Checked:
        """Rows for the cells, plus those that a function makes on their sides."""
        pairs = zip(found, self.cover.checked(reduce), strict=True)
        return Checked(*(own + self.by_cell(rows) for own, rows in pairs))

    def of_steps(self, steps: np.ndarray | float) -> np.ndarray:
        """For each cell, a bound on the norm of jumps that are at most so large on its sides."""
        return np.sqrt(self.by_cell(self.weights * steps**2))

    def squares(self, u: np.ndarray) -> Reduction:
        """What gives each side's part of the energy of piecewise polynomials. Collective."""
        jump = Jump(self.frames, u)
        return lambda at, _: at.mean(self.conductance(at) * jump(at) ** 2) / 2


class JointResidual:
    """The part ∮ h (g - [u]) [v] of a residual.

    Args:
        energy: The joints.
        u: The function, as piecewise polynomials.
        free_jump: The jump g, or None for zero.
        inflows: For each side, the Legendre moments of the load that acts on it alone.
    """

    def __init__(
        self,
        energy: JointEnergy,
        u: np.ndarray,
        free_jump: BoundaryField | None,
        inflows: np.ndarray,
    ):
        self.energy, self.jump = energy, Jump(energy.frames, u)
        self._free_jump, self._inflows = free_jump, inflows

    def heat(self, at: Points) -> np.ndarray:
        """The density of h (g - [u]): the heat that enters each side from the other."""
        return self.energy.conductance(at) * (at.data(self._free_jump) - self.jump(at))

    @cached_property
    def sizes(self) -> np.ndarray:
        """For each side, the integral of the size of that heat."""
        return self.energy.cover(lambda at, _: at.mean(np.abs(self.heat(at))))

    @cached_property
    def wanted(self) -> np.ndarray:
        """For each side, the moments of the p·n that would leave no gap there."""
        energy = self.energy
        return self._inflows + energy.cover(
            lambda at, _: at.moments(energy.legendre, self.heat(at))
        )

    def gap(self, at: Points, where: np.ndarray, outflows: np.ndarray) -> np.ndarray:
        """That density less the one of a flux with these moments on the sides."""
        moments = self._inflows[where] - outflows[where]
        return self.heat(at) + at.combined(self.energy.legendre, moments, intrinsic=True)[0]
