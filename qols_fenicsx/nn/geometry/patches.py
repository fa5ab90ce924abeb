"""Rectangles and triangles in any dimension, and distances to them."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Patches:
    """Images of the unit cube [0, 1]ᵏ in d dimensions: rectangles, or triangles.

    A rectangle is `origin + Σ tᵢ edges[i]`, with orthogonal edges. A triangle is the collapsed
    square `origin + s (edges[0] + t edges[1])`.

    Attributes:
        origins: (count, d).
        edges: (count, k, d).
        triangles: Whether the patches are triangles.
    """

    origins: Tensor
    edges: Tensor
    triangles: bool = False

    @classmethod
    def from_triangles(cls, corners: Tensor) -> "Patches":
        """Triangles (count, 3, 2), each collapsed at its first corner."""
        return cls(corners[:, 0], corners.diff(dim=1), triangles=True)

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: Tensor) -> "Patches":
        return Patches(self.origins[index], self.edges[index], self.triangles)

    @property
    def measures(self) -> Tensor:
        """The k-dimensional measure of each patch."""
        if self.triangles:
            return 0.5 * cross(self.edges[:, 0], self.edges[:, 1]).abs()
        return self.edges.norm(dim=2).prod(dim=1)

    def map(self, index: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """The points and Jacobian determinants at parameters t (n, k) in patches index (n,)."""
        density = self.measures[index]
        if self.triangles:
            t, density = t.cumprod(dim=1), 2 * t[:, 0] * density
        points = self.origins[index]
        for axis in range(t.shape[1]):
            points = points + t[:, axis, None] * self.edges[:, axis][index]
        return points, density

    @property
    def bounds(self) -> Tensor:
        """The lowest and the highest corner of each rectangle's bounding box: (count, 2, d)."""
        steps = torch.stack([self.edges.clamp(max=0), self.edges.clamp(min=0)], 1)
        return self.origins[:, None] + steps.sum(2)

    def offsets(self, points: Tensor) -> Tensor:
        """The vectors from each rectangle's nearest point to (n, d) points: (count, d, n)."""
        offsets = points.T.contiguous() - self.origins[:, :, None]
        along = self.edges @ offsets / (self.edges**2).sum(2, keepdim=True)
        return offsets - self.edges.transpose(1, 2) @ along.clamp(0, 1)


def cross(a: Tensor, b: Tensor) -> Tensor:
    """The scalar cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def encloses(sides: Patches, points: Tensor) -> Tensor:
    """Whether closed chains of segments surround (n, 2) points, by the even-odd rule."""
    edges, offsets = sides.edges, points - sides.origins[:, None]
    spanned = (offsets[..., 1] > 0) != (offsets[..., 1] > edges[..., 1])
    return (spanned & (cross(edges, offsets) * edges[..., 1] > 0)).sum(0) % 2 == 1


def smooth_distance(faces: Patches, points: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's φ = (Σ aᵢ⁻²)^(-1/2), with aᵢ the distance to face i, and its gradient (d, n)."""
    offsets = faces.offsets(points)
    inverse = 1 / (offsets**2).sum(1).clamp(min=1e-60)
    phi = inverse.sum(0).rsqrt()
    return phi, phi**3 * (offsets * inverse[:, None] ** 2).sum(0)
