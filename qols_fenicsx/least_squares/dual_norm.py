"""What the saddle point needs of a residual in a dual norm, whatever its test space."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.compilation import compile_form, per_cell
from qols_fenicsx.la.saddle_point import Extension
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.spaces.blocks import Block, Space

# This rank's part of a vector, by the name of the row.
type Rows = Mapping[str, np.ndarray]


class DualNorm(ABC):
    """A residual with its test space.

    Attributes:
        mesh: The mesh of the test space.
        blocks: Its parts, by the name of their row. The squares of their dual norms add up.
        extensions: The fields that some rows' norms are minimised over.
    """

    def __init__(self, mesh: LabelledMesh):
        self.mesh = mesh
        self.blocks: dict[str, Space] = {}
        self.extensions: dict[str, Extension] = {}

    @abstractmethod
    def coupling(self, unknown: str) -> Mapping[str, PETSc.Mat | None]:
        """The blocks of B for the unknown of this name, by row."""

    @abstractmethod
    def loads(self, residual: Any, unknowns: list) -> Callable[[], Rows]:
        """The function that gives minus a residual like this one, at its unknowns' values."""

    @abstractmethod
    def indicators(self, lifts: Rows, loads: Rows) -> np.ndarray:
        """The local parts of the squared dual norm, for the owned trial cells."""

    @abstractmethod
    def lift(self, lifts: Rows) -> Expr:
        """The residual's Riesz lift, from the unknowns of its rows."""

    def tested(self, row: str, v: Expr) -> ufl.Form:
        """The residual, tested by a function from the space of a row."""
        raise ValueError(
            "A residual on interior facets has a reduced test space, which no UFL form describes."
        )


def stacked(components: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The field with these components."""
    return ufl.as_tensor(components) if shape else components[0]


def row_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The name of each component's row."""
    return [f"{name}_{i}" for i in range(*shape)] if shape else [name]


def squares_of(block: Block, lift: np.ndarray) -> np.ndarray:
    """The squared norm of a member of a block, on each owned cell of its mesh."""
    function, cell = block.function(lift), ufl.TestFunction(block.labelled.space(("DG", 0)))
    form = block.norm.form(function, function, cell)
    return np.abs(per_cell(block.labelled, compile_form(form, 2 * block.degree + 2, [function])))


def rescaled(squares: np.ndarray, now: float, wanted: float) -> np.ndarray:
    """Squares whose total over all ranks is `now`, scaled to another total."""
    return squares * (abs(wanted) / now) if now > 0 else squares
