"""A small algebra of expressions in a network's jet, in which the losses are written.

Every residual of a linear PDE is affine in the jet at each point. Keeping it in that shape,
instead of as a graph of tensor operations, lets the C kernel and Gauss-Newton differentiate it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

Coefficient = Tensor | float


class Form:
    """The pointwise expression `constant + Σ coefficient * jet[channel, output]`."""

    def __init__(
        self, terms: dict[tuple[int, int], Coefficient] | None = None, constant: Coefficient = 0.0
    ) -> None:
        self.terms = terms or {}
        self.constant = constant

    def __add__(self, other: "Form | Coefficient") -> "Form":
        if not isinstance(other, Form):
            return Form(self.terms, self.constant + other)
        terms = dict(self.terms)
        for slot, coefficient in other.terms.items():
            terms[slot] = terms[slot] + coefficient if slot in terms else coefficient
        return Form(terms, self.constant + other.constant)

    def __sub__(self, other: "Form | Coefficient") -> "Form":
        return self + other * -1.0

    def __mul__(self, factor: Coefficient) -> "Form":
        if _is_zero(factor):
            return Form()
        constant = 0.0 if _is_zero(self.constant) else self.constant * factor
        return Form({slot: c * factor for slot, c in self.terms.items()}, constant)

    def __call__(self, jet: Tensor) -> Tensor:
        """The values at the points of the jet, in double precision."""
        values = jet.new_zeros(jet.shape[-1], dtype=torch.float64) + self.constant
        for slot, coefficient in self.terms.items():
            values = values + coefficient * jet[slot].double()
        return values


def _is_zero(coefficient: Coefficient) -> bool:
    return not isinstance(coefficient, Tensor) and coefficient == 0


def total(forms: Iterable[Form]) -> Form:
    """The sum of some forms."""
    return sum(forms, Form())


def dot(forms: Sequence[Form], vector: Iterable[Coefficient]) -> Form:
    """The inner product with a known vector field."""
    return total(form * entry for form, entry in zip(forms, vector, strict=True))


@dataclass(frozen=True)
class Field:
    """A scalar function with its gradient, as forms."""

    value: Form
    grad: list[Form]

    @classmethod
    def output(cls, index: int, dim: int) -> "Field":
        """One output of a network."""
        return cls(Form({(0, index): 1.0}), [Form({(1 + i, index): 1.0}) for i in range(dim)])

    def times(self, value: Tensor, grad: Tensor) -> "Field":
        """The product with a known function, given by its values (n,) and gradient (d, n)."""
        return Field(
            self.value * value,
            [own * value + self.value * other for own, other in zip(self.grad, grad, strict=True)],
        )


def second_derivative(index: int, dim: int) -> Form:
    """The last channel of an order 2 jet of one output: its Laplacian, or A : D²."""
    return Form({(1 + dim, index): 1.0})


def order(forms: Iterable[Form], dim: int) -> int:
    """The order of the jet that some forms need."""
    channel = max((channel for form in forms for channel, _ in form.terms), default=0)
    return 0 if channel == 0 else 1 if channel <= dim else 2


@dataclass
class Quadratic:
    """The sum over points and forms of `(a y / 2 + b) y`, where y is a form less its constant.

    Attributes:
        points: (n, d), in the network's precision and on its device.
        metric: The matrix field of `jets.evaluate`, if there is one.
    """

    points: Tensor
    forms: list[Form]
    a: list[Coefficient]
    b: list[Coefficient]
    metric: Tensor | None = None

    @cached_property
    def order(self) -> int:
        """The order of the jet that is needed."""
        return order(self.forms, self.points.shape[1])

    @cached_property
    def table(self) -> tuple[Tensor, ...]:
        """Term bounds of each form, slots and coefficients of the terms, a and b, as arrays."""
        bounds = torch.tensor([0] + [len(form.terms) for form in self.forms]).cumsum(0)
        slots = torch.tensor([slot for form in self.forms for slot in form.terms])
        coefficients = [c for form in self.forms for c in form.terms.values()]
        return bounds, slots, self._rows(coefficients), self._rows(self.a), self._rows(self.b)

    def _rows(self, rows: list[Coefficient]) -> Tensor:
        array = torch.empty(len(rows), len(self.points), dtype=self.points.dtype)
        for index, row in enumerate(rows):
            array[index] = row
        return array.to(self.points.device)

    def __call__(self, jet: Tensor) -> Tensor:
        """The value, differentiable in the jet."""
        bounds, slots, coefficients, a, b = self.table
        terms = coefficients * jet[slots[:, 0], slots[:, 1]]
        y = torch.stack([part.sum(0) for part in terms.split(bounds.diff().tolist())])
        return ((0.5 * a * y + b) * y).sum()


@dataclass
class Integrand:
    """What a loss integrates over one region: ½ Σ c y² + Σ y + Σ y v - ½ Σ v².

    Here y stands for forms in the trial network, and v for forms in the test network.

    Attributes:
        squares: The pairs (c, y) of the first sum.
        linear: The forms of the second sum.
        pairs: The pairs (y, v) of the third sum.
        norm: The forms of the last sum, which integrates to the squared test norm.
        metric: The matrix field that the trial jet's second derivative is taken with.
    """

    squares: list[tuple[Coefficient, Form]] = field(default_factory=list)
    linear: list[Form] = field(default_factory=list)
    pairs: list[tuple[Form, Form]] = field(default_factory=list)
    norm: list[Form] = field(default_factory=list)
    metric: Tensor | None = None

    @property
    def trial_forms(self) -> list[Form]:
        """All forms in the trial network."""
        return [y for _, y in self.squares] + self.linear + [y for y, _ in self.pairs]

    @property
    def test_forms(self) -> list[Form]:
        """All forms in the test network."""
        return self.norm + [v for _, v in self.pairs]

    def parts(self, trial: Tensor, test: Tensor) -> Tensor:
        """At each point: the terms in the trial jet alone, Σ y v, and Σ v². Shape (3, n)."""
        zero = trial.new_zeros(trial.shape[-1], dtype=torch.float64)
        own = sum((0.5 * c * y(trial) ** 2 for c, y in self.squares), zero)
        own = sum((y(trial) for y in self.linear), own)
        pairing = sum((y(trial) * v(test) for y, v in self.pairs), zero)
        return torch.stack([own, pairing, sum((v(test) ** 2 for v in self.norm), zero)])

    def __call__(self, trial: Tensor, test: Tensor) -> Tensor:
        """The values at the points of the two jets."""
        own, pairing, norm = self.parts(trial, test)
        return own + pairing - 0.5 * norm

    def in_trial(self, points: Tensor, weights: Tensor, test: Tensor) -> Quadratic:
        """The integral as a function of the trial network, up to a constant."""
        a: list[Coefficient] = [weights * c for c, _ in self.squares]
        b = [scale * y.constant for scale, (_, y) in zip(a, self.squares, strict=True)]
        b += [weights] * len(self.linear) + [weights * v(test) for _, v in self.pairs]
        metric = None if self.metric is None else self.metric.to(points)
        return Quadratic(points, self.trial_forms, a + [0.0] * (len(b) - len(a)), b, metric)

    def in_test(self, points: Tensor, weights: Tensor, trial: Tensor) -> Quadratic:
        """Minus the integral as a function of the test network, up to a constant."""
        a: list[Coefficient] = [*[weights] * len(self.norm), *[0.0] * len(self.pairs)]
        b: list[Coefficient] = [0.0] * len(self.norm)
        b += [-weights * y(trial) for y, _ in self.pairs]
        return Quadratic(points, self.test_forms, a, b)
