"""A linear test space in H¹ that vanishes on the Dirichlet boundary."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.patches import smooth_distance
from ..problems.data import Boundary
from .corners import Corners
from .whitening import whitening

_FUNCTIONS = 50  # about this many, away from the corners
_GRADING = 0.8  # the spacing near a corner, over the distance to it


class InteriorSpace:
    """Gaussians times φ, narrower towards the corners, made orthonormal in the test norm."""

    def __init__(self, corners: Corners, dirichlet: Boundary) -> None:
        self.dirichlet = dirichlet
        generator = torch.Generator().manual_seed(0)
        x, _ = corners.sample(4000 + 2000 * len(corners.points), generator)
        spacing = (float(corners.outline.shape.cells.measures.sum()) / _FUNCTIONS) ** 0.5
        radii = (x[:, None] - corners.points).norm(dim=2)
        widths = torch.cat([_GRADING * radii, x.new_full((len(x), 1), spacing)], 1).amin(1)
        free = (radii > 100 * corners.cores).all(1)
        chosen = []
        while free.any():
            chosen.append(k := int((widths * free).argmax()))
            free &= (x - x[k]).norm(dim=1) > widths
        self.centres, self.widths = x[chosen], widths[chosen]

        gram = np.zeros((len(chosen), len(chosen)))
        points, weights = corners.sample(max(20_000, 40 * len(chosen)), generator)
        for x, w in zip(points.split(2000), weights.split(2000), strict=True):
            bumps = self._gaussians(x) * w.sqrt()[:, None]
            phi, grad = smooth_distance(dirichlet.faces, x) if dirichlet else (w / w, 0 * x.T)
            for axis in range(2):
                slope = (self.centres[:, axis] - x[:, axis, None]) * (2 / self.widths**2)
                partial = (bumps * (slope * phi[:, None] + grad[axis, :, None])).numpy()
                gram += partial.T @ partial
            if not dirichlet:
                gram += (bumps.T @ bumps).numpy()
        self.basis = whitening(torch.from_numpy(gram), 1e-6)

    def _gaussians(self, x: Tensor) -> Tensor:
        squares = sum((x[:, axis, None] - self.centres[:, axis]) ** 2 for axis in range(2))
        # The floor keeps clear of subnormal numbers, which are slow.
        return (squares / -(self.widths**2)).clamp_(min=-100).exp_()

    def pairing(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product takes values on a rule to their orthonormal moments.

        It is cheaper to apply them in turn than to multiply them.
        """
        if self.dirichlet:
            weights = weights * smooth_distance(self.dirichlet.faces, x)[0]
        return self._gaussians(x) * weights[:, None], self.basis
