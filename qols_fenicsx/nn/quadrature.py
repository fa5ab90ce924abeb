"""Monte Carlo, Sobol, tensor Gauss-Legendre and adaptive rules on patches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .geometry import Patches

_SMALLEST = 1e-9  # cell diameter; in far smaller cells, points would round onto a singularity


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


def adaptive(
    patches: Patches,
    integrand: Callable[[Rule], Tensor],
    *,
    parts: int,
    nodes: int = 2,
    tolerances: tuple[float, float] = (1e-3, 1e-3),
    refinements: int = 1000,
) -> Cells:
    """The cells of the paper's adaptive tensor Gauss-Legendre rule for one integrand.

    A cell K is accepted when its rule and that of its 2ᵏ children differ by less than
    `τ₁ diam(K) / |Ω| max(|integral|, τ₂)`, and is replaced by its children otherwise.

    Args:
        patches: The region Ω, in reference coordinates, so that the criterion has no unit.
        integrand: Gives the values at the points of a rule.
        parts: Each patch starts out cut into this many parts along every axis.
        nodes: Points per axis. Two are exact for degree 3.
        tolerances: τ₁ and τ₂.
        refinements: At most this many cells are replaced, in each round the worst first.
    """

    def integrals(cells: Cells) -> Tensor:
        rule = gauss(patches, cells, nodes)
        return (integrand(rule) * rule.weights).reshape(len(cells.patch), -1).sum(1)

    cells = Cells.whole(patches).split(parts)
    coarse = integrals(cells)
    lengths, volume = patches.edges.norm(dim=2), patches.measures.sum()
    accepted, settled = [], 0.0
    while len(cells.patch):
        children = cells.split(2)
        fine = integrals(children).reshape(len(coarse), -1)
        diameter = (cells.sides * lengths[cells.patch]).norm(dim=1)
        size = max(abs(settled + float(coarse.sum())), tolerances[1])
        excess = (coarse - fine.sum(1)).abs() / (tolerances[0] * size * diameter / volume)
        worst = excess.argsort(descending=True, stable=True)[:refinements]
        rejected = torch.zeros(len(coarse), dtype=torch.bool)
        rejected[worst] = (excess[worst] >= 1) & (diameter[worst] > _SMALLEST)
        refinements -= int(rejected.sum())
        settled += float(fine[~rejected].sum())
        again = rejected.repeat_interleave(fine.shape[1])
        accepted.append(cells.select(~rejected))
        cells, coarse = children.select(again), fine[rejected].flatten()
    return Cells(*map(torch.cat, zip(*accepted, strict=True)))
