"""What `Solution.certify` and `Solution.measure` return."""

import html
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.intervals import Operation, formatted, interval, propagated, rounded_up
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import total

# How a reason ends if the bar does not cover every error.
LEFT_OUT = "is left out"
# A shape derivative is within about a fifth of the true change, and so is each of its local parts.
_MARGIN, _SCATTER = 1.35, 0.2


class ShapeDerivative(NamedTuple):
    """A change in a result, as the part of each vertex of `gap.vertices`, the same on all ranks."""

    gap: Gap
    parts: np.ndarray

    @property
    def error(self) -> float:
        """An estimate of the true change that is meant to cover it."""
        return float(_MARGIN * abs(self.parts.sum()) + _SCATTER * np.linalg.norm(self.parts))

    def scaled(self, factor: float) -> "ShapeDerivative":
        """A multiple of the change."""
        return self._replace(parts=factor * self.parts)


class Rivals(NamedTuple):
    """What keeps the bar of a maximum or a minimum wide.

    Attributes:
        errors: The field's error on each owned cell in which the extreme may lie.
        best: The bar at the best place alone.
        is_derivative: Whether the field is one of the gradient of u.
    """

    errors: np.ndarray
    best: float
    is_derivative: bool


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """How far u is from the exact solution, in the energy norm.

    For an elliptic problem, that is the root of ∫ A∇e·∇e + |c| e² + ∮ |α| e².

    Attributes:
        error: The bound, or else an estimate. It is infinite if the Dirichlet data jump.
        norm: The energy norm of u.
        indicators: The local parts of a finite `error`. Their squares add up to its square.
        reason: Why no theorem backs it; None if one does.
        resolved: Whether mesh and samples see the data well enough to trust even an estimate.
        shape_error: An estimate of what the mesh's distance from the true part changes in `norm`.
            `error` is for the mesh's own shape.
    """

    error: float
    norm: float
    indicators: fem.Function
    reason: str | None = None
    resolved: bool = True
    _flux: Callable[[], fem.Function] | None = field(default=None)
    shape_error: float = 0.0
    _shape: ShapeDerivative | None = None

    @property
    def guaranteed(self) -> bool:
        """Whether `error` is a proven upper bound."""
        return self.reason is None

    @property
    def relative(self) -> float:
        """`error` over `norm`."""
        return _ratio(self.error, self.norm)

    @cached_property
    def flux(self) -> fem.Function | None:
        """A flux that balances the sources in every cell, if the problem is elliptic.

        It is computed at its first use, which all ranks must make together.
        """
        return self._flux and self._flux()

    def __repr__(self) -> str:
        sign = "≤" if self.guaranteed else "≈"
        error, relative = (rounded_up(x) for x in (self.error, self.relative))
        return f"energy error {sign} {error}, relative {relative} ({_remarks(self)})"

    def _repr_html_(self) -> str:
        rows = {"energy error": rounded_up(self.error), "relative": rounded_up(self.relative)}
        return table("Certificate", rows | {"status": _remarks(self)})


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A goal's value, with an error bar.

    Sums, differences, products, quotients and powers follow interval arithmetic. They are
    guaranteed if all their parts are, and have no indicators. `f"{q:.2f}"` writes the value with a
    bar that covers the shape error and the rounding too.

    Attributes:
        value: The value.
        error: The exact one is within this distance: provably so, or else by an estimate.
        indicators: The local parts of `error`. Their squares add up to its square.
        reason: Why no theorem backs it; None if one does.
        resolved: Whether mesh and samples see the data well enough to trust even an estimate.
        shape_error: An estimate of what the mesh's distance from the true part adds to `error`,
            which is for the mesh's own shape. It is measured, for a part from a CAD file.
        where: The place of a point goal, a maximum or a minimum; None for other goals.
    """

    value: float
    error: float
    indicators: fem.Function
    reason: str | None = None
    resolved: bool = True
    shape_error: float = 0.0
    _shape: ShapeDerivative | None = None
    where: tuple[float, ...] | None = None
    _cell_size: float = 0.0
    _noise: float = 0.0
    _rivals: Rivals | None = None

    @property
    def guaranteed(self) -> bool:
        """Whether `error` is a proven upper bound."""
        return self.reason is None

    @property
    def relative(self) -> float:
        """`error` over the size of `value`."""
        return _ratio(self.error, abs(self.value))

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        if not specification:
            return repr(self)
        text = formatted(self.value, self.error + self.shape_error, specification)
        is_whole = self.resolved and LEFT_OUT not in (self.reason or "")
        return text if is_whole else f"{text} ({self.reason})"

    def __add__(self, other: "Quantity | float") -> "Quantity":
        return _combined(operator.add, self, other)

    def __sub__(self, other: "Quantity | float") -> "Quantity":
        return _combined(operator.sub, self, other)

    def __rsub__(self, other: float) -> "Quantity":
        return _combined(operator.sub, other, self)

    def __mul__(self, other: "Quantity | float") -> "Quantity":
        return _combined(operator.mul, self, other)

    def __truediv__(self, other: "Quantity | float") -> "Quantity":
        return _combined(operator.truediv, self, other)

    def __rtruediv__(self, other: float) -> "Quantity":
        return _combined(operator.truediv, other, self)

    def __pow__(self, power: float) -> "Quantity":
        if self.value < 0 and not float(power).is_integer():
            raise ValueError(f"A negative quantity has no power {power}.")
        return _combined(operator.pow, self, power) if isinstance(power, Real) else NotImplemented

    def __neg__(self) -> "Quantity":
        return replace(self, value=-self.value)

    def __abs__(self) -> "Quantity":
        return replace(self, value=abs(self.value))

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return f"{self._interval} ({_remarks(self)})"

    def _repr_html_(self) -> str:
        rows = {"value": self._interval, "relative": rounded_up(self.relative)}
        return table("Quantity", rows | {"status": _remarks(self)})

    @property
    def _interval(self) -> str:
        return interval(self.value, self.error, self.shape_error)


def _combined(operation: Operation, first: Any, second: Any) -> Quantity:
    """The result of an operation on two quantities or numbers. It does not communicate."""
    if not all(isinstance(operand, (Quantity, Real)) for operand in (first, second)):
        return NotImplemented
    a, b = (q if isinstance(q, Quantity) else Quantity(float(q), 0, None) for q in (first, second))
    error = propagated(operation, (a.value, b.value), (a.error, b.error))
    wide = a.error + a.shape_error, b.error + b.shape_error
    shape = propagated(operation, (a.value, b.value), wide) - error if error < math.inf else 0.0
    reason = "; ".join(dict.fromkeys(filter(None, [a.reason, b.reason]))) or None
    value = operation(a.value, b.value)
    return Quantity(value, error, None, reason, a.resolved and b.resolved, shape)


def shares(labelled: LabelledMesh, error: float, squares: np.ndarray) -> fem.Function:
    """Indicators whose squares are in these proportions, and add up to that of the error."""
    indicators = labelled.cellwise(error * np.sqrt(squares / (total(labelled.comm, squares) or 1)))
    indicators.name = "indicators"
    return indicators


def blended(error: float, *parts: fem.Function) -> fem.Function:
    """The same, with equal weight on each of these indicators."""
    space, indicators = parts[0].function_space, parts[0].copy()
    squares = [part.x.array**2 for part in parts]
    sums = [total(space.mesh.comm, s[: space.dofmap.index_map.size_local]) for s in squares]
    mixed = [s / whole for s, whole in zip(squares, sums, strict=True) if whole > 0]
    indicators.x.array[:] = error * np.sqrt(np.mean(mixed, axis=0)) if mixed else 0
    return indicators


def shape_of(found: Certificate | Quantity) -> ShapeDerivative | None:
    """Where a result's `shape_error` comes from, if it was measured against a CAD model."""
    return found._shape  # noqa: SLF001


def cell_size_of(found: Quantity) -> float:
    """The diameter of the cell in which a maximum or a minimum lies."""
    return found._cell_size  # noqa: SLF001


def rivals_of(found: Quantity) -> Rivals | None:
    """The places in which a maximum or a minimum may lie."""
    return found._rivals  # noqa: SLF001


def noise_of(found: Quantity) -> float:
    """What round-off can give to a goal whose exact value is zero."""
    return found._noise  # noqa: SLF001


def with_shape[R: (Certificate, Quantity)](found: R, change: ShapeDerivative) -> R:
    """A result with its measured shape error."""
    return replace(found, shape_error=change.error, _shape=change)


def table(title: str, rows: Mapping[str, object]) -> str:
    """Labelled values as HTML, in which their text stays text."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (cell("th", html.escape(k)) + cell("td", html.escape(str(v))) for k, v in rows.items())
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def _ratio(error: float, size: float) -> float:
    return error / size if size else math.inf if error else 0.0


def _remarks(found: Certificate | Quantity) -> str:
    status = "guaranteed" if found.reason is None else f"not guaranteed: {found.reason}"
    if found.shape_error <= found.error / 10:
        return status
    return f"{status}; the mesh's shape may add {rounded_up(found.shape_error)}"
