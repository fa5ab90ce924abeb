"""The sets near which a solution may be singular, and random points graded towards them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.shape import Shape
from ..geometry.singular_edges import box_distances, edge_junctions, singular_edges
from .graded_rules import GradedRules


class Grading(ABC):
    """Where a domain needs more points.

    Attributes:
        points: The singular points, (count, d).
        edges: The singular sets that are larger, as flat boxes (count, 2, d).
        width: Roughly the thickness of the domain, but at most 1.
        core: The distance from the singular sets within which a negligible part of the energy is.
    """

    shape: Shape
    points: Tensor
    edges: Tensor
    width: float
    core: float

    @abstractmethod
    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The points and weights of a new, unbiased rule in the domain."""

    @abstractmethod
    def refined(self) -> "Grading":
        """The same grading, to a much smaller core."""

    @property
    def singular(self) -> Tensor:
        """The points and the edges together, as flat boxes."""
        return torch.cat([self.points[:, None].expand(-1, 2, -1), self.edges])

    def scale(self, x: Tensor) -> Tensor:
        """The local length: the distance to the nearest singular set, but at most the width."""
        distances = box_distances(self.singular, x[:, None].expand(-1, 2, -1))
        return torch.cat([distances, x.new_full((1, len(x)), self.width)]).amin(0)


class EdgeGrading(Grading):
    """The grading of a union of boxes that is not plane.

    Args:
        shape: The domain.
        dirichlet_faces: The numbers of the faces that have Dirichlet data.
        named: More singular points, in the user's coordinates.
        core: See `Grading`.
    """

    def __init__(
        self,
        shape: Shape,
        dirichlet_faces: Tensor,
        named: Sequence[Sequence[float]] = (),
        core: float = 1e-4,
    ) -> None:
        self.shape, self.core = shape, core
        edges = singular_edges(shape, torch.isin(torch.arange(len(shape.faces)), dirichlet_faces))
        found = torch.cat([edges, edge_junctions(edges)])
        is_point = (found[:, 0] == found[:, 1]).all(1)
        self.points, self.edges = found[is_point, 0], found[~is_point]
        for point in named:
            x = shape.to_reference(torch.tensor([list(point)], dtype=torch.float64))
            if shape.faces.offsets(x).norm(dim=1).min() > 1e-6:
                raise ValueError(
                    f"singular_vertices holds {tuple(point)}, which is not on the boundary."
                )
            if not ((self.points - x).norm(dim=1) < 1e-6).any():
                self.points = torch.cat([self.points, x])
        self.width = min(1.0, 3 * float(shape.cells.measures.sum() / shape.faces.measures.sum()))
        self.rules = GradedRules(shape.cells, self.singular, core)

    def sample(self, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """The points and weights of a new, unbiased rule in the domain."""
        return self.rules.draw(count, generator)[:2]

    def refined(self) -> "EdgeGrading":
        """The same grading, to a much smaller core."""
        other = copy.copy(self)
        other.core = self.core / 100
        other.rules = GradedRules(self.shape.cells, self.singular, other.core)
        return other
