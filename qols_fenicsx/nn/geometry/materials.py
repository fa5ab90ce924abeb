"""The parts into which level set functions divide a domain."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Level = Callable[[Tensor], Tensor]  # from (n, d) reference points to (n,)


def materials(levels: Sequence[Level], x: Tensor) -> Tensor:
    """A number for each of (n, d) points, whose bit k says whether level k is positive there."""
    return torch.stack([(level(x) > 0).long() << k for k, level in enumerate(levels)]).sum(0)


def look_up(values: dict[int, float], material: Tensor) -> Tensor:
    """The value of each material. One that has none gets the least."""
    found = torch.full(material.shape, min(values.values()), dtype=torch.float64)
    for number, value in values.items():
        found[material == number] = value
    return found
