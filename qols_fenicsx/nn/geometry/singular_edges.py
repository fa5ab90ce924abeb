"""Where the gradient of a harmonic function on a union of boxes is in general unbounded.

Each such set is a flat box, held as its lowest and highest corner: (count, 2, d).
"""

import torch
from torch import Tensor

from .shape import Shape

_TOLERANCE = 1e-11


def singular_edges(shape: Shape, kinds: Tensor) -> Tensor:
    """The edges, of dimension d - 2, that are re-entrant or have a change of condition in a plane.

    Args:
        shape: A union of boxes.
        kinds: A label for the kind of boundary condition on each face.
    """
    bounds = shape.faces.bounds
    i, j, shared = _intersections(bounds, shape.dim - 2)
    middles, normals = bounds.mean(1), shape.normals
    reentrant = ((middles[j] - middles[i]) * normals[i]).sum(1) > _TOLERANCE
    changing = (normals[i] == normals[j]).all(1) & (kinds[i] != kinds[j])
    return _joined(shared[reentrant | changing])


def edge_junctions(edges: Tensor) -> Tensor:
    """The sets of dimension d - 3 in which singular edges meet."""
    return _joined(_intersections(edges, edges.shape[2] - 3)[2])


def box_distances(boxes: Tensor, others: Tensor) -> Tensor:
    """The distance from each of some boxes to each of some others."""
    beyond = (boxes[:, None, 0] - others[:, 1]).maximum(others[:, 0] - boxes[:, None, 1])
    return beyond.clamp(min=0).norm(dim=2)


def _intersections(boxes: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The pairs of boxes that share a box of some dimension, and those shared boxes."""
    i, j = (box_distances(boxes, boxes) < _TOLERANCE).triu(1).nonzero().T
    low, high = boxes[i, 0].maximum(boxes[j, 0]), boxes[i, 1].minimum(boxes[j, 1])
    long = high - low > _TOLERANCE
    kept = long.sum(1) == dim
    return i[kept], j[kept], torch.stack([low, high.where(long, low)], 1)[kept]


def _joined(boxes: Tensor) -> Tensor:
    """The same set, with each two boxes that form a box made into one."""
    while True:
        differ = ((boxes[:, None] - boxes).abs() > _TOLERANCE).any(2).sum(2)
        pairs = ((differ <= 1) & (box_distances(boxes, boxes) < _TOLERANCE)).triu(1).nonzero()
        if not len(pairs):
            return boxes
        i, j = pairs[0]
        low, high = boxes[i, 0].minimum(boxes[j, 0]), boxes[i, 1].maximum(boxes[j, 1])
        boxes[i] = torch.stack([low, high.where(high - low > _TOLERANCE, low)])
        boxes = torch.cat([boxes[:j], boxes[j + 1 :]])
