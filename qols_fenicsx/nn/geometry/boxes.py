"""Unions of axis-parallel boxes, in any dimension."""

from collections.abc import Iterator

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .patches import Patches
from .shape import Geometry, Shape, coordinates, frame

_TOLERANCE = 1e-12  # in reference coordinates: 0.1 + 0.2 meets 0.3

Box = tuple[Tensor, Tensor]


class Boxes(Geometry):
    """A union of axis-parallel boxes, which may touch or overlap.

    Args:
        boxes: A list of pairs (lowest corner, highest corner). The unit cube in five dimensions
            is `[([0] * 5, [1] * 5)]`.
    """

    def __init__(self, boxes: ArrayLike) -> None:
        corners = coordinates(boxes, "boxes")
        if corners.ndim != 3 or corners.shape[1] != 2 or not corners.numel():
            raise ValueError(
                "boxes must be a list of pairs (lowest corner, highest corner), of shape "
                f"(n, 2, d), not {tuple(corners.shape)}."
            )
        centre, length = frame(corners.flatten(0, 1))
        corners = (corners - centre) / length
        for box, axis in (~(corners.diff(dim=1)[:, 0] > _TOLERANCE)).nonzero()[:1].tolist():
            raise ValueError(
                f"Box {box} is empty: its second corner must exceed its first along axis {axis}."
            )
        cells: list[Box] = []
        for low, high in corners:
            cells += _without((low, high), cells, list(range(len(centre))))
        low, high = (torch.stack(side) for side in zip(*cells, strict=True))
        volume = Patches(low, torch.diag_embed(high - low))
        origins, edges, normals = (torch.stack(x) for x in zip(*_faces(cells), strict=True))
        super().__init__(Shape(centre, length, volume, Patches(origins, edges), normals))


def _without(box: Box, others: list[Box], axes: list[int]) -> list[Box]:
    """Disjoint boxes that cover what the others leave of a box, looking along some axes only."""
    pieces = [box]
    for cut_low, cut_high in others:
        remaining = []
        for low, high in pieces:
            if ((high.minimum(cut_high) - low.maximum(cut_low))[axes] <= _TOLERANCE).any():
                remaining.append((low, high))
                continue
            for axis in axes:
                if cut_low[axis] - low[axis] > _TOLERANCE:
                    remaining.append((low, _moved(high, axis, cut_low)))
                    low = _moved(low, axis, cut_low)
                if high[axis] - cut_high[axis] > _TOLERANCE:
                    remaining.append((_moved(low, axis, cut_high), high))
                    high = _moved(high, axis, cut_high)
        pieces = remaining
    return pieces


def _moved(corner: Tensor, axis: int, to: Tensor) -> Tensor:
    return torch.where(torch.arange(len(corner)) == axis, to, corner)


def _faces(cells: list[Box]) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The origin, edges and normal of each part of a cell's face that no neighbour covers."""
    dim = len(cells[0][0])
    for cell in cells:
        for axis in range(dim):
            across = [other for other in range(dim) if other != axis]
            for end in (0, 1):
                level = cell[end][axis]
                neighbours = [c for c in cells if abs(c[1 - end][axis] - level) <= _TOLERANCE]
                normal = (2 * end - 1) * torch.eye(dim, dtype=torch.float64)[axis]
                for low, high in _without(cell, neighbours, across):
                    yield _moved(low, axis, cell[end]), torch.diag(high - low)[across], normal
