"""Monte Carlo, Sobol and tensor Gauss-Legendre rules on patches."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry.patches import Patches


class Rule(NamedTuple):
    """Points (n, d), weights (n,), and the index (n,) of the patch that each point is in."""

    points: Tensor
    weights: Tensor
    patch: Tensor


class Cells(NamedTuple):
    """Boxes in the parameters of patches: patch (n,), lowest corner (n, k) and sides (n, k)."""

    patch: Tensor
    low: Tensor
    sides: Tensor

    @classmethod
    def whole(cls, patches: Patches) -> "Cells":
        """One cell for each patch."""
        ones = torch.ones(patches.edges.shape[:2], dtype=torch.float64)
        return cls(torch.arange(len(patches)), 0 * ones, ones)

    def select(self, index: Tensor) -> "Cells":
        """Some of the cells."""
        return Cells(*(array[index] for array in self))

    def split(self, parts: int) -> "Cells":
        """Cut each cell into equal parts along every axis. Siblings stay together."""
        steps = _grid(torch.arange(parts, dtype=torch.float64), self.low.shape[1])
        sides = (self.sides / parts)[:, None].expand(-1, len(steps), -1)
        low = self.low[:, None] + steps * sides
        return Cells(
            self.patch.repeat_interleave(len(steps)), low.flatten(0, 1), sides.flatten(0, 1)
        )


def _grid(values: Tensor, dim: int) -> Tensor:
    """All tuples of dim values, one to a row."""
    return torch.cartesian_prod(*[values] * dim).reshape(-1, dim) if dim else values.new_empty(1, 0)


def monte_carlo(patches: Patches, count: int, generator: torch.Generator) -> Rule:
    """Independent, uniformly distributed points with equal weights."""
    measures = patches.measures
    patch = torch.multinomial(measures, count, replacement=True, generator=generator)
    t = torch.rand(count, patches.edges.shape[1], dtype=torch.float64, generator=generator)
    if patches.triangles:
        t[:, 0].sqrt_()
    return Rule(patches.map(patch, t)[0], (measures.sum() / count).expand(count), patch)


def sobol(patches: Patches, count: int) -> Rule:
    """About `count` quasi-random points, the same in every patch."""
    dim = patches.edges.shape[1]
    count = max(count // len(patches), 256)
    t = torch.empty(count, 0, dtype=torch.float64)
    if dim:
        t = torch.quasirandom.SobolEngine(dim, scramble=True, seed=0).draw(count, dtype=t.dtype)
    patch = torch.arange(len(patches)).repeat_interleave(count)
    points, density = patches.map(patch, t.repeat(len(patches), 1))
    return Rule(points, density / count, patch)


def gauss(patches: Patches, cells: Cells, nodes: int) -> Rule:
    """The tensor Gauss-Legendre rule with `nodes` points per axis, cell after cell."""
    x, w = (torch.from_numpy(array) for array in np.polynomial.legendre.leggauss(nodes))
    dim = cells.low.shape[1]
    t = cells.low[:, None] + cells.sides[:, None] * _grid((x + 1) / 2, dim)
    weights = cells.sides.prod(1)[:, None] * _grid(w / 2, dim).prod(1)
    patch = cells.patch.repeat_interleave(nodes**dim)
    points, density = patches.map(patch, t.flatten(0, 1))
    return Rule(points, density * weights.flatten(), patch)
