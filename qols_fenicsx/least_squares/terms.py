"""The terms of a least-squares functional, as the discretisation reads them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, Norm, Weight


@dataclass(frozen=True, eq=False)
class Unknown:
    """A trial function, its norm, and the fields that can be added to it on each piece."""

    function: fem.Function
    norm: Norm
    nullspace: tuple[Expr, ...]
    from_residuals: bool


@dataclass(frozen=True, eq=False)
class DualResidual:
    """A functional on a test space of the trial mesh."""

    form: Callable[[Expr], ufl.Form]
    shape: tuple[int, ...]
    degree: int
    norm: H1Norm | HdivNorm
    clamped: np.ndarray | None
    core: int | None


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
    squares: list[Expr] = field(default_factory=list)
    boundary_squares: list[BoundaryField] = field(default_factory=list)
    duals: dict[str, DualResidual | TraceResidual] = field(default_factory=dict)

    def l2_part(self, factor: Weight) -> ufl.Form:
        """The sum of the L2 residuals' squares, with the integrands multiplied by `factor`."""
        mesh = self.hierarchy.labelled.mesh
        volume = factor * sum(self.squares, ufl.zero()) * ufl.dx(domain=mesh)
        boundary = reduce(or_, self.boundary_squares, BoundaryField(mesh))
        return volume + boundary.map(lambda square: factor * square).integral()

    def gradients(self) -> dict[str, ufl.Form]:
        """The derivative of minus half that sum by each unknown."""
        energy, functions = self.l2_part(-0.5), {n: u.function for n, u in self.unknowns.items()}
        return {
            name: ufl.derivative(energy, u, ufl.TestFunction(u.function_space))
            if u in energy.coefficients()
            else ufl.Form([])
            for name, u in functions.items()
        }
