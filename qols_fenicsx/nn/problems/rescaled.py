"""What all problems share: training sees them on the reference domain, with data of size one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry.materials import Level
from ..geometry.patches import Patches
from ..geometry.shape import Geometry, Shape
from ..quadrature.level_sets import Anchors, enriched, squeezed
from ..quadrature.rules import Rule, monte_carlo
from .data import Boundary, Datum, evaluate


class Rescaled:
    """A problem for `(u - offset) / amplitude`, in reference coordinates.

    Attributes:
        boundaries: The "dirichlet" boundary, and the "neumann" one if the equation can have one.
        levels: The level set functions of the interfaces.
        anchors: Those of each interface.
    """

    boundaries: dict[str, Boundary]
    amplitude: float = 1.0
    offset: float = 0.0
    levels: Sequence[Level] = ()
    anchors: Sequence[Anchors] = ()

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        self._samples: list[Tensor] = []

    @property
    def regions(self) -> dict[str, Patches]:
        faces = {name: part.faces for name, part in self.boundaries.items() if part}
        return {"interior": self.shape.cells, **faces}

    @property
    def fingerprint(self) -> list[Tensor]:
        """Numbers by which a checkpoint knows this problem from another."""
        shape = self.shape
        geometry = [shape.centre, torch.tensor(shape.length), shape.faces.origins]
        parts = [*geometry, self.boundaries["dirichlet"].index, *self._samples]
        return [part.double().flatten() for part in parts]

    def flux_size(self, x: Tensor) -> Tensor | float:
        """What a source or a flux is divided by, to become the gradient that it causes."""
        return 1.0

    def across_interfaces(self, rule: Rule, generator: torch.Generator) -> Rule:
        """A random rule in the domain, with more points about the interfaces if there are any."""
        return enriched(self.shape, self.anchors, rule, generator) if self.anchors else rule

    def towards_interfaces(self, x: Tensor, weights: Tensor, generator: torch.Generator) -> Rule:
        """The same, and graded towards them: for residuals that vanish with the error."""
        rule = self.across_interfaces(Rule(x, weights, torch.empty(0)), generator)
        for level, anchors in zip(self.levels, self.anchors, strict=True):
            rule = squeezed(self.shape, level, anchors, rule)
        return rule

    def _check_rule(self, region: str) -> Rule:
        """The fixed points at which the data are checked and sized."""
        return monte_carlo(self.regions[region], 1000, torch.Generator().manual_seed(0))

    def _checked(self, name: str, values: Tensor) -> Tensor:
        """Check sampled data, and keep a few values for the fingerprint."""
        if not values.isfinite().all():
            raise ValueError(
                f"{name} is not finite (NaN or infinite) at some points of the domain."
            )
        self._samples.append(values[..., ::10].clone())
        return values

    def _evaluate(self, datum: Datum, name: str, x: Tensor, *shapes: tuple[int, ...]) -> Tensor:
        return evaluate(datum, name, self.shape.from_reference(x), *shapes)


class BaseProblem:
    """A `Problem` or a `StokesProblem`.

    Attributes:
        domain: The `Polygon` or `Boxes`.
    """

    def __init__(self, domain: Geometry, rescaled: Rescaled) -> None:
        self.domain, self._rescaled = domain, rescaled


def rescaled_of(problem: BaseProblem) -> Rescaled:
    """The inside of a user's problem."""
    if not isinstance(problem, BaseProblem):
        raise TypeError(
            f"problem must be an nn.Problem or nn.StokesProblem, not {type(problem).__name__}."
        )
    return problem._rescaled  # noqa: SLF001


def power_of_two(*sizes: Tensor | float) -> float:
    """The power of two nearest to the largest size, so that data of size 1 stay as they are."""
    largest = max(map(float, sizes))
    return 2.0 ** round(math.log2(largest)) if largest > 0 else 1.0
