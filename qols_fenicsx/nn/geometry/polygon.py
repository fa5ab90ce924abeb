"""Polygons, which may have holes."""

import itertools
from collections.abc import Iterable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .patches import Patches, cross, encloses
from .shape import Geometry, Shape, coordinates, frame
from .triangulation import clip_ears, delaunay

_TOLERANCE = 1e-10  # in reference coordinates


class Polygon(Geometry):
    """A polygon, which may have holes.

    Args:
        vertices: (n, 2), in order around the boundary, in either direction. The first vertex may
            be repeated at the end. A vertex may lie on a straight side, to split it between two
            boundary conditions.
        holes: The vertices of each hole, given in the same way.

    Raises:
        ValueError: If the boundary crosses or touches itself, or a hole is not inside the rest.
    """

    def __init__(self, vertices: ArrayLike, holes: Iterable[ArrayLike] = ()) -> None:
        given = {"the polygon": _ring(vertices, "vertices")}
        given |= {f"hole {k}": _ring(hole, f"holes[{k}]") for k, hole in enumerate(holes)}
        centre, length = frame(given["the polygon"])
        rings = {name: (ring - centre) / length for name, ring in given.items()}
        for name, ring in rings.items():
            _check_simple(name, ring)
        _check_holes(rings)
        # The domain is to the left of each side: the holes run clockwise.
        directed = [
            ring if (cross(ring, ring.roll(-1, 0)).sum() > 0) == (k == 0) else ring.flip(0)
            for k, ring in enumerate(rings.values())
        ]
        faces = _sides(*directed)
        if len(rings) == 1:
            cells = Patches.from_triangles(faces.origins[clip_ears(faces.origins)])
        else:
            cells = delaunay(faces)
        x, y = faces.edges[:, 0].T
        normals = torch.stack([y, -x], 1) / faces.measures[:, None]
        super().__init__(Shape(centre, length, cells, faces, normals))


def _ring(vertices: ArrayLike, name: str) -> Tensor:
    points = coordinates(vertices, name)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"{name} must have shape (n, 2), not {tuple(points.shape)}.")
    if len(points) > 1 and (points[0] - points[-1]).norm() <= 1e-12 * points.std(0).norm():
        points = points[:-1]
    if len(points.unique(dim=0)) < 3:
        raise ValueError(f"{name} must hold at least 3 distinct vertices.")
    return points


def _sides(*rings: Tensor) -> Patches:
    edges = torch.cat([ring.roll(-1, 0) - ring for ring in rings])
    return Patches(torch.cat(rings), edges[:, None])


def _touches(ring: Tensor, other: Tensor) -> Tensor:
    """Whether side i of a ring passes through vertex j of another."""
    return _sides(ring).offsets(other).norm(dim=1) < _TOLERANCE


def _crosses(ring: Tensor, other: Tensor) -> Tensor:
    """Whether side i of a ring crosses side j of another."""

    def separates(a: Tensor, b: Tensor) -> Tensor:
        left = cross(_sides(a).edges, b - a[:, None])
        left = left * (left.abs() > 1e-14)
        return left * left.roll(-1, 1) < 0

    return separates(ring, other) & separates(other, ring).T


def _check_simple(name: str, ring: Tensor) -> None:
    count = len(ring)
    for i in (_sides(ring).measures < _TOLERANCE).nonzero()[:1, 0].tolist():
        raise ValueError(f"Vertices {i} and {(i + 1) % count} of {name} coincide.")
    own = torch.eye(count, dtype=torch.bool)
    for i, j in (_touches(ring, ring) & ~(own | own.roll(1, 1))).nonzero()[:1].tolist():
        raise ValueError(
            f"{name.capitalize()} is self-intersecting: vertex {j} lies on the side from vertex "
            f"{i} to vertex {(i + 1) % count}."
        )
    for i, j in _crosses(ring, ring).nonzero()[:1].tolist():
        raise ValueError(
            f"{name.capitalize()} is self-intersecting: the side from vertex {i} to "
            f"{(i + 1) % count} crosses the side from vertex {j} to {(j + 1) % count}. List the "
            "vertices in order around the boundary."
        )


def _check_holes(rings: dict[str, Tensor]) -> None:
    for (name, ring), (other_name, other) in itertools.permutations(rings.items(), 2):
        if _touches(ring, other).any() or _crosses(ring, other).any():
            raise ValueError(f"The boundaries of {name} and {other_name} touch or cross.")
    (_, outer), *holes = rings.items()
    for name, hole in holes:
        if not encloses(_sides(outer), hole[:1]):
            raise ValueError(f"{name.capitalize()} lies outside the polygon.")
        for other_name, other in holes:
            if other is not hole and encloses(_sides(other), hole[:1]):
                raise ValueError(f"{name.capitalize()} lies inside {other_name}.")
