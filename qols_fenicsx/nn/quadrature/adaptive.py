"""The paper's adaptive rule."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry.patches import Patches
from .rules import Cells, Rule, gauss

_SMALLEST = 1e-9  # cell diameter; in far smaller cells, points would round onto a singularity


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
