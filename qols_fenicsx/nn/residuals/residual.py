"""The vector R for which a loss with linear test spaces is ½ |R|²."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..losses.elliptic import EllipticLoss
from ..losses.equation import flux, strong_residual
from ..networks.forms import dot
from ..quadrature.rules import Cells, Rule, gauss
from . import boundary_space, jacobian
from .corners import Corners
from .interior_space import InteriorSpace
from .jacobian import Rows

Array = NDArray[np.float64]

# A network can hide any residual from a fixed test space. So the part that is finer than about
# this fraction of the local length is measured in L2, weighted to resemble the dual norm.
_STABILISER = 0.2


@dataclass
class Block:
    """Pointwise residuals e of one region, and how they enter R.

    Attributes:
        scale: R contains `e * scale`.
        hdiv: R contains `e @ hdiv`, the pairings with an orthonormal basis in H(div).
        h1: R contains the sum over the blocks of `e @ h1[0] @ h1[1]`, the same in H¹.
    """

    rows: Rows
    scale: Tensor | None = None
    hdiv: Tensor | None = None
    h1: tuple[Tensor, Tensor] | None = None


def combine(blocks: Iterable[Block], pointwise: Callable[[Rows], Tensor]) -> list[Array]:
    """The parts of R, or of its Jacobian, along the last axis, from those of the residuals e."""
    parts, pairings = [], []
    for block in blocks:
        e = pointwise(block.rows).numpy()
        if block.h1 is not None:
            pairings.append(e @ block.h1[0].numpy() @ block.h1[1].numpy())
        if block.hdiv is not None:
            parts.append(e @ block.hdiv.numpy())
        if block.scale is not None:
            parts.append(np.multiply(e, block.scale.numpy(), out=e))
    return [*parts, np.sum(pairings, axis=0)] if pairings else parts


def evaluate(network: torch.nn.Module, blocks: Iterable[Block]) -> Array:
    """The vector R."""
    return np.concatenate(combine(blocks, lambda rows: jacobian.values(network, rows)))


class Residual:
    """Builds the blocks of a loss.

    The weak residual (A∇w, ∇v) + (Bw - g, v) - (h, v) is integrated by parts. Its integrand then
    shrinks with the error, so random points give it a small relative quadrature error.
    """

    def __init__(self, loss: EllipticLoss, corners: Corners) -> None:
        self.loss, self.problem, self.corners = loss, loss.problem, corners
        dirichlet = self.problem.boundaries["dirichlet"]
        self.space = InteriorSpace(corners, dirichlet) if loss.has_v1 else None

    def interior(self, x: Tensor, weights: Tensor, tested: bool = True) -> Block:
        """The block of a rule in the domain; if not `tested`, only its pointwise part."""
        if not self.loss.weak:
            terms = self.loss.integrand("interior", Rule(x, weights, torch.empty(0)))
            scale = torch.cat([(c * weights).sqrt() for c, _ in terms.squares])
            return Block(Rows(x, [y for _, y in terms.squares], terms.metric), scale)
        form, metric = strong_residual(self.problem, x)
        scale = _STABILISER * self.corners.scale(x) * weights.sqrt()
        h1 = self.space.pairing(x, weights) if self.space and tested else None
        return Block(Rows(x, [form], metric), scale, h1=h1)

    def boundary(self, panels: Cells) -> dict[str, Block]:
        """The blocks of the Dirichlet and the Neumann boundary, where there is one."""
        blocks, loss, outline = {}, self.loss, self.corners.outline
        for region, part in self.problem.boundaries.items():
            if not part:
                continue
            chosen = torch.isin(panels.patch, part.index)
            x, weights, side = gauss(outline.sides, panels.select(chosen), boundary_space.NODES)
            rule = Rule(x, weights, torch.searchsorted(part.index, side))
            if region == "dirichlet":
                block = Block(Rows(x, [loss.w.value - self.problem.dirichlet(rule)]))
                if loss.has_v2:
                    block.hdiv = boundary_space.dual_norm(outline, panels, chosen)
            else:
                q = [q.value for q in loss.q] if loss.first_order else flux(self.problem, x)
                outflow = dot(q, outline.normals[side].T)
                block = Block(Rows(x, [outflow - self.problem.neumann(rule)]))
                if self.space:
                    block.h1 = self.space.pairing(x, weights)
                    block.scale = (_STABILISER * self.corners.scale(x) * weights).sqrt()
            if block.hdiv is None and block.h1 is None:
                block.scale = (2 * loss.penalty * weights).sqrt()
            blocks[region] = block
        return blocks


def estimate_residual(
    loss: EllipticLoss, corners: Corners, panels: Cells, network: torch.nn.Module, seed: int
) -> float:
    """|R| on new points, and with test spaces that see what training's could not.

    A well-trained network has moved much of its error into the cores of the corners.
    """
    corners = corners.deeper()
    residual, panels = Residual(loss, corners), boundary_space.grade(corners, panels)
    if len(panels.patch) <= boundary_space.MOST_PANELS / 4:
        panels = panels.split(2)
    count = 40_000 + 4000 * len(corners.points)
    x, weights = corners.sample(count, torch.Generator().manual_seed(seed))
    interior = map(residual.interior, x.split(4096), weights.split(4096))
    blocks = itertools.chain(interior, residual.boundary(panels).values())
    return float(np.linalg.norm(evaluate(network, blocks)))
