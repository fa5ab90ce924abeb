"""The vector R for which a loss with linear test spaces is ½ |R|², region by region."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from . import jacobian
from .jacobian import Rows

Array = NDArray[np.float64]


@dataclass
class Block:
    """Pointwise residuals e (forms, n) of one region, and how they enter R.

    Attributes:
        scale: R contains `e * scale`.
        paired: If so, R contains the first half of the columns of that, plus the second half.
        hdiv: R contains `e @ hdiv`, the pairings with an orthonormal basis in H(div).
        h1: R contains the sum over the blocks of `e[plain:] @ h1[0] @ h1[1]`, the same in H¹.
        plain: The number of forms that are not tested in H¹.
    """

    rows: Rows
    scale: Tensor | None = None
    paired: bool = False
    hdiv: Tensor | None = None
    h1: tuple[Tensor, Tensor] | None = None
    plain: int = 0


def combine(blocks: Iterable[Block], pointwise: Callable[[Rows], Tensor]) -> list[Array]:
    """The parts of R, or of its Jacobian, along the last axis, from those of the residuals e."""
    parts, pairings = [], []
    for block in blocks:
        # With the forms first, each product is one of large matrices.
        e = np.moveaxis(pointwise(block.rows).numpy(), -2, 0)
        if block.h1 is not None:
            pairings.append(e[block.plain :] @ block.h1[0].numpy() @ block.h1[1].numpy())
        if block.hdiv is not None:
            parts += list(e @ block.hdiv.numpy())
        if block.scale is not None:
            for form, scale in zip(e, block.scale.expand(len(e), -1).numpy(), strict=True):
                form *= scale
                parts.append(np.add(*np.split(form, 2, axis=-1)) if block.paired else form)
    return [*parts, *np.sum(pairings, axis=0)] if pairings else parts


def evaluate(network: torch.nn.Module, blocks: Iterable[Block]) -> Array:
    """The vector R."""
    return np.concatenate(combine(blocks, lambda rows: jacobian.values(network, rows)))
