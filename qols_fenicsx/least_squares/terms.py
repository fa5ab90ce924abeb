"""The terms of a least-squares functional, as the discretisation reads them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, Norm, Weight, weighted


def mapped(function: Callable[[Expr], Expr], value: Any) -> Any:
    """A function of an expression, or of each part of a boundary field."""
    return value.map(function) if isinstance(value, BoundaryField) else function(value)


@dataclass(frozen=True, eq=False)
class Unknown:
    """A trial function, its norm, and the fields that can be added to it on each piece."""

    function: fem.Function
    norm: Norm
    nullspace: tuple[Expr, ...]
    from_residuals: bool
    clamped: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Square:
    """An L2 residual with its weight, and whether the solution minimises it."""

    residual: Expr | BoundaryField
    weight: Weight
    is_minimised: bool

    @property
    def integrand(self) -> Expr | BoundaryField:
        """Its weighted square."""
        return mapped(lambda value: weighted(self.weight, value, value), self.residual)


@dataclass(frozen=True, eq=False)
class DualResidual:
    """A functional on a test space of the trial mesh, which has an element or else a degree."""

    form: Callable[[Expr], ufl.Form]
    shape: tuple[int, ...]
    degree: int
    norm: Norm
    clamped: np.ndarray | None
    core: int | None
    element: ufl.AbstractFiniteElement | None = None


@dataclass(frozen=True, eq=False)
class TraceResidual:
    """A field on part of the boundary, tested against the traces of a test space."""

    field: BoundaryField
    shape: tuple[int, ...]
    degree: int
    norm: H1Norm | HdivNorm


@dataclass(eq=False)
class Terms:
    """The unknowns, the squares of the L2 residuals, and the residuals in dual norms."""

    hierarchy: Hierarchy
    prefers_reduced: bool = False
    stiff: tuple[str, ...] = ()
    unknowns: dict[str, Unknown] = field(default_factory=dict)
    squares: dict[str, Square] = field(default_factory=dict)
    duals: dict[str, DualResidual | TraceResidual] = field(default_factory=dict)

    def l2_part(self, factor: Weight, names: Iterable[str] | None = None) -> ufl.Form:
        """The sum of these L2 residuals' squares, or of all, with a factor in the integrands."""
        mesh = self.hierarchy.labelled.mesh
        squares = [self.squares[n].integrand for n in (self.squares if names is None else names)]
        volume = sum((square for square in squares if isinstance(square, Expr)), ufl.zero())
        fields = (square for square in squares if isinstance(square, BoundaryField))
        boundary = reduce(or_, fields, BoundaryField(mesh)).map(lambda square: factor * square)
        return factor * volume * ufl.dx(domain=mesh) + boundary.integral()

    def gradients(self) -> dict[str, ufl.Form]:
        """The derivative of minus half that sum by each unknown."""
        energy = self.l2_part(-0.5, [n for n, s in self.squares.items() if s.is_minimised])
        functions = {name: unknown.function for name, unknown in self.unknowns.items()}
        return {
            name: ufl.derivative(energy, u, ufl.TestFunction(u.function_space))
            if u in energy.coefficients()
            else ufl.Form([])
            for name, u in functions.items()
        }
