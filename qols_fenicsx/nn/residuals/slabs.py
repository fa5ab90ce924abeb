"""The dual norm of a Dirichlet residual in any dimension, from its values at pairs of points.

The test fields are all those in H(div) of a slab of depth t behind the boundary, with no flux
through its other sides. Against them, an eigenfunction of the face's Laplacian, with eigenvalue λ,
has the squared dual norm μ tanh(μt) times its own, where μ² = 1 + λ. In partial fractions,

    μ tanh(μt) = tanh(t) + (2/t) Σₖ aₖ²/bₖ · λ/(λ + bₖ),   aₖ = (k + ½)π/t,   bₖ = 1 + aₖ².

The quadratic form of λ/(λ + b) is half the mean of (e(x) - e(y))², where a Brownian motion on the
face takes x to y in an exponential time of rate b. So random pairs measure every eigenfunction,
with no basis to truncate and none to hide from, and need no derivative of the data.
"""

import math

import torch
from torch import Tensor

from ..geometry.patches import Patches
from ..losses.loss import Loss
from ..quadrature.rules import Rule
from .blocks import Block
from .jacobian import Rows

_TERMS = 2**14  # of the sum over k


def slab_block(loss: Loss, rule: Rule, generator: torch.Generator) -> Block:
    """A block whose |R|² has the squared dual norm as its mean, from a rule on the boundary."""
    x, weights, patch = rule
    dirichlet, cells = loss.problem.boundaries["dirichlet"], loss.problem.shape.cells
    # Between them, the slabs have the volume of the domain.
    depth = min(float(cells.measures.sum() / dirichlet.faces.measures.sum()), 2.0)
    probabilities = torch.arange(1, _TERMS + 1, dtype=x.dtype) ** -1.5
    probabilities /= probabilities.sum()
    k = torch.multinomial(probabilities, len(x), replacement=True, generator=generator)
    rates = 1 + ((k.double() + 0.5) * math.pi / depth) ** 2
    times = torch.empty_like(rates).exponential_(generator=generator) / rates
    steps = (2 * times).sqrt()[:, None] * torch.randn(x.shape, dtype=x.dtype, generator=generator)
    normals = dirichlet.normals[patch]
    steps -= (steps * normals).sum(1, keepdim=True) * normals
    # Reflect where the Dirichlet boundary ends or turns, but go on where another face continues it.
    nearest, _ = _nearest(dirichlet.faces, x + steps, patch)
    y, other = _nearest(dirichlet.faces, 2 * nearest - x - steps, patch)
    # Data may have no value on the very edge of a face.
    y = y.lerp(dirichlet.faces.bounds.mean(1)[other], 1e-12)

    fine = (weights * (1 - 1 / rates) / (depth * probabilities[k])).sqrt()
    # With a random sign, the term in e(x) shares a row with that in e(x) - e(y).
    signs = 2 * torch.randint(2, (len(x),), generator=generator) - 1
    scale = torch.cat([fine + signs * (math.tanh(depth) * weights).sqrt(), -fine])
    both = Rule(torch.cat([x, y]), scale, torch.cat([patch, other]))
    return Block(
        Rows(loss.kinks.inputs(both.points), loss.mismatch("dirichlet", both)), scale, paired=True
    )


def _nearest(faces: Patches, x: Tensor, preferred: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest point on some faces, and its face. A tie goes to the preferred face."""
    offsets, index = faces.offsets(x), torch.arange(len(x))
    distances = offsets.norm(dim=1)
    distances[preferred, index] -= 1e-12
    face = distances.argmin(0)
    return x - offsets[face, :, index], face
