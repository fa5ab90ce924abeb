"""The H¹ error against a known solution, by a quadrature that training never uses."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.patches import Patches
from ..geometry.shape import Geometry, Shape, shape_of
from ..geometry.singular_edges import singular_edges
from ..geometry.triangulation import delaunay
from ..networks.jets import by_autograd
from ..problems.data import evaluate
from ..quadrature.graded_rules import GradedRules
from ..quadrature.rules import Cells, Rule, gauss, sobol
from ..settings import check_positive

Function = Callable[[Tensor], Tensor]

# Shares of the squared error, and so twice those of the error: what the Gauss rules and the
# quasi-random ones aim for, and above what they warn.
_GAUSS_TOLERANCE, _SAMPLING_TOLERANCE, _WARNING_LEVEL = 1e-3, 2e-2, 4e-2
_ROUND_OFF = 1e-10  # of the solution's squared norm, below which single precision is noise
_NODES = (7, 5)  # per axis, of the Gauss rule and of the one that checks it
_LONGEST_SIDE = 0.2  # of a first cell, in reference coordinates
_MOST_NEW_CELLS, _MOST_ROUNDS = 4000, 20
_BATCHES = 8  # of a quasi-random rule, whose spread gives its error


class _Sample(NamedTuple):
    """A rule in the user's coordinates, with the jet of the exact solution at its points."""

    points: Tensor
    weights: Tensor
    exact: Tensor


class ErrorNorm:
    """The distance in H¹ to one exact solution. Its values on the first rules are computed once.

    In one and two dimensions, cells are halved where two Gauss rules disagree. In more, a
    quasi-random rule grows until its batches agree.
    """

    def __init__(self, shape: Shape, exact: Function, resolution: int = 1) -> None:
        self.shape, self.exact, self.resolution = shape, exact, resolution
        if shape.dim > 2:
            self.samples = [self._sample(_quasi_random_rule(shape, resolution))]
        else:
            self.patches, self.cells = _first_cells(shape, resolution)
            self.samples = self._gauss_samples(self.cells)
        first = self.samples[0]
        self.round_off = _ROUND_OFF * float(self._density(first.exact) @ first.weights)

    def __call__(self, u: Function) -> float:
        square, uncertainty = self._by_sampling(u) if self.shape.dim > 2 else self._by_gauss(u)
        if uncertainty > _WARNING_LEVEL * square + self.round_off:
            warnings.warn(
                "The H¹ error is uncertain by more than 2%: the quadrature does not resolve it. "
                "Use h1_error with a higher resolution.",
                RuntimeWarning,
                stacklevel=3,
            )
        return square**0.5

    def _by_gauss(self, u: Function) -> tuple[float, float]:
        """The squared error and its quadrature error."""

        def integrals(samples: list[_Sample]) -> Tensor:
            terms = zip((self._terms(u, sample) for sample in samples), _NODES, strict=True)
            return torch.stack([t.reshape(-1, n**self.shape.dim).sum(1) for t, n in terms])

        cells, values = self.cells, integrals(self.samples)
        most = len(cells.patch) + _MOST_NEW_CELLS * self.resolution**2
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            differences = (values[0] - values[1]).abs()
            square, uncertainty = float(values[0].sum()), float(differences.norm())
            is_coarse = uncertainty > _GAUSS_TOLERANCE * square + self.round_off
            marked = differences >= 0.2 * differences.max()
            if not (is_coarse and rounds_left) or len(marked) + 3 * marked.sum() > most:
                break
            children = cells.select(marked).split(2)
            cells = _joined(cells.select(~marked), children)
            values = torch.cat([values[:, ~marked], integrals(self._gauss_samples(children))], 1)
        return square, uncertainty

    def _by_sampling(self, u: Function) -> tuple[float, float]:
        """The squared error and its standard error, on up to 16 times the first rule's points."""
        for level in range(3):
            if level == len(self.samples):
                rule = _quasi_random_rule(self.shape, self.resolution * 2**level)
                self.samples.append(self._sample(rule))
            terms = self._terms(u, self.samples[level])
            batches = torch.stack([batch.sum() for batch in terms.tensor_split(_BATCHES)])
            square, uncertainty = float(batches.sum()), float(batches.std()) * _BATCHES**0.5
            if not uncertainty > _SAMPLING_TOLERANCE * square + self.round_off:
                break
        return square, uncertainty

    def _gauss_samples(self, cells: Cells) -> list[_Sample]:
        return [self._sample(gauss(self.patches, cells, nodes)) for nodes in _NODES]

    def _sample(self, rule: Rule) -> _Sample:
        shape = self.shape
        points, weights = shape.from_reference(rule.points), rule.weights * shape.length**shape.dim
        # In a small domain far from the origin, rounding moves the innermost points onto a corner.
        if shape.dim == 2:
            lost = rule.weights <= (1e-14 * shape.centre.abs().max() / shape.length) ** 2
            points[lost], weights[lost] = points[weights.argmax()].clone(), 0.0
        exact = _jet(self.exact, "exact", points)
        if not exact.isfinite().all():
            raise ValueError("exact, or its gradient, is not finite at some points of the domain.")
        return _Sample(points, weights, exact)

    def _terms(self, u: Function, sample: _Sample) -> Tensor:
        """What each point adds to the squared error."""
        jet = _jet(u, "u", sample.points)
        if jet.shape != sample.exact.shape:
            raise ValueError(
                f"u has {jet.shape[1]} components, but exact has {sample.exact.shape[1]}."
            )
        return self._density(jet - sample.exact) * sample.weights

    def _density(self, jet: Tensor) -> Tensor:
        squares = (jet**2).sum(1)
        return squares[0] / self.shape.length**2 + squares[1:].sum(0)


def _jet(function: Function, name: str, points: Tensor) -> Tensor:
    def checked(x: Tensor) -> Tensor:
        values = evaluate(function, name, x, (), (x.shape[1],)).movedim(-1, 0)
        if not values.requires_grad and (values != values[0]).any():
            raise ValueError(f"{name} must be written in torch operations, for its gradient.")
        return values

    with torch.no_grad():
        return torch.cat([by_autograd(checked, x, 1) for x in points.split(4096)], dim=2)


def _quasi_random_rule(shape: Shape, resolution: int) -> Rule:
    """A rule that is graded towards re-entrant edges, and whose every stretch covers the domain."""
    if len(edges := singular_edges(shape, torch.zeros(len(shape.faces)))):
        generator = torch.Generator().manual_seed(2**40)  # not a seed that a run would have
        return GradedRules(shape.cells, edges, 1e-6).draw(2**16 * resolution**2, generator)
    rule = sobol(shape.cells, 2**15 * resolution**2)
    order = torch.arange(len(rule.weights)).reshape(len(shape.cells), -1).T.flatten()
    return Rule(*(array[order] for array in rule))


def _first_cells(shape: Shape, resolution: int) -> tuple[Patches, Cells]:
    """Small cells, which in the plane are graded towards all vertices."""
    if shape.dim == 1:
        return shape.cells, Cells.whole(shape.cells).split(256 * resolution)

    # A vertex of the domain may lie in the middle of a box's side.
    triangles = shape.cells if shape.cells.triangles else delaunay(shape.faces)
    corners = torch.cat([triangles.origins[:, None], triangles.edges], 1).cumsum(1)
    # Two triangles at each corner of each cell, both collapsed there.
    middle = corners.mean(1, keepdim=True).expand_as(corners)
    fans = [torch.stack([corners, (corners + corners.roll(s, 1)) / 2, middle], 2) for s in (1, -1)]
    patches = Patches.from_triangles(torch.cat(fans).flatten(0, 1))
    radii = [0.0, *(0.25 * 0.3**k for k in range(15, 0, -1)), 0.15, 0.25, 0.5, 0.75, 1.0]
    breaks = torch.tensor(radii, dtype=torch.float64)
    low = torch.stack([breaks[:-1], 0 * breaks[1:]], 1).repeat(len(patches), 1)
    sides = torch.stack([breaks.diff(), 1 + 0 * breaks[1:]], 1).repeat(len(patches), 1)
    cells = Cells(torch.arange(len(patches)).repeat_interleave(len(radii) - 1), low, sides)

    radial, across = patches.edges.cumsum(1).norm(dim=2).amax(1), patches.edges[:, 1].norm(dim=1)
    while True:
        patch, low, sides = cells
        width = across[patch] * sides[:, 1] * (low + sides)[:, 0]
        is_long = torch.maximum(radial[patch] * sides[:, 0], width) > _LONGEST_SIDE
        if not is_long.any():
            return patches, cells.split(resolution)
        cells = _joined(cells.select(~is_long), cells.select(is_long).split(2))


def _joined(first: Cells, second: Cells) -> Cells:
    return Cells(*map(torch.cat, zip(first, second, strict=True)))


def h1_error(domain: Geometry, u: Function, exact: Function, *, resolution: int = 1) -> float:
    """The error `(‖∇e‖² + ‖e‖² / ℓ²)^½` of e = u - exact, not squared.

    ℓ is half the longest side of the domain's bounding box, so on the paper's L-shape this is the
    H¹ norm. The quadrature refines itself, and warns if its result stays uncertain by over 2%. It
    can miss a feature that lies between its first points.

    Args:
        domain: A `Polygon` or `Boxes`.
        u: The approximation, such as `result.u`.
        exact: The solution, in torch operations so that it can be differentiated.
        resolution: Doubling it takes about four times as many points.
    """
    check_positive(int, resolution=resolution)
    return ErrorNorm(shape_of(domain), exact, resolution)(u)
