"""Triangles that tile a plane domain, and have all its vertices among their corners."""

import scipy.spatial
import torch
from torch import Tensor

from .patches import Patches, cross, encloses

_ROUNDS = 40  # of halving the sides that a Delaunay triangulation lacks


def clip_ears(points: Tensor) -> Tensor:
    """Clip ears off an anticlockwise polygon, the best shaped first. Returns vertex indices."""
    ring = torch.arange(len(points))
    triangles = []
    while len(ring) >= 3:
        ears = torch.stack([ring.roll(1), ring, ring.roll(-1)], dim=1)
        corners = points[ears]
        edges = corners.roll(-1, 1) - corners
        quality = cross(edges[:, 0], edges[:, 1]) / (edges**2).sum((1, 2))
        left = cross(edges[:, :, None], points[ring] - corners[:, :, None])
        covered = (left >= -1e-14).all(1) & (ears[:, :, None] != ring).all(1)
        best = int(quality.masked_fill(covered.any(1), -1).argmax())
        triangles.append(ears[best])
        ring = torch.cat([ring[:best], ring[best + 1 :]])
    return torch.stack(triangles)


def delaunay(sides: Patches) -> Patches:
    """The triangles of any region, given the segments that bound it."""
    ends = torch.cat([sides.origins, sides.origins + sides.edges[:, 0]])
    first = ((ends[:, None] - ends).norm(dim=2) < 1e-11).byte().argmax(1)
    kept, index = first.unique(return_inverse=True)
    segments = index.reshape(2, -1).T
    # Four distant points keep the sides off the convex hull, where flat triangles would form.
    points = torch.cat([ends[kept], ends.new_tensor([[-4, -4], [4, -4], [4, 4], [-4, 4]])])
    for _ in range(_ROUNDS):
        triangles = torch.from_numpy(scipy.spatial.Delaunay(points.numpy()).simplices).long()
        edges = triangles * len(points) + triangles.roll(1, 1)
        missing = ~torch.isin(segments[:, 0] * len(points) + segments[:, 1], edges)
        if not missing.any():
            corners = points[triangles]
            return Patches.from_triangles(corners[encloses(sides, corners.mean(1))])
        start, end = segments[missing].T
        middle = len(points) + torch.arange(len(start))
        points = torch.cat([points, (points[start] + points[end]) / 2])
        halves = torch.stack([start, middle], 1), torch.stack([middle, end], 1)
        segments = torch.cat([segments[~missing], *halves])
    raise ValueError("The domain cannot be cut into triangles: parts of its boundary nearly touch.")
