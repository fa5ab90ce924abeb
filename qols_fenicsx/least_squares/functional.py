"""The description of a least-squares functional: its unknowns and its residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.least_squares.data import check_mesh_of
from qols_fenicsx.mesh.domain import Domain
from qols_fenicsx.mesh.labelled import Element
from qols_fenicsx.solvers.norms import H1Norm, HdivNorm, Norm, Weight, weighted


@dataclass(frozen=True, eq=False)
class Unknown:
    """A trial function, its norm, and the owned cells on whose pieces its mean is zero."""

    function: fem.Function
    norm: Norm
    mean_zero: np.ndarray | None
    from_residuals: bool


@dataclass(frozen=True, eq=False)
class DualResidual:
    """A functional on a test space of the trial mesh."""

    form: Callable[[Expr], ufl.Form]
    shape: tuple[int, ...]
    degree: int
    norm: H1Norm | HdivNorm
    clamped: np.ndarray | None


@dataclass(frozen=True, eq=False)
class TraceResidual:
    """A field on part of the boundary, tested against the traces of a test space."""

    field: BoundaryField
    shape: tuple[int, ...]
    degree: int
    norm: H1Norm | HdivNorm


class LeastSquares:
    """A sum of squared residuals, each affine in the unknowns and measured in its own norm.

    A test space follows from its norm and degree: Lagrange for an `H1Norm`, Raviart-Thomas for
    an `HdivNorm`. A vector residual gets one copy of it for each component.
    """

    def __init__(self, domain: Domain):
        self.domain = domain
        self._unknowns: dict[str, Unknown] = {}
        self._squares: list[Expr] = []
        self._boundary_squares: list[BoundaryField] = []
        self._duals: dict[str, DualResidual | TraceResidual] = {}

    def unknown(
        self,
        name: str,
        element: Element,
        norm: Norm,
        *,
        mean_zero: bool | np.ndarray = False,
        from_residuals: bool = False,
    ) -> fem.Function:
        """Add an unknown, and return the function that stands for it in the residuals.

        Args:
            name: Its name in the solution and in `petsc_options`. One must be called "u".
            element: Its element, as `fem.functionspace` takes it.
            norm: A norm in which the problem is well posed. It affects the preconditioner only.
            mean_zero: Whether the residuals leave a constant free on each piece of the mesh,
                which a mean of zero then fixes. An array says so for each owned cell.
            from_residuals: Whether the L2 residuals, with all else zero, add up to this norm. One
                matrix then serves for both. If they do not, theirs stands for the norm.
        """
        self._check_name(name)
        labelled = self.domain._labelled
        function = fem.Function(labelled.space(element), name=name)
        if isinstance(norm, HdivNorm):
            norm = norm._tempered(labelled)
        cells = None if mean_zero is False else np.broadcast_to(mean_zero, len(labelled.names))
        self._unknowns[name] = Unknown(function, norm, cells, from_residuals)
        return function

    def l2_residual(self, residual: Expr | BoundaryField, weight: Weight = 1.0) -> None:
        """Add ∫ weight |residual|², over the domain or over the parts of a boundary field.

        The weight is a scalar, or a matrix for a vector residual.
        """

        def square(value: Expr) -> Expr:
            product = weighted(weight, value, value)
            check_mesh_of("A residual", product, self.domain.mesh)
            return product

        if isinstance(residual, BoundaryField):
            self._boundary_squares.append(residual.map(square))
        else:
            self._squares.append(square(residual))

    def dual_residual(
        self,
        name: str,
        residual: Callable[[Expr], ufl.Form],
        degree: int,
        norm: H1Norm,
        *,
        shape: tuple[int, ...] = (),
        vanishes_on: BoundaryField | None = None,
    ) -> None:
        """Add the square of sup residual(v) / ‖v‖, over a test space on the trial mesh.

        Args:
            name: The test space's name in `petsc_options` and `inf_sup`.
            residual: The linear form, as a function of the test function.
            degree: The degree of the test space.
            norm: Its norm.
            shape: The shape of the test function: () or (components,).
            vanishes_on: A field on the part of the boundary where test functions are zero.
        """
        self._check_name(name)
        clamped = vanishes_on.facets if vanishes_on else None
        self._duals[name] = DualResidual(residual, shape, degree, norm, clamped)

    def trace_residual(
        self, name: str, residual: BoundaryField, degree: int, norm: H1Norm | HdivNorm
    ) -> None:
        """Add the square of sup ∮ residual tr(v) / ‖v‖, over fields v in the volume (paper, §4).

        An `HdivNorm` tests against normal traces, and so measures the residual in H^½. An
        `H1Norm` tests against values, and measures it in H^-½. The traces vanish on the rest of
        the boundary. A residual with no parts adds nothing.
        """
        self._check_name(name)
        for _, value in residual.parts:
            check_mesh_of(f"The residual {name!r}", value, self.domain.mesh)
        if residual:
            shape = residual.parts[0][1].ufl_shape
            self._duals[name] = TraceResidual(residual, shape, degree, norm)

    def _l2_part(self, factor: Weight) -> ufl.Form:
        """The sum of the L2 residuals' squares, with the integrands multiplied by `factor`."""
        mesh = self.domain.mesh
        volume = factor * sum(self._squares, ufl.zero()) * ufl.dx(domain=mesh)
        boundary = reduce(or_, self._boundary_squares, BoundaryField(mesh))
        return volume + boundary.map(lambda square: factor * square).integral()

    def _check_name(self, name: str) -> None:
        if not name.isidentifier() or name in self._unknowns or name in self._duals:
            raise ValueError(f"Unknowns and residuals need distinct one-word names, not {name!r}.")
