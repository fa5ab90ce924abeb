"""The description of a least-squares functional: its unknowns and its residuals."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.failures import check_in, together
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import check_mesh_of
from qols_fenicsx.geometry.domain import Domain, hierarchy_of
from qols_fenicsx.least_squares.terms import DualResidual, Square, Terms, TraceResidual, Unknown
from qols_fenicsx.mesh.labelled import Element
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, Norm, Weight, tempered, weighted


class LeastSquares:
    """A sum of squared residuals, each affine in the unknowns and measured in its own norm.

    A test space follows from its norm and degree: Lagrange for an `H1Norm`, Raviart-Thomas for
    an `HdivNorm`. A vector residual gets one copy of it for each component, unless its
    norm is a `StrainNorm`.

    Args:
        domain: The domain.
        prefers_reduced: Whether `test_spaces="auto"` reduces them on small 2D meshes too.
        stiff: The names of residuals that far outweigh the norm of u. Where it is affordable,
            the preconditioner of u holds them exactly.
    """

    def __init__(self, domain: Domain, *, prefers_reduced: bool = False, stiff: Sequence[str] = ()):
        self.domain = domain
        self._terms = Terms(hierarchy_of(domain), prefers_reduced, tuple(stiff))

    def unknown(
        self,
        name: str,
        element: Element,
        norm: Norm,
        *,
        mean_zero: bool | np.ndarray = False,
        from_residuals: bool = False,
        nullspace: Sequence[Expr] = (),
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
            nullspace: Other fields that the residuals leave free, such as rigid motions. On each
                piece, the solution is made orthogonal to those that are not zero there.
        """
        self._check_name(name)
        labelled = self._terms.hierarchy.labelled
        check_in(labelled.comm)
        function = fem.Function(labelled.space(element), name=name)
        if isinstance(norm, HdivNorm):
            norm = tempered(labelled, norm)
        if mean_zero is not False:
            one = labelled.cellwise(np.broadcast_to(mean_zero, len(labelled.names)))
            units = np.eye(*function.ufl_shape) if function.ufl_shape else ()
            nullspace = [*nullspace, *([one * ufl.as_vector(unit) for unit in units] or [one])]
        self._terms.unknowns[name] = Unknown(function, norm, tuple(nullspace), from_residuals)
        return function

    def l2_residual(
        self, residual: Expr | BoundaryField, weight: Weight = 1.0, *, minimised: bool = True
    ) -> None:
        """Add ∫ weight |residual|², over the domain or over the parts of a boundary field.

        The weight is a scalar, or a matrix for a vector residual. A residual that is not
        `minimised` counts in the estimator alone.
        """

        def square(value: Expr) -> Expr:
            product = weighted(weight, value, value)
            check_mesh_of("A residual", product, self.domain.mesh)
            return product

        name, is_field = f"l2_{len(self._terms.squares)}", isinstance(residual, BoundaryField)
        integrand = residual.map(square) if is_field else square(residual)
        self._terms.squares[name] = Square(integrand, minimised)

    def dual_residual(
        self,
        name: str,
        residual: Callable[[Expr], ufl.Form],
        degree: int,
        norm: H1Norm | HdivNorm,
        *,
        shape: tuple[int, ...] = (),
        vanishes_on: BoundaryField | None = None,
        core: int | None = None,
    ) -> None:
        """Add the square of sup residual(v) / ‖v‖, over a test space on the trial mesh.

        Args:
            name: The test space's name in `petsc_options` and `inf_sup`.
            residual: The linear form, as a function of the test function.
            degree: The degree of the test space.
            norm: Its norm.
            shape: The shape of the test function: () or (components,).
            vanishes_on: A field on the part of the boundary where test functions are zero, or for
                an `HdivNorm` their normal components.
            core: Lets `test_spaces` reduce a Lagrange test space to the one of this degree, plus
                bubbles for the moments of lower degree on each facet and cell.
        """
        self._check_name(name)
        clamped = vanishes_on.sides if vanishes_on else None

        def form(v: Expr) -> ufl.Form:
            with together(self.domain.mesh.comm):
                return residual(v)

        self._terms.duals[name] = DualResidual(form, shape, degree, norm, clamped, core)

    def trace_residual(
        self, name: str, residual: BoundaryField, degree: int, norm: H1Norm | HdivNorm
    ) -> None:
        """Add the square of sup ∮ residual tr(v) / ‖v‖, over fields v in the volume (paper, §4).

        An `HdivNorm` tests against normal traces, and so measures the residual in H^½. An
        `H1Norm` tests against values, and measures it in H^-½. The traces vanish on the rest of
        the boundary. A residual with no parts adds nothing.
        """
        self._check_name(name)
        for part in residual.parts:
            check_mesh_of(f"The residual {name!r}", part.value, self.domain.mesh)
        if residual:
            shape = residual.parts[0].value.ufl_shape
            self._terms.duals[name] = TraceResidual(residual, shape, degree, norm)

    def _check_name(self, name: str) -> None:
        if not name.isidentifier() or name in self._terms.unknowns or name in self._terms.duals:
            raise ValueError(f"Unknowns and residuals need distinct one-word names, not {name!r}.")


def terms_of(functional: LeastSquares) -> Terms:
    """The inside of a functional."""
    return functional._terms  # noqa: SLF001
