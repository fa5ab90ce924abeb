"""Where a level set function vanishes, and rules that see both sides of that, however small."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.materials import Level
from ..geometry.shape import Shape
from .rules import Rule, monte_carlo

_STARTS, _NEWTON_STEPS = 1000, 50  # far from a small sphere, a step only halves the distance
_CHORDS = math.pi / 2 * 1.4 ** torch.arange(-40.0, 1.0).double()  # no round number is among them
_SHARE = 0.3  # of a rule's points, as near the singular corners
_BAND = 0.1  # of a radius, in which the curvature changes a weight by about as much
_CLOUDS = 64  # in one rule


class Anchors(NamedTuple):
    """Points (n, d) on an interface, the radius of its thinner side, and the level that far in."""

    points: Tensor
    radii: Tensor
    values: Tensor

    @property
    def sizes(self) -> list[float]:
        """A typical radius, and a typical value."""
        return [float(size.log().mean().exp()) for size in (self.radii, self.values)]


def _linearised(level: Level, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The level (n, 1), and the length (n, 1) and direction (n, d) of its gradient."""
    with torch.enable_grad():
        values = level(y := x.clone().requires_grad_())
        (gradients,) = torch.autograd.grad(values.sum(), y)
    slopes = gradients.norm(dim=1, keepdim=True)
    return values.detach()[:, None], slopes, gradients / slopes


def find_anchors(shape: Shape, level: Level) -> Anchors:
    """Follow Newton's method from random points, which leads to inclusions that none of them hits.

    The level is only ever evaluated in the domain.
    """
    x = monte_carlo(shape.cells, _STARTS, torch.Generator().manual_seed(0)).points
    reach = x.new_full((len(x), 1), 0.25)
    for _ in range(_NEWTON_STEPS):
        values, slopes, normals = _linearised(level, x)
        moved = x - (values / slopes).clamp(-reach, reach) * normals
        inside = shape.contains(moved)[:, None]
        x, reach = moved.where(inside, x), reach.where(inside, reach / 2)

    # Go along the normal both ways, for as long as the level has the sign of each way.
    signs = torch.tensor([1, -1])[:, None, None]
    y = x[:, None] + (signs * _CHORDS)[..., None] * normals[:, None]
    inside = shape.contains(y.flatten(0, 2)).reshape(y.shape[:3])
    values = x.new_zeros(inside.shape).masked_scatter(inside, level(y[inside]))
    values = (signs * values).amin(0)
    halfway = (values > 0).cummin(1).values.sum(1) - 3  # two rungs below the last
    found = halfway >= 0
    return Anchors(x[found], _CHORDS[halfway[found]], values[found, halfway[found]])


def enriched(
    shape: Shape, anchors: Sequence[Anchors], rule: Rule, generator: torch.Generator
) -> Rule:
    """An unbiased random rule in the domain, with Gaussian clouds of points about some anchors.

    With ρ the clouds' density and ρ₀ the rule's mean one, the clouds integrate the part
    ρ / (ρ + ρ₀) of a function, and the rule the rest.
    """
    count, dim = rule.points.shape
    each = math.ceil(_CLOUDS / len(anchors))
    picks = [(a, torch.randint(len(a.radii), (each,), generator=generator)) for a in anchors]
    centres = torch.cat([a.points[pick] for a, pick in picks])
    # A point lies between a half and four radii from its centre: the field reaches that far.
    widths = torch.cat([a.radii[pick] for a, pick in picks]) / dim**0.5
    widths *= 2 ** (3 * torch.rand(len(widths), dtype=widths.dtype, generator=generator) - 1)
    size = math.ceil(_SHARE * count / len(centres))
    steps = torch.randn(size, *centres.shape, dtype=widths.dtype, generator=generator)
    clouds = (centres + widths[:, None] * steps).flatten(0, 1)
    x = torch.cat([rule.points, clouds[shape.contains(clouds)]])
    exponents = (-0.5 * (torch.cdist(x, centres) / widths) ** 2).clamp(min=-100)
    mean = count / shape.cells.measures.sum()
    weights = 1 / (mean + size * exponents.exp() @ (math.tau * widths**2) ** (-dim / 2))
    weights[:count] *= mean * rule.weights
    return Rule(x, weights, torch.empty(0))


def squeezed(shape: Shape, level: Level, anchors: Anchors, rule: Rule) -> Rule:
    """A rule whose points in a band are drawn to the interface: a level t, from -1 to 1, to t³.

    A network would otherwise build a layer thinner than the gaps between the points, and jump
    across it. The weights take the band as flat, which suits residuals that vanish with the error.
    """
    x, weights, values = rule.points.clone(), rule.weights.clone(), level(rule.points)
    (near,) = (values.abs() < _BAND * anchors.values.max()).nonzero().T
    bands = _BAND * anchors.values[torch.cdist(x[near], anchors.points).argmin(1)]
    t = values[near] / bands
    near, bands, t = (array[t.abs() < 1] for array in (near, bands, t))
    for _ in range(3 if len(near) else 0):
        values, slopes, normals = _linearised(level, x[near])
        moved = x[near] - (values - (bands * t**3)[:, None]) / slopes * normals
        x[near] = moved.where(shape.contains(moved)[:, None], x[near])
    weights[near] *= 3 * t**2
    return Rule(x, weights, rule.patch)
