"""The figures and fields that one solve leaves behind."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from dolfinx import fem
from dolfinx import mesh as dmesh


@dataclass(frozen=True)
class Level:
    """The figures of one solve.

    Attributes:
        level: Its number in the adaptive run, from zero.
        cells: The number of cells.
        dofs: The number of trial unknowns.
        test_dofs: The number of test unknowns.
        estimator: The error estimator.
        iterations: The Krylov iterations, those before a switch to the direct solver included.
        seconds: The wall time, with the refinement that led to this level.
        solver: The solver that gave the result: "minres", "cg" or "direct"; "none" for `assess`.
        bound: The certified energy error, where `adapt` needed it.
        value: The goal's value, if `adapt` had a goal.
        error: Its error bar.
        shape_error: What the mesh's shape may add to that bar, or to the bound.
    """

    level: int
    cells: int
    dofs: int
    test_dofs: int
    estimator: float
    iterations: int
    seconds: float
    solver: str = "minres"
    bound: float | None = None
    value: float | None = None
    error: float | None = None
    shape_error: float | None = None


class Parts(NamedTuple):
    """The norm and the Riesz lift of each residual, by its name."""

    norms: dict[str, float]
    lifts: dict[str, Any]


class Result(NamedTuple):
    """What a `Solution` is made of."""

    fields: dict[str, fem.Function]
    indicators: fem.Function
    test_meshes: dict[str, dmesh.Mesh]
    level: Level
    parts: Parts | None = None
