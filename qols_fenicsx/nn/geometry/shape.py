"""What training needs to know of a domain, and the thin object that users hold."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .patches import Patches, encloses

_CHUNK = 4096  # points that are compared with all faces at once


@dataclass(frozen=True)
class Shape:
    """A domain in the reference coordinates `(x - centre) / length`.

    The reference domain is centred on the origin, and its bounding box has longest side 2.

    Attributes:
        cells: They tile the domain.
        faces: They tile its boundary.
        normals: The outward normal of each face.
    """

    centre: Tensor
    length: float
    cells: Patches
    faces: Patches
    normals: Tensor

    @property
    def dim(self) -> int:
        """The dimension."""
        return len(self.centre)

    def contains(self, points: Tensor) -> Tensor:
        """Whether each of (n, d) points is in the reference domain."""
        if self.cells.triangles:
            return encloses(self.faces, points)
        low, high = self.cells.bounds[:, :, None].unbind(1)
        return ((low <= points) & (points <= high)).all(2).any(0)

    def excludes(self, points: Tensor, tolerance: float) -> Tensor:
        """Whether each of (n, d) points is farther than this from the reference domain."""
        outside = ~torch.cat([self.contains(chunk) for chunk in points.split(_CHUNK)])
        if outside.any():
            chunks = points[outside].split(_CHUNK)
            distances = [self.faces.offsets(chunk).norm(dim=1).amin(0) for chunk in chunks]
            outside[outside.clone()] = torch.cat(distances) > tolerance
        return outside

    def to_reference(self, points: Tensor) -> Tensor:
        """Points of the user, in reference coordinates."""
        return (points - self.centre) / self.length

    def from_reference(self, points: Tensor) -> Tensor:
        """Points of the reference domain, in the user's coordinates."""
        return self.centre + self.length * points


class Geometry:
    """A `Polygon` or `Boxes`.

    Attributes:
        dim: The dimension.
    """

    def __init__(self, shape: Shape) -> None:
        self.dim, self._shape = shape.dim, shape


def shape_of(domain: Geometry) -> Shape:
    """The inside of a user's domain."""
    if not isinstance(domain, Geometry):
        raise TypeError(f"domain must be an nn.Polygon or nn.Boxes, not {type(domain).__name__}.")
    return domain._shape  # noqa: SLF001


def frame(points: Tensor) -> tuple[Tensor, float]:
    """The centre of the bounding box of (n, d) points, and half its longest side."""
    low, high = points.aminmax(dim=0)
    return (low + high) / 2, float((high - low).max()) / 2


def coordinates(values: object, name: str) -> Tensor:
    """Convert a user's nested sequence, array or tensor of coordinates."""
    if isinstance(values, Tensor):
        values = values.tolist()
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return torch.from_numpy(array)
