"""The grading of a plane domain."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.outline import Outline
from .singularities import Grading

_GOLDEN = (math.sqrt(5) - 1) / 2


def _lattice(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A randomly shifted golden-ratio lattice: each point is uniform in the unit square."""
    shift = torch.rand(2, dtype=torch.float64, generator=generator)
    index = torch.arange(count, dtype=torch.float64)
    return (index + shift[0]) / count, (index * _GOLDEN + shift[1]) % 1


class CornerGrading(Grading):
    """The vertices at which the gradient of a harmonic function is in general unbounded.

    At an angle ω it grows like r^(λ-1), with λ = π/ω, or π/2ω where the kind of boundary condition
    changes. So these are the re-entrant corners, and the obtuse or straight changes of condition.
    To these come the vertices that the user has named.

    Attributes:
        cores: For each corner, the radius within which a negligible part of the energy lies.
    """

    def __init__(
        self, outline: Outline, dirichlet_sides: Tensor, named: Sequence[Sequence[float]] = ()
    ) -> None:
        self.outline, self.shape = outline, outline.shape
        sides = outline.sides
        dirichlet = torch.isin(torch.arange(len(sides)), dirichlet_sides)
        exponents = math.pi / outline.angles / (1 + (dirichlet != dirichlet[outline.previous]))
        for point in named:
            x = self.shape.to_reference(torch.tensor(point, dtype=torch.float64))
            distance, vertex = (outline.sides.origins - x).norm(dim=1).min(0)
            if distance > 1e-6:
                raise ValueError(
                    f"singular_vertices holds {tuple(point)}, which is not a vertex of the "
                    "polygon. Add it as one; a vertex may lie on a straight side."
                )
            exponents[vertex] = min(0.5, float(exponents[vertex]))
        index = (exponents < 0.99).nonzero()[:, 0]
        self.points, self.edges = sides.origins[index], sides.origins.new_empty(0, 2, 2)
        # With many corners a network is far less accurate, and deep grading would only cost.
        negligible = min(1e-10 * max(1, len(index) / 2) ** 4, 1e-4)
        self.cores = (negligible ** (0.5 / exponents[index])).clamp(min=3e-8)
        self.core = min(self.cores.tolist(), default=3e-8)
        # Within this radius, the polygon around a corner is a sector.
        distances = sides.offsets(self.points).norm(dim=1)
        distances[index, torch.arange(len(index))] = math.inf
        distances[outline.previous[index], torch.arange(len(index))] = math.inf
        self._sector_radii = distances.amin(0)
        self._start = torch.atan2(sides.edges[index, 0, 1], sides.edges[index, 0, 0])
        self._angle = outline.angles[index]
        inside = self._uniform(2000, torch.Generator().manual_seed(0))
        self.width = min(1.0, 2 * float(sides.offsets(inside).norm(dim=1).amin(0).max()))

    def refined(self) -> "CornerGrading":
        """The same corners, with much smaller cores."""
        other = copy.copy(self)
        other.cores, other.core = self.cores / 300, self.core / 300
        return other

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Points and weights of an unbiased rule: 70% uniform, 30% log-uniform in a radius."""
        each = math.ceil(0.3 * count / len(self.points)) if len(self.points) else 0
        uniform = max(count - each * len(self.points), count // 2)
        inner_radii = 30 * self.cores
        spans = torch.log1p(self._sector_radii / inner_radii)
        parts = [self._uniform(uniform, generator)]
        for k, corner in enumerate(self.points):
            s, t = _lattice(each, generator)
            r, theta = (
                inner_radii[k] * torch.expm1(s * spans[k]),
                self._start[k] + t * self._angle[k],
            )
            parts.append(corner + r[:, None] * torch.stack([theta.cos(), theta.sin()], 1))
        x = torch.cat(parts)
        r = (x[:, None] - self.points).norm(dim=2)
        radial = (r < self._sector_radii) / ((r + inner_radii) * spans * r * self._angle)
        return x, 1 / (uniform / self.shape.cells.measures.sum() + each * radial.sum(1))

    def _uniform(self, count: int, generator: torch.Generator) -> Tensor:
        cells = self.shape.cells
        s, t = _lattice(count, generator)
        shares = cells.measures / cells.measures.sum()
        ends = shares.cumsum(0)
        patch = torch.searchsorted(ends, s).clamp(max=len(cells) - 1)
        s = (1 - (ends[patch] - s) / shares[patch]).clamp(0, 1)
        return cells.map(patch, torch.stack([s.sqrt() if cells.triangles else s, t], 1))[0]
