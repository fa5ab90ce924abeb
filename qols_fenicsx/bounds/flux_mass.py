"""The mass matrix of the fluxes, applied without being formed."""

import numpy as np

from qols_fenicsx.bounds.flux_basis import FluxBasis

# So many values stay in the processor's cache from one product to the next.
_VALUES_AT_ONCE = 2**15


class FluxMass:
    """The mean of G p·q on each frame, for a constant matrix G there.

    A flux's components are expanded in orthonormal polynomials, between which G acts alone. That
    takes half the work of a reference matrix for each entry of G.
    """

    def __init__(self, basis: FluxBasis, metric: np.ndarray):
        self._components, self._metric = basis.components, np.moveaxis(metric, 0, -1)

    def diagonal(self) -> np.ndarray:
        """That of each cell's matrix, as (cells, fields) in Fortran's order."""
        squares = np.einsum("ali,bli->iab", self._components, self._components)
        return np.tensordot(squares, self._metric).T

    def __call__(self, flux: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Write the product into an array, which is shaped (cells, fields) like the flux."""
        dim, count, fields = self._components.shape
        expansion = self._components.reshape(dim * count, fields)
        step = max(_VALUES_AT_ONCE // len(expansion), 256)
        for start in range(0, len(flux), step):
            cells = slice(start, start + step)
            parts = (expansion @ flux[cells].T).reshape(dim, count, -1)
            metric = np.ascontiguousarray(self._metric[..., cells])
            pushed = np.einsum("abn,bln->aln", metric, parts)
            np.matmul(expansion.T, pushed.reshape(len(expansion), -1), out=out[cells].T)
        return out
