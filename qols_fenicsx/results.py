"""What `Solution.certify` and `Solution.measure` return."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import ROUND_CEILING, Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.geometry.gap import Gap
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import total

_LAST_DECIMAL = Decimal("1e-6")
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

    def __repr__(self) -> str:
        return f"{self._interval} ({_remarks(self)})"

    def _repr_html_(self) -> str:
        rows = {"value": self._interval, "relative": rounded_up(self.relative)}
        return table("Quantity", rows | {"status": _remarks(self)})

    @property
    def _interval(self) -> str:
        return interval(self.value, self.error, self.shape_error)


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


def noise_of(found: Quantity) -> float:
    """What round-off can give to a goal whose exact value is zero."""
    return found._noise  # noqa: SLF001


def with_shape[R: (Certificate, Quantity)](found: R, change: ShapeDerivative) -> R:
    """A result with its measured shape error."""
    return replace(found, shape_error=change.error, _shape=change)


def rounded_up(bound: float) -> str:
    """A bound to one or two digits, and still a bound."""
    if not 0 < bound < math.inf:
        return f"{bound:g}"
    return _written(_exact(bound).quantize(_last_place(bound), ROUND_CEILING))


def interval(value: float, error: float, shape_error: float = 0.0) -> str:
    """The digits of a value that both errors allow, with a bar that covers their rounding too."""
    if not math.isfinite(value + error + shape_error):
        return f"{value:.2g} ± {rounded_up(error)}"
    if error + shape_error == 0:
        return f"{value:.15g} ± 0"
    place = _last_place(max(error + shape_error, 1e-16 * abs(value)))
    shown = _exact(value).quantize(place) + 0
    bar = (_exact(error) + abs(shown - Decimal(float(value)))).quantize(place, ROUND_CEILING)
    # A bar of a few decimals is easier to compare with its value than one with an exponent.
    is_plain = "e" not in _written(shown) and place >= _LAST_DECIMAL and bar < 1
    return f"{_written(shown)} ± {f'{bar:f}' if is_plain else _written(bar)}"


def _exact(number: float) -> Decimal:
    return Decimal(repr(float(number)))


def _last_place(error: float) -> Decimal:
    """The unit of an error's first digit; or of its second, if the first is 1 or 2."""
    first = _exact(error).adjusted()
    return Decimal(1).scaleb(first - (_exact(error).scaleb(-first) < 3))


def _written(number: Decimal) -> str:
    """A number with the digits that it has, and an exponent only if it is far from one."""
    exponent = int(number.as_tuple().exponent)
    is_near_one = -5 < number.adjusted() and exponent < (3 if number.adjusted() < 6 else 1)
    return "0" if not number else f"{number:f}" if is_near_one else f"{number:e}"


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
