"""A user's interfaces, and the size of the flux between them."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ..geometry.materials import Level
from ..geometry.shape import Shape
from .data import Pointwise, evaluate

Interface = Pointwise | Sequence[Pointwise]


def levels_of(shape: Shape, interface: Interface | None) -> list[Level]:
    """A user's level set functions, as functions of reference points."""
    given = () if interface is None else interface
    levels = given if isinstance(given, Sequence) else [given]
    if not all(map(callable, levels)):
        raise TypeError("interface must be a function of the points, or a list of them.")
    if len(levels) > 62:  # the bits of a material's number
        raise ValueError("interface has over 62 functions. Join some, by torch.minimum.")
    return [partial(_level, shape, level) for level in levels]


def _level(shape: Shape, level: Pointwise, x: Tensor) -> Tensor:
    return evaluate(level, "interface", shape.from_reference(x))


def flux_sizes(material: Tensor, diffusion: Tensor, held: Tensor) -> dict[int, float]:
    """How large the flux is in each material, where the solution is of size one.

    That is the least diffusion on the best way to the Dirichlet boundary: a good conductor passes
    on only what its surroundings bring.

    Args:
        material: At some points in all materials.
        diffusion: At the same points.
        held: The materials on the Dirichlet boundary.
    """
    own = {
        k: float(diffusion[material == k].log().mean().exp()) for k in material.unique().tolist()
    }
    sizes = {k: own[k] if k in held else min(own.values()) for k in own}
    for _ in own:
        for k in own:  # Neighbours differ in the sign of one level.
            sizes[k] = min(own[k], max(sizes[j] for j in own if (j ^ k).bit_count() <= 1))
    return sizes
