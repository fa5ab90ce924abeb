"""A linear test space in H¹ that vanishes on the Dirichlet boundary."""

import numpy as np
import torch
from torch import Tensor

from ..geometry.patches import smooth_distance
from ..problems.data import Boundary
from ..quadrature.corners import CornerGrading
from ..quadrature.singularities import Grading
from .gram import orthonormal_basis

_GRADING = 0.8  # the spacing near a corner, over the distance to it


def graded_layout(corners: CornerGrading, count: int) -> tuple[Tensor, Tensor, torch.Generator]:
    """About `count` centres with their widths, and narrower ones towards each corner."""
    generator = torch.Generator().manual_seed(0)
    x, _ = corners.sample(4000 + 2000 * len(corners.points), generator)
    spacing = (float(corners.shape.cells.measures.sum()) / count) ** 0.5
    radii = (x[:, None] - corners.points).norm(dim=2)
    widths = torch.cat([_GRADING * radii, x.new_full((len(x), 1), spacing)], 1).amin(1)
    free = (radii > 100 * corners.cores).all(1)
    chosen = []
    while free.any():
        chosen.append(k := int((widths * free).argmax()))
        free &= (x - x[k]).norm(dim=1) > widths
    return x[chosen], widths[chosen], generator


def even_layout(grading: Grading, count: int) -> tuple[Tensor, Tensor, torch.Generator]:
    """`count` centres, each the farthest from those before it, and about as wide as that gap.

    The first are wide: narrow Gaussians alone could not add up to a function without ripples.
    """
    generator = torch.Generator().manual_seed(0)
    x, _ = grading.sample(30 * count, generator)
    chosen, widths = [], []
    distances = 100 - x.norm(dim=1)  # the first is central, and nearly constant
    for _ in range(count):
        chosen.append(k := int(distances.argmax()))
        widths.append(distances[k])
        distances = distances.minimum((x - x[k]).norm(dim=1))
    # On a line the centres end up to two gaps apart; in many dimensions hardly more than one.
    return x[chosen], torch.stack(widths) * (1 + x.shape[1] ** -2), generator


class InteriorSpace:
    """Gaussians times φ, made orthonormal in the test norm by a rule from the generator."""

    def __init__(
        self,
        grading: Grading,
        dirichlet: Boundary,
        centres: Tensor,
        widths: Tensor,
        generator: torch.Generator,
    ) -> None:
        self.dirichlet, self.centres, self.widths = dirichlet, centres, widths
        gram = np.zeros((len(centres), len(centres)))
        points, weights = grading.sample(max(20_000, 40 * len(centres)), generator)
        for x, w in zip(points.split(2000), weights.split(2000), strict=True):
            bumps, *slopes = (channel * w.sqrt()[:, None] for channel in self.gaussian_jet(x))
            phi, grad = smooth_distance(dirichlet.faces, x) if dirichlet else (w / w, 0 * x.T)
            for slope, phi_slope in zip(slopes, grad, strict=True):
                partial = (slope * phi[:, None] + bumps * phi_slope[:, None]).numpy()
                gram += partial.T @ partial
            if not dirichlet:
                gram += (bumps.T @ bumps).numpy()
        self.basis = orthonormal_basis(torch.from_numpy(gram), 1e-6)

    def _gaussians(self, x: Tensor) -> Tensor:
        squares = sum((a[:, None] - b) ** 2 for a, b in zip(x.T, self.centres.T, strict=True))
        # The floor keeps clear of subnormal numbers, which are slow.
        return (squares / -(self.widths**2)).clamp_(min=-100).exp_()

    def gaussian_jet(self, x: Tensor) -> list[Tensor]:
        """The Gaussians without φ, and their partial derivatives, each (n, functions)."""
        bumps = self._gaussians(x)
        slopes = bumps * (2 / self.widths**2)
        return [
            bumps,
            *(slopes * (b - a[:, None]) for a, b in zip(x.T, self.centres.T, strict=True)),
        ]

    def pairing(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose product takes values on a rule to their orthonormal moments.

        It is cheaper to apply them in turn than to multiply them.
        """
        if self.dirichlet:
            weights = weights * smooth_distance(self.dirichlet.faces, x)[0]
        return self._gaussians(x) * weights[:, None], self.basis
