"""What `modes` returns."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from qols_fenicsx.engine.record import Level
from qols_fenicsx.goals import Goal
from qols_fenicsx.io import vtu
from qols_fenicsx.results import Quantity, blended, table
from qols_fenicsx.solution import Solution

_NO_SIZE = "A mode's shape has no size of its own, and no error bar. Its frequency has one."


class Shape(Solution):
    """The fields of a mode."""

    def certify(self) -> NoReturn:
        """Raise, since only the frequency has a bar."""
        raise ValueError(_NO_SIZE)

    def measure(self, goal: Goal) -> NoReturn:
        """Raise, likewise."""
        raise ValueError(_NO_SIZE)


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """The lowest modes of a problem, in rising order.

    Attributes:
        eigenvalues: The λ at which the stiffness less λ times the mass is singular.
        shapes: A `Solution` for each, to evaluate, plot, write or save. Their u are orthonormal
            in the mass. Where frequencies agree, they are any such basis.
        history: One record for each level, with the lowest frequency as its value.
    """

    eigenvalues: list[Quantity]
    shapes: list[Solution]
    history: list[Level]

    @property
    def frequencies(self) -> list[Quantity]:
        """The roots of the eigenvalues over 2π, in cycles per unit of time."""
        return [frequency(eigenvalue) for eigenvalue in self.eigenvalues]

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {found!r}" for name, found in self._rows().items())

    def _repr_html_(self) -> str:
        return table("Modes", self._rows())

    def _rows(self) -> dict[str, Quantity]:
        return {f"frequency {i}": found for i, found in enumerate(self.frequencies)}

    def plot(self, index: int = 0, path: str | PathLike | None = None) -> Any:
        """Draw a shape with its frequency, on screen or to a PNG file. A solid is deformed."""
        title = f"mode {index}, frequency {self.frequencies[index].value:.5g}"
        return self.shapes[index].plot("u", path, title=title)

    def write(self, path: str | PathLike) -> Path:
        """Write each u for ParaView, as "mode_0" and so on, and the history as CSV.

        Returns:
            The file to open.
        """
        fields = {f"mode_{i}": shape.u for i, shape in enumerate(self.shapes)}
        indicators = blended(1.0, *(shape.indicators for shape in self.shapes))
        return vtu.write(path, fields, indicators, self.history)


def frequency(eigenvalue: Quantity) -> Quantity:
    """The frequency that belongs to an eigenvalue, with a bar that covers both ends of its own."""
    value, error, shape = eigenvalue.value, eigenvalue.error, eigenvalue.shape_error
    root, low, lowest = np.sqrt(np.maximum(value - np.cumsum([0, error, shape]), 0)) / (2 * np.pi)
    bar = max(root - low, np.sqrt(value + error) / (2 * np.pi) - root)
    return Quantity(
        float(root), float(bar), None, eigenvalue.reason, eigenvalue.resolved, float(low - lowest)
    )
