"""The H¹ error against a known solution, by a quadrature that training never uses."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry.patches import Patches
from ..geometry.ridges import ridges
from ..geometry.shape import Geometry, Shape, shape_of
from ..geometry.triangulation import delaunay
from ..networks.jets import by_autograd
from ..problems.data import evaluate
from ..quadrature.graded import GradedRules
from ..quadrature.rules import Cells, Rule, gauss, sobol
from ..settings import check_positive

Function = Callable[[Tensor], Tensor]


def reference_rule(shape: Shape, resolution: int = 1) -> Rule:
    """A fine rule, graded towards all vertices in the plane, and to re-entrant edges beyond it."""
    cells = shape.cells
    if shape.dim > 2:
        edges = ridges(shape, torch.zeros(len(shape.faces)))
        if not len(edges):
            return sobol(cells, 2**15 * resolution**2)
        generator = torch.Generator().manual_seed(2**40)  # not a seed that a run would have
        return GradedRules(cells, edges, 1e-6).draw(2**16 * resolution**2, generator)
    if shape.dim == 1:
        return gauss(cells, Cells.whole(cells).split(256 * resolution), 5)

    # A vertex of the domain may lie in the middle of a box's side.
    cells = cells if cells.triangles else delaunay(shape.faces)
    corners = torch.cat([cells.origins[:, None], cells.edges], 1).cumsum(1)
    # Two triangles at each corner of each cell, both collapsed there.
    middle = corners.mean(1, keepdim=True).expand_as(corners)
    fans = [torch.stack([corners, (corners + corners.roll(s, 1)) / 2, middle], 2) for s in (1, -1)]
    patches = Patches.from_triangles(torch.cat(fans).flatten(0, 1))
    radii = [0.0, *(0.25 * 0.3**k for k in range(15, 0, -1)), 0.15, 0.25, 0.5, 0.75, 1.0]
    breaks = torch.tensor(radii, dtype=torch.float64)
    low = torch.stack([breaks[:-1], 0 * breaks[1:]], 1).repeat(len(patches), 1)
    sides = torch.stack([breaks.diff(), 1 + 0 * breaks[1:]], 1).repeat(len(patches), 1)
    rings = Cells(torch.arange(len(patches)).repeat_interleave(len(radii) - 1), low, sides)
    return gauss(patches, rings.split(resolution), 7)


class ErrorNorm:
    """The distance in H¹ to one exact solution, whose values are computed once."""

    def __init__(self, shape: Shape, exact: Function, resolution: int = 1) -> None:
        rule = reference_rule(shape, resolution)
        points = shape.from_reference(rule.points)
        # In a small domain far from the origin, rounding moves the innermost points onto a corner.
        kept = rule.weights > (1e-14 * shape.centre.abs().max() / shape.length) ** 2
        kept |= shape.dim != 2
        self.points, self.weights = points[kept], rule.weights[kept] * shape.length**shape.dim
        self.length = shape.length
        self.exact = self._jet(exact, "exact")
        if not self.exact.isfinite().all():
            raise ValueError("exact, or its gradient, is not finite at some points of the domain.")

    def _jet(self, function: Function, name: str) -> Tensor:
        def checked(x: Tensor) -> Tensor:
            values = evaluate(function, name, x, (), (x.shape[1],)).movedim(-1, 0)
            if not values.requires_grad and (values != values[0]).any():
                raise ValueError(f"{name} must be written in torch operations, for its gradient.")
            return values

        with torch.no_grad():
            return torch.cat([by_autograd(checked, x, 1) for x in self.points.split(4096)], dim=2)

    def __call__(self, u: Function) -> float:
        jet = self._jet(u, "u")
        if jet.shape != self.exact.shape:
            raise ValueError(
                f"u has {jet.shape[1]} components, but exact has {self.exact.shape[1]}."
            )
        squares = ((jet - self.exact) ** 2).sum(1) @ self.weights
        return float(squares[0] / self.length**2 + squares[1:].sum()) ** 0.5


def h1_error(domain: Geometry, u: Function, exact: Function, *, resolution: int = 1) -> float:
    """The error `(‖∇e‖² + ‖e‖² / ℓ²)^½` of e = u - exact, not squared.

    ℓ is half the longest side of the domain's bounding box, so on the paper's L-shape this is the
    H¹ norm.

    Args:
        domain: A `Polygon` or `Boxes`.
        u: The approximation, such as `result.u`.
        exact: The solution, in torch operations so that it can be differentiated.
        resolution: Doubling it takes about four times as many points.
    """
    check_positive(int, resolution=resolution)
    return ErrorNorm(shape_of(domain), exact, resolution)(u)
