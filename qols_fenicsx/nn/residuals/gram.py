"""Orthonormal bases from Gram matrices."""

import torch
from torch import Tensor


def orthonormal_basis(gram: Tensor, cutoff: float) -> Tensor:
    """W with Wᵀ gram W = I. Eigenvalues under `cutoff` times the largest are dropped."""
    scale = gram.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(scale[:, None] * (gram + gram.T) / 2 * scale)
    kept = values > cutoff * values[-1]
    return scale[:, None] * vectors[:, kept] * values[kept].rsqrt()
