"""The description of a least-squares functional: its unknowns and its residuals."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, hierarchy_of
from qols_fenicsx.failures import check_in, together
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import check_mesh_of
from qols_fenicsx.least_squares.terms import DualResidual, Square, Terms, TraceResidual, Unknown
from qols_fenicsx.mesh.labelled import Element
from qols_fenicsx.spaces.norms import H1Norm, HcurlNorm, HdivNorm, Norm, Weight, tempered


class LeastSquares:
    """A sum of squared residuals, each measured in its own norm.

    A test space follows from its norm and degree: Lagrange for an `H1Norm`, Raviart-Thomas for
    an `HdivNorm`, Nédélec for an `HcurlNorm`. A vector residual gets one copy of it for each
    component, unless its norm is a `StrainNorm`. A `Norm` takes any element.

    If a residual is not affine in the unknowns, Gauss-Newton minimises the sum. It starts from
    the values that the functions of `unknown` hold, which are zero unless you set them.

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
        vanishes_on: BoundaryField | None = None,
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
            vanishes_on: A field on the part of the boundary where its natural trace is zero: its
                value, or for H(div) and H(curl) its normal or its tangential part.
        """
        self._check_name(name)
        labelled = self._terms.hierarchy.labelled
        check_in(labelled.comm)
        function = fem.Function(labelled.space(element), name=name)
        _check_norm(name, norm)
        clamped = self._clamped(name, vanishes_on, function.function_space)
        if isinstance(norm, HdivNorm):
            norm = tempered(labelled, norm)
        if mean_zero is not False:
            one = labelled.cellwise(np.broadcast_to(mean_zero, len(labelled.names)))
            units = np.eye(*function.ufl_shape) if function.ufl_shape else ()
            nullspace = [*nullspace, *([one * ufl.as_vector(unit) for unit in units] or [one])]
        self._terms.unknowns[name] = Unknown(
            function, norm, tuple(nullspace), from_residuals, clamped
        )
        return function

    def l2_residual(
        self,
        residual: Expr | BoundaryField,
        weight: Weight = 1.0,
        *,
        name: str | None = None,
        minimised: bool = True,
    ) -> None:
        """Add ∫ weight |residual|², over the domain or over the parts of a boundary field.

        Args:
            residual: The residual.
            weight: A scalar, or a matrix for a vector residual.
            name: Its name in `Solution.residuals`. By default they are "l2_0", "l2_1" and so on.
            minimised: If not, it counts in the estimator alone.
        """
        self._check_name(name := name or f"l2_{len(self._terms.squares)}")
        functions = {unknown.function for unknown in self._terms.unknowns.values()}
        if functions.intersection(extract_coefficients(ufl.as_ufl(weight))):
            raise ValueError(
                f"The weight of {name!r} depends on an unknown. Put its root into the residual."
            )
        square = Square(residual, weight, minimised)
        integrand = square.integrand
        parts = (
            [p.value for p in integrand.parts]
            if isinstance(integrand, BoundaryField)
            else [integrand]
        )
        for part in parts:
            check_mesh_of("A residual", part, self.domain.mesh)
        if parts:
            self._terms.squares[name] = square

    def dual_residual(
        self,
        name: str,
        residual: Callable[[Expr], ufl.Form],
        degree: int | Element,
        norm: Norm,
        *,
        shape: tuple[int, ...] = (),
        vanishes_on: BoundaryField | None = None,
        core: int | None = None,
    ) -> None:
        """Add the square of sup residual(v) / ‖v‖, over a test space on the trial mesh.

        Args:
            name: The test space's name in `petsc_options` and `inf_sup`.
            residual: The linear form, as a function of the test function.
            degree: The degree of the test space, or its element as `unknown` takes it.
            norm: Its norm.
            shape: The shape of the test function: () or (components,).
            vanishes_on: A field on the part of the boundary where the test functions'
                natural traces are zero.
            core: Lets `test_spaces` reduce a Lagrange test space to the one of this degree, plus
                bubbles for the moments of lower degree on each facet and cell.
        """
        self._check_name(name)
        _check_norm(name, norm)
        labelled, element = self._terms.hierarchy.labelled, None
        if not isinstance(degree, int | np.integer):
            if shape:
                raise ValueError(
                    f"{name!r}: give the shape in the element, as in ('P', 2, {shape})."
                )
            element = (space := labelled.space(degree)).ufl_element()
            clamped, degree = self._clamped(name, vanishes_on, space), element.embedded_superdegree
        elif isinstance(norm, H1Norm | HdivNorm | HcurlNorm):
            clamped = self._clamped(name, vanishes_on)
        else:
            raise TypeError(
                f"{name!r}: a {type(norm).__name__} does not choose a test space. Give an element, "
                f"such as ('P', {degree}), in place of the degree."
            )

        def form(v: Expr) -> ufl.Form:
            with together(self.domain.mesh.comm):
                return residual(v)

        self._terms.duals[name] = DualResidual(
            form, shape, int(degree), norm, clamped, core, element
        )

    def trace_residual(
        self, name: str, residual: BoundaryField, degree: int, norm: H1Norm | HdivNorm | HcurlNorm
    ) -> None:
        """Add the square of sup ∮ residual tr(v) / ‖v‖, over fields v in the volume (paper, §4).

        An `HdivNorm` tests against normal traces, and so measures the residual in H^½. An
        `H1Norm` tests against values, and measures it in H^-½. An `HcurlNorm` tests a vector, such
        as n × (u - h) in 3D, against tangential traces on the trial mesh. The traces vanish on the
        rest of the boundary. A residual with no parts adds nothing.
        """
        self._check_name(name)
        for part in residual.parts:
            check_mesh_of(f"The residual {name!r}", part.value, self.domain.mesh)
        if not isinstance(norm, H1Norm | HdivNorm | HcurlNorm):
            raise TypeError(f"{name!r}: a {type(norm).__name__} has no trace. Use dual_residual.")
        if not residual:
            return
        if isinstance(norm, HcurlNorm):
            mesh, n = self.domain.mesh, ufl.FacetNormal(self.domain.mesh)
            boundary = BoundaryField(mesh, (Part(self._terms.hierarchy.labelled.boundary, n),))

            def tested(v: Expr) -> ufl.Form:
                return residual.map(lambda r: ufl.dot(r, v - ufl.dot(v, n) * n)).integral()

            self.dual_residual(name, tested, degree, norm, vanishes_on=boundary.without(residual))
        else:
            shape = residual.parts[0].value.ufl_shape
            self._terms.duals[name] = TraceResidual(residual, shape, degree, norm)

    def _clamped(
        self, name: str, field: BoundaryField | None, space: fem.FunctionSpace | None = None
    ) -> np.ndarray | None:
        if field is not None and not isinstance(field, BoundaryField):
            raise TypeError(f"vanishes_on of {name!r} must be a field from `Problem.conditions`.")
        if field and field.mesh is not self.domain.mesh:
            raise ValueError(f"vanishes_on of {name!r} is a field on another mesh.")
        facet = self.domain.mesh.topology.dim - 1, 0
        if field and space and not len(space.dofmap.dof_layout.entity_closure_dofs(*facet)):
            raise ValueError(f"vanishes_on: {name!r} is discontinuous, and so has no trace.")
        return field.sides if field else None

    def _check_name(self, name: str) -> None:
        terms = self._terms
        if not name.isidentifier() or name in {*terms.unknowns, *terms.duals, *terms.squares}:
            raise ValueError(f"Unknowns and residuals need distinct one-word names, not {name!r}.")


def _check_norm(name: str, norm: object) -> None:
    if not hasattr(norm, "form"):
        raise TypeError(f"{name!r} needs a norm, such as H1Norm() or Norm(product), not {norm!r}.")


def terms_of(functional: LeastSquares) -> Terms:
    """The inside of a functional."""
    return functional._terms  # noqa: SLF001
