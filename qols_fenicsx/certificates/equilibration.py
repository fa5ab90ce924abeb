"""The equilibrated flux: a field in H(div) that balances the loads, and is near a given flux.

This is the flux p of "The residual's bound" in docs/certificate.md.
"""

from typing import NamedTuple

import numpy as np

from qols_fenicsx.certificates.flux_basis import FluxBasis
from qols_fenicsx.fem.frames import Frames
from qols_fenicsx.la.two_point_scheme import TwoPointScheme
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import largest, offset, total

# The iteration ends once as many steps again would gain less than this share of the square.
_GAIN = 0.04
_MOST_STEPS = 300


class Moments(NamedTuple):
    """Legendre moments on each cell, and on each facet as (cells, facets, moments)."""

    cells: np.ndarray
    facets: np.ndarray


class FluxEquilibrator:
    """Finds fluxes p with div p + source = 0 in the cells, and Σ p·n = inflow on the facets.

    Where a reaction or a Robin term can absorb an imbalance, the balance has a weight: ∫ c for a
    cell, and ∮ α for a facet. The imbalance's square over that weight is then a penalty. A
    Dirichlet facet has an infinite weight, and a balance with no weight is a constraint. Conjugate
    gradients minimise the distance from the given flux plus the penalties. Each step keeps the
    constraints, so the number of steps affects how sharp a bound is, but never whether it holds.

    Args:
        hierarchy: The mesh.
        frames: Its frames.
        basis: The basis of the fluxes.
        metric: The matrix of each frame in which distances are measured.
        cell_weights: The weight of each cell's balance.
        facet_weights: That of each of its facets.

    Attributes:
        is_floating: For each piece, whether no balance on it has a weight.
        is_grounded: For each cell, whether it is the one that fixes such a piece's potential.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        frames: Frames,
        basis: FluxBasis,
        metric: np.ndarray,
        cell_weights: np.ndarray,
        facet_weights: np.ndarray,
    ):
        self._hierarchy, self._comm, self._across = hierarchy, frames.labelled.comm, frames.across
        self._basis, self._shape = basis, (len(frames), frames.dim + 1, basis.per_facet)
        self._weights = Moments(cell_weights[:, None], facet_weights[..., None])
        self._penalty = Moments(
            *(np.divide(1, g, np.zeros(g.shape), where=g > 0) for g in self._weights)
        )
        self._sides = self._across(np.ones(facet_weights.shape))[..., None]

        a, b = np.triu_indices(frames.dim)
        self._metric = metric[:, a, b] * np.where(a == b, 0.5, 1)
        self._products = basis.products[a, b] + basis.products[b, a]
        # With only the diagonal of the mass matrix, the cells couple as in a two-point scheme.
        self._inverse_diagonal = 1 / (self._metric @ np.einsum("nii->ni", self._products))
        self._facet_inverse = self._outflows(self._inverse_diagonal)
        self._resistance = 1 / (self._across(self._facet_inverse) + self._weights.facets)
        self._scheme = self._connect()

    def _connect(self) -> TwoPointScheme:
        hierarchy, size = self._hierarchy, self._shape[0]
        inverse, weights = self._facet_inverse[..., 0], self._weights.facets[..., 0]
        resistance = self._resistance[..., 0]
        own = np.broadcast_to(offset(self._comm, size) + np.arange(size)[:, None], inverse.shape)
        other = self._across(own + 1.0).astype(int) - own - 2
        is_first = own < other
        conductances = inverse * self._across(inverse * ~is_first) * resistance
        leak = np.multiply(weights, resistance, np.ones(weights.shape), where=np.isfinite(weights))
        ground = self._weights.cells[:, 0] + np.sum(inverse * leak, axis=1)
        self.is_floating = hierarchy.piece_sums(ground) == 0
        self.is_grounded = np.zeros(size, dtype=bool)
        for piece in np.flatnonzero(self.is_floating):
            numbers = np.where(hierarchy.pieces == piece, own[:, 0], -1)
            self.is_grounded |= numbers == largest(self._comm, numbers)
        ground += self.is_grounded * inverse[:, 0]
        links = np.column_stack([own[is_first], other[is_first]])
        return TwoPointScheme(self._comm, ground, links, conductances[is_first])

    def close(self) -> None:
        """Free the factorisation, on all ranks together."""
        self._scheme.close()

    def _outflows(self, flux: np.ndarray) -> np.ndarray:
        """A view of the moments on the facets."""
        return flux[:, self._basis.outflows].reshape(self._shape)

    def imbalances(self, flux: np.ndarray, loads: Moments | None = None) -> Moments:
        """div p + source on the cells, and inflow - Σ p·n on the facets."""
        outflows = self._outflows(flux)
        cells = np.column_stack([outflows[..., 0].sum(axis=1), flux[:, self._basis.divergences]])
        facets = -self._across(outflows)
        return (
            Moments(cells + loads.cells, facets + loads.facets) if loads else Moments(cells, facets)
        )

    def _correction(self, imbalances: Moments) -> np.ndarray:
        """The change of a flux that best removes these imbalances, by the lumped mass matrix."""
        change, inner = np.zeros(self._inverse_diagonal.shape), self._basis.divergences
        inverse = self._inverse_diagonal[:, inner]
        change[:, inner] = -inverse / (inverse + self._weights.cells) * imbalances.cells[:, 1:]
        outflows = self._outflows(change)
        outflows[:] = self._facet_inverse * self._resistance * imbalances.facets
        potential = self._scheme(imbalances.cells[:, 0] + outflows[..., 0].sum(axis=1))[:, None]
        inverse = self._facet_inverse[..., 0]
        between = self._resistance[..., 0] * self._across(inverse * potential)
        outflows[..., 0] += inverse * (between - potential)
        return change

    def _mass(self, flux: np.ndarray) -> np.ndarray:
        return np.einsum("nk,kni->ni", self._metric, flux @ self._products)

    def _gradient(self, gap: np.ndarray, imbalances: Moments) -> tuple[np.ndarray, float]:
        """Half the gradient of the square that is minimised, and that square."""
        slope = self._mass(gap)
        cells, facets = (
            self._penalty.cells * imbalances.cells,
            self._penalty.facets * imbalances.facets,
        )
        square = np.vdot(gap, slope) + np.vdot(cells, imbalances.cells)
        square += np.vdot(facets / self._sides, imbalances.facets)
        slope[:, self._basis.divergences] += cells[:, 1:]
        facets[..., 0] -= cells[:, :1]
        self._outflows(slope)[:] -= facets
        return slope, total(self._comm, square)

    def equilibrate(self, target: np.ndarray, loads: Moments) -> np.ndarray:
        """The coefficients of the flux. On a floating piece, the loads must add up to zero."""
        flux = target + self._correction(self.imbalances(target, loads))
        slope, square = self._gradient(flux - target, self.imbalances(flux, loads))
        noise = 1e-28 * total(self._comm, np.vdot(target, target / self._inverse_diagonal))
        direction, previous = np.zeros(flux.shape), np.inf
        for step in range(1, _MOST_STEPS):
            descent = -self._inverse_diagonal * slope
            descent += self._correction(self.imbalances(descent))
            product = -total(self._comm, np.vdot(slope, descent))
            if product <= noise + 1e-12 * square:
                break
            direction, previous = descent + product / previous * direction, product
            hessian_product, curvature = self._gradient(direction, self.imbalances(direction))
            flux += product / curvature * direction
            slope += product / curvature * hessian_product
            gain = product**2 / curvature
            square -= gain
            if step * gain <= _GAIN * square:
                break
        for _ in range(2):
            flux += self._correction(self.defects(flux, loads))
        return flux

    def defects(self, flux: np.ndarray, loads: Moments) -> Moments:
        """The imbalances of the constraints. They are round-off, if all went well."""
        imbalances = self.imbalances(flux, loads)
        return Moments(
            *(
                imbalance * (weights == 0)
                for imbalance, weights in zip(imbalances, self._weights, strict=True)
            )
        )

    def squared_dual_norm(self, imbalances: Moments) -> np.ndarray:
        """For each cell, its part of a squared bound on the dual norm of these imbalances."""
        change = self._correction(imbalances)
        left = self.imbalances(change, imbalances)
        facets = np.sum(self._penalty.facets * left.facets**2 / self._sides, axis=(1, 2))
        cells = np.sum(self._penalty.cells * left.cells**2, axis=1)
        return np.abs(np.sum(change * self._mass(change), axis=1)) + cells + facets
