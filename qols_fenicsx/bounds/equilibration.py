"""The equilibrated flux: a field in H(div) that balances the loads, and is near a given flux.

This is the flux p of "The residual's bound" in docs/certificate.md.
"""

from typing import NamedTuple

import numpy as np

from qols_fenicsx.bounds.flux_basis import FluxBasis
from qols_fenicsx.bounds.flux_mass import FluxMass
from qols_fenicsx.la.cell_balance import CellBalance
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import total
from qols_fenicsx.quadrature.frames import Frames, Shared

# The iteration ends once as many steps again would gain less than this share of the square.
_GAIN = 0.04
_MOST_STEPS = 300
# Those of the cells' balances during the iteration. The next is tried if restoring the balances
# then costs more than `_DRIFT` of the square.
_TOLERANCES, _DRIFT = (0.1, 1e-3, 1e-6), 0.02


class LoadMoments(NamedTuple):
    """Legendre moments on each cell, and on each facet as (cells, facets, moments)."""

    cells: np.ndarray
    facets: np.ndarray


class FluxEquilibrator:
    """Finds fluxes p with div p + source = 0 in the cells, and Σ p·n = inflow on the facets.

    Where a reaction or a Robin term can absorb an imbalance, the balance has a weight: ∫ c for a
    cell, and ∮ α for a facet. The imbalance's square over that weight is then a penalty. A
    Dirichlet facet has an infinite weight, and a balance with no weight is a constraint. Conjugate
    gradients minimise the distance from the given flux plus the penalties. The constraints are
    restored at the end, so the iteration affects how sharp a bound is, but never whether it holds.

    The iteration's *state* has a row for each cell: the flux's coefficients, and last the mean
    that the cell absorbs. As that is an unknown of its own, a small weight does not magnify what
    an inexact solve leaves of the balance. States are in Fortran's order, for NumPy's speed.

    Args:
        hierarchy: The mesh.
        frames: Its frames.
        basis: The basis of the fluxes.
        metric: The matrix of each frame in which distances are measured.
        cell_weights: The weight of each cell's balance.
        facet_weights: That of each of its facets.
        resistances: For each side of the frames' joints, the weight with which its outflow's
            distance from a wanted one adds to the square; and the largest value that the weight
            is a mean of, for bounds.

    Attributes:
        is_floating: For each piece, whether no balance on it has a weight.
        is_grounded: For each cell, whether it is the one that fixes such a piece's potential.
        balance: The solver of the cells' mean balances.
        steps: The number of steps of conjugate gradients so far.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        frames: Frames,
        basis: FluxBasis,
        metric: np.ndarray,
        cell_weights: np.ndarray,
        facet_weights: np.ndarray,
        resistances: np.ndarray | None = None,
    ):
        self._comm, self._across, self.steps = frames.labelled.comm, frames.across, 0
        self._basis, self._shape = basis, (len(frames), frames.dim + 1, basis.per_facet)
        self._weights = LoadMoments(
            cell_weights[:, None], np.asfortranarray(facet_weights)[..., None]
        )
        self._penalty = LoadMoments(
            *(np.divide(1, g, np.zeros_like(g), where=g > 0) for g in self._weights)
        )
        self._robin = cells, facets = np.nonzero(self._penalty.facets[..., 0])
        corners = frames.names[cells[:, None], bisection_rule.facets(frames.dim)[facets]]
        self._across_robin = Shared(self._comm, bisection_rule.name_of(corners))
        self._sides = self._across_robin(np.ones((len(cells), 1)))

        self._flux_mass = FluxMass(basis, metric)
        # With only the diagonal of the mass matrix, the cells couple as in a two-point scheme.
        self._inverse_diagonal = _joined(1 / self._flux_mass.diagonal(), cell_weights)
        self._joints = (
            (cells[:0], facets[:0])
            if frames.joints is None
            else (frames.joints.cells, frames.joints.facets)
        )
        self._resistances, self._most_resistances = np.hsplit(
            np.empty((0, 2)) if resistances is None else resistances, 2
        )
        inverse = self._outflows(self._inverse_diagonal)
        inverse[self._joints] /= 1 + self._resistances * inverse[self._joints]
        inner = self._inverse_diagonal[:, basis.divergences]
        self._shares = LoadMoments(
            inner / (inner + self._weights.cells),
            inverse / (self._across(inverse) + self._weights.facets),
        )
        self.balance = CellBalance(
            hierarchy, self._across, inverse[..., 0], cell_weights, facet_weights
        )
        self.is_floating, self.is_grounded = self.balance.is_floating, self.balance.is_grounded

    def close(self) -> None:
        """Free the solver of the cells' balances, on all ranks together."""
        self.balance.close()

    def _outflows(self, flux: np.ndarray) -> np.ndarray:
        """A view of the moments on the facets."""
        return flux[:, self._basis.outflows].reshape(self._shape, order="F")

    def imbalances(self, flux: np.ndarray, loads: LoadMoments) -> LoadMoments:
        """div p + source on the cells, and inflow - Σ p·n on the facets."""
        outflows = self._outflows(flux)
        cells = np.vstack([outflows[..., 0].sum(axis=1), flux[:, self._basis.divergences].T]).T
        facets = self._across(outflows)
        return LoadMoments(cells + loads.cells, np.subtract(loads.facets, facets, out=facets))

    def _relax(self, state: np.ndarray, loads: LoadMoments | None = None) -> np.ndarray:
        """Meet all balances but the cells' means, by the lumped mass. Returns what those lack."""
        outflows, inner = self._outflows(state), state[:, self._basis.divergences]
        for moment in range(self._basis.per_facet):
            excess = self._across(outflows[..., moment])
            if loads:
                excess -= loads.facets[..., moment]
            excess *= self._shares.facets[..., moment]
            outflows[..., moment] -= excess
        inner -= self._shares.cells * (inner + loads.cells[:, 1:] if loads else inner)
        return self._lack(state, loads)

    def _lack(self, state: np.ndarray, loads: LoadMoments | None) -> np.ndarray:
        """The part of each cell's mean imbalance that it does not absorb."""
        lack = self._outflows(state)[..., 0].sum(axis=1) - state[:, -1]
        return lack + loads.cells[:, 0] if loads else lack

    def _mass(self, state: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        """The product with the matrix of the distance, and of the penalty on the cells' means."""
        product = np.empty_like(state) if out is None else out
        self._flux_mass(state[:, :-1], product[:, :-1])
        product[:, -1] = self._penalty.cells[:, 0] * state[:, -1]
        return product

    def _gradient(
        self,
        gap: np.ndarray,
        loads: LoadMoments | None = None,
        wanted: np.ndarray | float = 0.0,
        out: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of the square that is minimised, and each cell's part of it."""
        slope, inner, robin = self._mass(gap, out), self._basis.divergences, self._robin
        squares = np.einsum("ni,ni->n", gap, slope)
        if self._penalty.cells.any():
            cells = gap[:, inner] + loads.cells[:, 1:] if loads else gap[:, inner]
            slope[:, inner] += self._penalty.cells * cells
            squares += self._penalty.cells[:, 0] * np.einsum("ni,ni->n", cells, cells)
        facets = self._across_robin(self._outflows(gap)[robin])
        if loads:
            facets -= loads.facets[robin]
        pull = self._penalty.facets[robin] * facets
        self._outflows(slope)[robin] += pull
        squares += np.bincount(robin[0], np.sum(pull * facets / self._sides, axis=1), len(gap))
        excess = self._outflows(gap)[self._joints] - wanted
        self._outflows(slope)[self._joints] += (drop := self._resistances * excess)
        squares += np.bincount(self._joints[0], np.sum(drop * excess, axis=1), len(gap))
        return slope, squares

    def through_joints(self, flux: np.ndarray) -> np.ndarray:
        """The moments of a flux's outflow on each side of the joints."""
        return self._outflows(flux)[self._joints]

    def equilibrate(
        self, target: np.ndarray, loads: LoadMoments, wanted: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The coefficients of the flux. On a floating piece, the loads must add up to zero.

        Through the joints, its outflows are to be near the `wanted` moments.
        """
        gap, wanted = np.zeros_like(self._inverse_diagonal), wanted - self.through_joints(target)
        left = self.imbalances(target, loads)
        size = sum(
            c @ (c / d) for c, d in zip(target.T, self._inverse_diagonal.T[:-1], strict=True)
        )
        noise = 1e-28 * total(self._comm, size)
        pull = self._resistances * self.through_joints(self._inverse_diagonal)
        self._outflows(gap)[self._joints] = pull * wanted
        lack = self._relax(gap, left)
        for tolerance in _TOLERANCES:
            _add_flows(gap, self.balance.approximate(lack, tolerance)[0])
            square = self._minimise(gap, left, wanted, tolerance, noise)
            flows, drift = self.balance.exact(self._lack(gap, left), square)
            _add_flows(gap, flows)
            if self.balance.scheme.is_exact or drift <= _DRIFT * square + noise:
                break
            lack = self._lack(gap, left)
        flux = np.add(gap[:, :-1], target, out=gap[:, :-1])
        if self.balance.scheme.is_exact:
            # A factorisation leaves more than a tree does, under a high contrast.
            flux += self._correction(self.defects(self.imbalances(flux, loads)), square)[:, :-1]
        return flux

    def _minimise(
        self,
        gap: np.ndarray,
        loads: LoadMoments,
        wanted: np.ndarray | float,
        tolerance: float,
        noise: float,
    ) -> float:
        """Lower the square by projected conjugate gradients, in place, and return it."""
        slope, squares = self._gradient(gap, loads, wanted)
        square, previous = total(self._comm, squares), np.inf
        direction, spare = np.zeros_like(gap), np.empty_like(gap)
        for step in range(1, _MOST_STEPS):
            ascent = np.multiply(self._inverse_diagonal, slope, out=spare)
            flows, potential = self.balance.approximate(self._relax(ascent), tolerance)
            _add_flows(ascent, flows)
            # The multipliers found so far leave the slope, so that later solves only correct them.
            self._outflows(slope)[..., 0] -= potential[:, None]
            slope[:, -1] += potential
            product = total(self._comm, np.vdot(slope.T, ascent.T))
            if product <= noise + 1e-12 * square:
                break
            direction *= product / previous
            direction -= ascent
            hessian_product, curvatures = self._gradient(direction, out=spare)
            length, previous = product / total(self._comm, curvatures), product
            slope += np.multiply(length, hessian_product, out=spare)
            gap += np.multiply(length, direction, out=spare)
            square -= length * product
            self.steps += 1
            if step * length * product <= _GAIN * square:
                break
        return max(square, 0.0)

    def _correction(self, imbalances: LoadMoments, beside: float) -> np.ndarray:
        """The state that best removes these imbalances, by the lumped mass matrix."""
        change = np.zeros_like(self._inverse_diagonal)
        flows = self.balance.exact(self._relax(change, imbalances), beside)[0]
        _add_flows(change, flows)
        return change

    def defects(self, imbalances: LoadMoments) -> LoadMoments:
        """The imbalances of the constraints. They are round-off, if all went well."""
        return LoadMoments(
            *(
                imbalance * (weights == 0)
                for imbalance, weights in zip(imbalances, self._weights, strict=True)
            )
        )

    def squared_dual_norm(self, imbalances: LoadMoments, beside: float = 0.0) -> np.ndarray:
        """For each cell, its part of a squared bound on the dual norm of these imbalances.

        The bound need not be sharp where it is far below the square `beside`.
        """
        change = self._correction(imbalances, beside)
        change[:, -1] += self._lack(change, imbalances)
        more = (self._most_resistances - self._resistances) * self.through_joints(change) ** 2
        squares = np.abs(self._gradient(change, imbalances)[1])
        return squares + np.bincount(self._joints[0], more.sum(axis=1), len(squares))


def _joined(coefficients: np.ndarray, absorbed: np.ndarray) -> np.ndarray:
    """A state from its two parts."""
    return np.asfortranarray(np.vstack([coefficients.T, absorbed]).T)


def _add_flows(state: np.ndarray, flows: np.ndarray) -> None:
    """Add the flows of a `CellBalance` to the mean outflows, and to what the cells absorb."""
    state[:, : flows.shape[1] - 1] += flows[:, :-1]
    state[:, -1] += flows[:, -1]
