"""The flux that meets given balances and is nearest to a given field."""

from typing import NamedTuple

import numpy as np

from qols_fenicsx.certificates.flux_basis import FluxBasis
from qols_fenicsx.forms.frames import Frames
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import largest, offset, total
from qols_fenicsx.solvers.network import Network

# The iteration ends once as many steps again would gain less than this share of the square.
_GAIN = 0.04
_MOST_STEPS = 300


class Moments(NamedTuple):
    """Legendre moments on each cell, and on each facet as (cells, facets, moments)."""

    cells: np.ndarray
    facets: np.ndarray


class Balance:
    """Finds fluxes p with div p + source = 0 in the cells, and Σ p·n = inflow on the facets.

    A balance with a *give* may be missed, at the price of the miss's square over the give. That
    is ∫ c for a cell, ∮ α for a Robin facet, and infinite for a Dirichlet facet. The distance
    and these prices are minimised by conjugate gradients. Each step keeps the other balances,
    so the number of steps affects how good a bound is, but never whether it holds.

    Args:
        hierarchy: The mesh.
        frames: Its frames.
        basis: The basis of the fluxes.
        metric: The matrix of each frame in which distances are measured.
        cell_give: The give of each cell.
        facet_give: That of each of its facets.

    Attributes:
        floats: For each piece, whether no balance on it has any give.
        is_grounded: For each cell, whether it is the one that fixes such a piece's potential.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        frames: Frames,
        basis: FluxBasis,
        metric: np.ndarray,
        cell_give: np.ndarray,
        facet_give: np.ndarray,
    ):
        self._hierarchy, self._comm, self._across = hierarchy, frames.labelled.comm, frames.across
        self._basis, self._shape = basis, (len(frames), frames.dim + 1, basis.per_facet)
        self._give = Moments(cell_give[:, None], facet_give[..., None])
        self._price = Moments(
            *(np.divide(1, g, np.zeros(g.shape), where=g > 0) for g in self._give)
        )
        self._sides = self._across(np.ones(facet_give.shape))[..., None]

        a, b = np.triu_indices(frames.dim)
        self._metric = metric[:, a, b] * np.where(a == b, 0.5, 1)
        self._products = basis.products[a, b] + basis.products[b, a]
        # With only the diagonal of the mass matrix, the cells couple as in a two-point scheme.
        self._ease = 1 / (self._metric @ np.einsum("nii->ni", self._products))
        self._facet_ease = self._outflows(self._ease)
        self._resistance = 1 / (self._across(self._facet_ease) + self._give.facets)
        self._network = self._connect()

    def _connect(self) -> Network:
        hierarchy, size = self._hierarchy, self._shape[0]
        ease, give = self._facet_ease[..., 0], self._give.facets[..., 0]
        resistance = self._resistance[..., 0]
        own = np.broadcast_to(offset(self._comm, size) + np.arange(size)[:, None], ease.shape)
        other = self._across(own + 1.0).astype(int) - own - 2
        is_first = own < other
        conductances = ease * self._across(ease * ~is_first) * resistance
        leak = np.multiply(give, resistance, np.ones(give.shape), where=np.isfinite(give))
        ground = self._give.cells[:, 0] + np.sum(ease * leak, axis=1)
        self.floats = hierarchy.piece_sums(ground) == 0
        self.is_grounded = np.zeros(size, dtype=bool)
        for piece in np.flatnonzero(self.floats):
            numbers = np.where(hierarchy.pieces == piece, own[:, 0], -1)
            self.is_grounded |= numbers == largest(self._comm, numbers)
        ground += self.is_grounded * ease[:, 0]
        links = np.column_stack([own[is_first], other[is_first]])
        return Network(self._comm, ground, links, conductances[is_first])

    def close(self) -> None:
        """Free the factorisation, on all ranks together."""
        self._network.close()

    def _outflows(self, flux: np.ndarray) -> np.ndarray:
        """A view of the moments on the facets."""
        return flux[:, self._basis.outflows].reshape(self._shape)

    def misses(self, flux: np.ndarray, loads: Moments | None = None) -> Moments:
        """div p + source on the cells, and inflow - Σ p·n on the facets."""
        outflows = self._outflows(flux)
        cells = np.column_stack([outflows[..., 0].sum(axis=1), flux[:, self._basis.divergences]])
        facets = -self._across(outflows)
        return (
            Moments(cells + loads.cells, facets + loads.facets) if loads else Moments(cells, facets)
        )

    def _mend(self, misses: Moments) -> np.ndarray:
        """The change of a flux that deals best with these misses, by the diagonal's measure."""
        change, inner = np.zeros(self._ease.shape), self._basis.divergences
        ease = self._ease[:, inner]
        change[:, inner] = -ease / (ease + self._give.cells) * misses.cells[:, 1:]
        outflows = self._outflows(change)
        outflows[:] = self._facet_ease * self._resistance * misses.facets
        potential = self._network(misses.cells[:, 0] + outflows[..., 0].sum(axis=1))[:, None]
        ease = self._facet_ease[..., 0]
        between = self._resistance[..., 0] * self._across(ease * potential)
        outflows[..., 0] += ease * (between - potential)
        return change

    def _mass(self, flux: np.ndarray) -> np.ndarray:
        return np.einsum("nk,kni->ni", self._metric, flux @ self._products)

    def _slope(self, gap: np.ndarray, misses: Moments) -> tuple[np.ndarray, float]:
        """Half the gradient of the square that is minimised, and that square."""
        slope = self._mass(gap)
        cells, facets = self._price.cells * misses.cells, self._price.facets * misses.facets
        square = np.vdot(gap, slope) + np.vdot(cells, misses.cells)
        square += np.vdot(facets / self._sides, misses.facets)
        slope[:, self._basis.divergences] += cells[:, 1:]
        facets[..., 0] -= cells[:, :1]
        self._outflows(slope)[:] -= facets
        return slope, total(self._comm, square)

    def nearest(self, target: np.ndarray, loads: Moments) -> np.ndarray:
        """The coefficients of the flux. On a piece that floats, the loads must add up to zero."""
        flux = target + self._mend(self.misses(target, loads))
        slope, square = self._slope(flux - target, self.misses(flux, loads))
        noise = 1e-28 * total(self._comm, np.vdot(target, target / self._ease))
        direction, previous = np.zeros(flux.shape), np.inf
        for step in range(1, _MOST_STEPS):
            descent = -self._ease * slope
            descent += self._mend(self.misses(descent))
            product = -total(self._comm, np.vdot(slope, descent))
            if product <= noise + 1e-12 * square:
                break
            direction, previous = descent + product / previous * direction, product
            bend, curvature = self._slope(direction, self.misses(direction))
            flux += product / curvature * direction
            slope += product / curvature * bend
            gain = product**2 / curvature
            square -= gain
            if step * gain <= _GAIN * square:
                break
        for _ in range(2):
            flux += self._mend(self.breaches(flux, loads))
        return flux

    def breaches(self, flux: np.ndarray, loads: Moments) -> Moments:
        """The misses of the balances that have no give. They are round-off, if all went well."""
        misses = self.misses(flux, loads)
        return Moments(*(miss * (give == 0) for miss, give in zip(misses, self._give, strict=True)))

    def cost(self, misses: Moments) -> np.ndarray:
        """For each cell, its part of a squared bound on the dual norm of these misses."""
        change = self._mend(misses)
        left = self.misses(change, misses)
        facets = np.sum(self._price.facets * left.facets**2 / self._sides, axis=(1, 2))
        cells = np.sum(self._price.cells * left.cells**2, axis=1)
        return np.abs(np.sum(change * self._mass(change), axis=1)) + cells + facets
