"""What all losses share."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.patches import smooth_distance
from ..networks.forms import Field, Form, Integrand, dot, second_derivative, total
from ..networks.kinks import Kinks
from ..problems.rescaled import Rescaled
from ..quadrature.rules import Rule


class Strong(NamedTuple):
    """The residuals of a loss at points in the domain, with the test functions moved off.

    Attributes:
        plain: The forms that are measured in L2.
        dual: Those that are measured in H⁻¹.
        metric: The matrix field that the second derivative is taken with.
    """

    plain: list[Form]
    dual: list[Form]
    metric: Tensor | None = None


class Loss(ABC):
    """A sum of integrals over the regions of a problem.

    Attributes:
        fields: For each field of the trial network, in order, its number of outputs and the
            factor that takes it to the user's units.
        test_outputs: The number of outputs of the test network; zero if there is none.
        weak: Whether the residual of the equation is tested in H¹, and not measured in L2.
        has_v1: Whether anything is tested in H¹.
        has_v2: Whether the Dirichlet residual is tested in H(div).
        penalty: The weight α of boundary residuals that are not tested.
        equation_unit: The factor that takes the residual of the equation to the user's units.
        kinks: Its `inputs` at some points are where the trial network's jet is to be taken.
    """

    problem: Rescaled
    fields: dict[str, tuple[int, float]]
    test_outputs: int
    weak: bool
    has_v1: bool
    has_v2: bool
    penalty: float
    equation_unit: float
    kinks = Kinks()

    @abstractmethod
    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior", "dirichlet" or "neumann"."""

    @abstractmethod
    def strong(self, x: Tensor) -> Strong:
        """The residuals at (n, d) points of the domain."""

    @abstractmethod
    def mismatch(self, region: str, rule: Rule) -> list[Form]:
        """The residuals of the "dirichlet" or the "neumann" condition, at the points of a rule."""

    @abstractmethod
    def smoothness_defect(self, network: torch.nn.Module) -> str | None:
        """Why `strong` would be wrong for these data and this network, or None if it is right."""

    @property
    def trial_inputs(self) -> int:
        """The number of inputs of the trial network."""
        return self.problem.shape.dim + 2 * len(self.kinks.levels)

    @property
    def trial_outputs(self) -> int:
        """The number of outputs of the trial network."""
        extra = self.kinks.extra_outputs(self.problem.shape.dim) if "flux" in self.fields else 0
        return sum(count for count, _ in self.fields.values()) + extra

    def _h1_test(self, output: int, x: Tensor) -> Field:
        """An output times φ, which makes it vanish on the Dirichlet boundary."""
        v = Field.output(output, x.shape[1])
        dirichlet = self.problem.boundaries["dirichlet"]
        return v.times(*smooth_distance(dirichlet.faces, x)) if dirichlet else v

    def _hdiv_test(self, first: int, x: Tensor, potential: bool) -> tuple[list[Form], Form]:
        """A field and its divergence. A factor φ makes it vanish on the Neumann boundary."""
        dim = x.shape[1]
        if potential:
            field, div = Field.output(first, dim).grad, second_derivative(first, dim)
        else:
            parts = [Field.output(first + i, dim) for i in range(dim)]
            field, div = [p.value for p in parts], total(p.grad[i] for i, p in enumerate(parts))
        if neumann := self.problem.boundaries.get("neumann"):
            phi, grad = smooth_distance(neumann.faces, x)
            return [v * phi for v in field], div * phi + dot(field, grad)
        return field, div

    def _normal(self, region: str, rule: Rule) -> Tensor:
        return self.problem.boundaries[region].normals[rule.patch].T
