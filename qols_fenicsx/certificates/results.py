"""What `Solution.certify` and `Solution.measure` return."""

import html
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from dolfinx import fem

from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import total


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
    """

    error: float
    norm: float
    indicators: fem.Function
    reason: str | None = None
    resolved: bool = True
    _flux: Callable[[], fem.Function] | None = field(default=None)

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
        return f"energy error {sign} {error}, relative {relative} ({_status(self.reason)})"

    def _repr_html_(self) -> str:
        rows = {"energy error": rounded_up(self.error), "relative": rounded_up(self.relative)}
        return table("Certificate", rows | {"status": _status(self.reason)})


@dataclass(frozen=True, eq=False, repr=False)
class Quantity:
    """A goal's value, with an error bar.

    Attributes:
        value: The value.
        error: The exact one is within this distance: provably so, or else by an estimate.
        indicators: The local parts of `error`. Their squares add up to its square.
        reason: Why no theorem backs it; None if one does.
        resolved: Whether mesh and samples see the data well enough to trust even an estimate.
        shape_error: An estimate of what the mesh's distance from a smooth part adds to `error`,
            which is for the mesh's own shape.
    """

    value: float
    error: float
    indicators: fem.Function
    reason: str | None = None
    resolved: bool = True
    shape_error: float = 0.0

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
        return f"{interval(self.value, self.error)} ({self._remarks})"

    def _repr_html_(self) -> str:
        rows = {"value": interval(self.value, self.error), "relative": rounded_up(self.relative)}
        return table("Quantity", rows | {"status": self._remarks})

    @property
    def _remarks(self) -> str:
        if self.shape_error <= self.error / 10:
            return _status(self.reason)
        return f"{_status(self.reason)}; the mesh's shape may add {self.shape_error:.0e}"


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


def rounded_up(bound: float) -> str:
    """A bound to two digits, and still a bound."""
    if not 0 < bound < math.inf:
        return f"{bound:g}"
    text = f"{bound:.1e}"
    return text if float(text) >= bound else f"{float(text) + 10.0 ** (int(text[4:]) - 1):.1e}"


def interval(value: float, error: float) -> str:
    """The digits of a value that matter, with a bar that also covers their rounding."""
    digits = 17
    if 0 < error < math.inf and value:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    text = f"{value:#.{min(max(digits, 2), 17)}g}".rstrip(".") if value else "0"
    return f"{text} ± {rounded_up(error + abs(float(text) - value))}"


def table(title: str, rows: Mapping[str, object]) -> str:
    """Labelled values as HTML, in which their text stays text."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    lines = (cell("th", html.escape(k)) + cell("td", html.escape(str(v))) for k, v in rows.items())
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def _ratio(error: float, size: float) -> float:
    return error / size if size else math.inf if error else 0.0


def _status(reason: str | None) -> str:
    return "guaranteed" if reason is None else f"not guaranteed: {reason}"
