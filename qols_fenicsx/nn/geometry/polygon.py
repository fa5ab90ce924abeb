"""Simple polygons."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .patches import Patches, cross
from .shape import Geometry, Shape, coordinates, frame

_TOLERANCE = 1e-10  # in reference coordinates


class Polygon(Geometry):
    """A polygon without holes.

    Args:
        vertices: (n, 2), in order around the boundary, in either direction. The first vertex may
            be repeated at the end. A vertex may lie on a straight side, to split it between two
            boundary conditions.

    Raises:
        ValueError: If the boundary crosses or touches itself.
    """

    def __init__(self, vertices: ArrayLike) -> None:
        points = coordinates(vertices, "vertices")
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(f"vertices must have shape (n, 2), not {tuple(points.shape)}.")
        if len(points) > 1 and (points[0] - points[-1]).norm() <= 1e-12 * points.std(0).norm():
            points = points[:-1]
        if len(points.unique(dim=0)) < 3:
            raise ValueError("A polygon needs at least 3 distinct vertices.")
        centre, length = frame(points)
        points = (points - centre) / length
        _check_simple(points)
        if cross(points, points.roll(-1, 0)).sum() < 0:
            points = points.flip(0)
        sides = points.roll(-1, 0) - points
        cells = Patches.from_triangles(points[_triangulate(points)])
        normals = torch.stack([sides[:, 1], -sides[:, 0]], 1) / sides.norm(dim=1)[:, None]
        super().__init__(Shape(centre, length, cells, Patches(points, sides[:, None]), normals))


def _check_simple(points: Tensor) -> None:
    count = len(points)
    sides = points.roll(-1, 0) - points
    for i in (sides.norm(dim=1) < _TOLERANCE).nonzero()[:1, 0].tolist():
        raise ValueError(f"Vertices {i} and {(i + 1) % count} of the polygon coincide.")
    own = torch.eye(count, dtype=torch.bool)
    own = own | own.roll(1, 1)
    touches = Patches(points, sides[:, None]).offsets(points).norm(dim=1) < _TOLERANCE
    for i, j in (touches & ~own).nonzero()[:1].tolist():
        raise ValueError(
            f"The polygon is self-intersecting: vertex {j} lies on the side from vertex {i} to "
            f"vertex {(i + 1) % count}."
        )
    left = cross(sides[:, None], points - points[:, None])
    left = left * (left.abs() > 1e-14)
    separates = left * left.roll(-1, 1) < 0
    for i, j in (separates & separates.T).nonzero()[:1].tolist():
        raise ValueError(
            f"The polygon is self-intersecting: the side from vertex {i} to {(i + 1) % count} "
            f"crosses the side from vertex {j} to {(j + 1) % count}. List the vertices in order "
            "around the boundary."
        )


def _triangulate(points: Tensor) -> Tensor:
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
