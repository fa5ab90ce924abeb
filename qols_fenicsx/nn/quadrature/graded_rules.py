"""Random rules on rectangles, with more points near some singular sets."""

import torch
from torch import Tensor

from ..geometry.patches import Patches
from ..geometry.singular_edges import box_distances
from .rules import Cells, Rule

_MOST_CELLS = 30_000  # grading ends early on a domain with very many edges


class GradedRules:
    """Unbiased quasi-random rules: 60% of the points uniform, 40% log-uniform in the distance.

    Args:
        patches: Rectangles. They are parallel to the axes, unless the singular sets are points.
        singular: Flat boxes, (count, 2, d).
        core: The distance to them at which the grading ends.
    """

    def __init__(self, patches: Patches, singular: Tensor, core: float) -> None:
        self.patches, self.cells = patches, Cells.whole(patches)
        self.shares = patches.measures / patches.measures.sum()
        if len(singular):
            distances = self._grade(singular, core)
            sizes = patches.measures[self.cells.patch] * self.cells.sides.prod(1)
            codimension = patches.edges.shape[1] - patches.edges.shape[2] + 2
            near = sizes / distances**codimension
            self.shares = 0.6 * sizes / sizes.sum() + 0.4 * near / near.sum()

    def _grade(self, singular: Tensor, core: float) -> Tensor:
        """Halve cells across the sets that they are near. Returns their centres' distances."""
        flat = (singular[:, 0] == singular[:, 1]).double()
        across = (self.patches.edges.abs() @ flat.T > 0).movedim(2, 0)
        while True:
            patch, low, sides = self.cells
            ends = torch.stack([self.patches.map(patch, t)[0] for t in (low, low + sides)], 1)
            limits = (2 * box_distances(singular, ends.sort(dim=1).values)).clamp(min=core)
            extents = sides * self.patches.edges.norm(dim=2)[patch]
            long = (across[:, patch] & (extents > 1.01 * limits[..., None])).any(0)
            if not long.any() or (2 ** long.sum(1)).sum() > _MOST_CELLS:
                return (
                    box_distances(singular, ends.mean(1, keepdim=True).expand_as(ends)).amin(0)
                    + core
                )
            for axis in range(long.shape[1]):
                split = long[:, axis]
                sides = sides.clone()
                sides[split, axis] /= 2
                upper = low[split]
                upper[:, axis] += sides[split, axis]
                low = torch.cat([low, upper])
                patch, sides, long = (torch.cat([a, a[split]]) for a in (patch, sides, long))
            self.cells = Cells(patch, low, sides)

    def draw(self, count: int, generator: torch.Generator) -> Rule:
        """A new rule of `count` points."""
        seed = int(torch.randint(2**31, (), generator=generator))
        engine = torch.quasirandom.SobolEngine(1 + self.cells.low.shape[1], True, seed)
        # The engine's numbers are multiples of 2⁻³⁰, and may be zero: that is on the boundary.
        t = engine.draw(count, dtype=torch.float64).clamp(2.0**-31, 1 - 2.0**-31)
        index = torch.searchsorted(self.shares.cumsum(0)[:-1], t[:, 0].contiguous())
        patch, low, sides = self.cells.select(index)
        points, density = self.patches.map(patch, low + sides * t[:, 1:])
        return Rule(points, density * sides.prod(1) / (count * self.shares[index]), patch)
