"""What all losses share."""

from abc import ABC, abstractmethod

from torch import Tensor

from ..geometry.patches import smooth_distance
from ..networks.forms import Field, Form, Integrand, dot, second_derivative, total
from ..problems.rescaled import Rescaled
from ..quadrature.rules import Rule


class Loss(ABC):
    """A sum of integrals over the regions of a problem.

    Attributes:
        fields: For each field of the trial network, in order, its number of outputs and the
            factor that takes it to the user's units.
        test_outputs: The number of outputs of the test network; zero if there is none.
    """

    problem: Rescaled
    fields: dict[str, tuple[int, float]]
    test_outputs: int

    @abstractmethod
    def integrand(self, region: str, rule: Rule) -> Integrand:
        """The integrand at the points of a rule on "interior", "dirichlet" or "neumann"."""

    @property
    def trial_outputs(self) -> int:
        """The number of outputs of the trial network."""
        return sum(count for count, _ in self.fields.values())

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
