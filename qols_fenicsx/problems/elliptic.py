"""The second-order elliptic problem (paper, §3.1)."""

import warnings

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import on_cells, on_sides
from qols_fenicsx.formulations.elliptic import Equation, elliptic_norms, released
from qols_fenicsx.formulations.mild import mild
from qols_fenicsx.formulations.mild_weak import mild_weak
from qols_fenicsx.formulations.second_order import second_order
from qols_fenicsx.formulations.ultra_weak import ultra_weak
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.weak_form import Dirichlet, Loads, Names, WeakForm
from qols_fenicsx.geometry.domain import Domain, hierarchy_of, labelled_of
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.parallel import anywhere, collectively
from qols_fenicsx.problems.contact import check_conductances, read_contact
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem, affordable_degree, own_functional
from qols_fenicsx.quadrature.integrals import imbalance, is_nonzero, touches
from qols_fenicsx.spaces.norms import H1Norm

FORMULATIONS = {
    "mild": mild,
    "mixed": mild,
    "mild-weak": mild_weak,
    "mixed-weak": mild_weak,
    "second-order": second_order,
    "ultra-weak": ultra_weak,
}
# By dimension: the most cells of a first mesh on which each degree above two is affordable.
_AFFORDABLE = {2: {4: 3_000, 3: 20_000}, 3: {3: 5_000}}


class EllipticProblem(Problem):
    """The problem -div(A∇u) + b·∇u + c u = g + div g₂, with the flux p = A∇u + g₂.

    A datum is a number, a tuple or array, a UFL expression on `domain.mesh`, a callable from the
    UFL coordinate to one of those, or a callable as `Function.interpolate` takes it. A coefficient
    may be a dict of data by cell tag or group name. A boundary condition is a dict of data by facet
    tag, group name or coordinate predicate, or a bare datum for all the boundary that the others
    leave. Boundary without a condition is insulated. Where nothing fixes the level of u, its mean
    is zero. `source` and `neumann` may be a `total`, and `neumann` and `robin` on one facet add up.

    A tag may hold interior facets. There, n·p is the sum over both sides.

    Args:
        domain: The domain.
        diffusion: A, a positive scalar or a symmetric positive definite matrix.
        advection: The vector b.
        reaction: The scalar c.
        source: The scalar g.
        source_flux: The vector g₂.
        dirichlet: The value of u.
        neumann: The value of n·p.
        robin: A pair (α, h), meaning n·p + α u = h.
        contact: A dict of conductances h, by a tag of interior facets or by a pair of materials.
            There u may jump, and the heat that crosses is h times the jump. This needs a problem
            without advection, and without a negative reaction or α.
    """

    formulations = tuple(FORMULATIONS)
    interior_conditions = ("dirichlet", "neumann", "robin")
    additive_conditions = ("neumann", "robin")

    def __init__(
        self,
        domain: Domain,
        *,
        diffusion: Datum = 1.0,
        advection: Datum = None,
        reaction: Datum = None,
        source: Datum = None,
        source_flux: Datum = None,
        dirichlet: Datum = None,
        neumann: Datum = None,
        robin: Datum = None,
        contact: Datum = None,
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        diffusion = 1.0 if diffusion is None else diffusion
        self.diffusion = self.coefficient("diffusion", diffusion, [(), (d, d)])
        self.advection = self.coefficient("advection", advection, [(d,)])
        self.reaction = self.coefficient("reaction", reaction)
        self.source = self.coefficient("source", source)
        self.source_flux = self.coefficient("source_flux", source_flux, [(d,)])
        self.dirichlet, neumann, robin, insulated = self.conditions(
            dirichlet=(dirichlet, ()), neumann=(neumann, ()), robin=(robin, (2,))
        )
        both = robin.combined(neumann, lambda pair, g: ufl.as_vector([pair[0], pair[1] + g]))
        self.neumann, self.robin = neumann.without(robin) | insulated, robin.without(neumann) | both
        others = {"dirichlet": self.dirichlet, "neumann": neumann, "robin": robin}
        self.contact = read_contact(domain, self._reader(), contact, others)
        # The jump at which no heat crosses a joint. Only the adjoint of a flux has one.
        self.free_jump = BoundaryField(domain.mesh)
        self.check()

    def least_squares(
        self, degree: int, length_scale: float, formulation: str | None = None
    ) -> LeastSquares:
        """The functional of one of the paper's formulations.

        The default is "mild", or "mild-weak" if a condition lies on interior facets.
        """
        if formulation is not None and formulation not in FORMULATIONS:
            raise ValueError(
                f"formulation must be one of {list(FORMULATIONS)}, not {formulation!r}."
            )
        if self.contact:
            raise ValueError(
                "contact: none of the paper's functionals lets u jump. `solve` and `adapt` carry "
                "a joint with minimal test spaces."
            )
        self._check_diffusion()
        chosen = FORMULATIONS[formulation or "mild"]
        is_cut = (self.dirichlet | self.neumann | self.robin).has_interior
        if is_cut and chosen in (mild, ultra_weak):
            chosen = mild_weak
            if formulation is not None:
                warnings.warn(
                    f'"mild-weak" is used in place of "{formulation}", which needs H(div): the '
                    "flux jumps across a condition on interior facets.",
                    stacklevel=2,
                )
        equation = released(equation_of(self), degree)
        return chosen(equation, degree, elliptic_norms(equation, length_scale))

    def error_control(self) -> ErrorControl:
        """The bounds are proven. A certified run takes the highest degree that its mesh affords."""
        reaction = None if self.reaction is None else abs(self.reaction)
        return ErrorControl(
            energy=H1Norm(self.diffusion, reaction, boundary=self.robin.map(lambda p: abs(p[0]))),
            weak_form=weak_form_of(self),
            elliptic=self,
            certified_degree=affordable_degree(self, _AFFORDABLE),
            # Its u is nearly the best in the energy norm, whatever the source and advection.
            certified_formulation="mild-weak",
        )

    def check(self) -> None:
        """Raise unless the data are finite, A is positive definite, and sources balance."""
        super().check()
        self._check_diffusion()
        check_conductances(self.domain, self.contact)
        if self.contact and (obstacle := _obstacle(self)):
            raise ValueError(f"contact needs a symmetric, coercive problem, but {obstacle}.")
        hierarchy, floating = hierarchy_of(self.domain), floating_pieces(self)
        # With advection, the balance involves the adjoint's kernel, which is not known.
        if floating.any() and not is_nonzero(hierarchy, self.advection).any():
            sources = [] if self.source is None else [self.source]
            inflow = self.neumann | self.robin.map(lambda pair: pair[1])
            if mismatch := imbalance(hierarchy, [*sources, inflow], floating):
                raise ValueError(
                    "The neumann data contradict the source: with no dirichlet, robin or reaction "
                    f"term, ∫ source + ∮ neumann must be zero, but it is {mismatch:.6g}."
                )

    def _check_diffusion(self) -> None:
        values = on_cells(labelled_of(self.domain), self.diffusion)
        with collectively(self.domain.mesh.comm):
            if not np.isfinite(values).all():
                raise ValueError("diffusion is not finite.")
            smallest = values
            if self.diffusion.ufl_shape:
                skew = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
                if np.any(bad := skew > 1e-10 * np.abs(values).max(axis=(2, 3))):
                    raise ValueError(
                        f"diffusion must be symmetric, but is {values[bad][0].tolist()}."
                    )
                smallest = np.linalg.eigvalsh(values)[..., 0]
            if np.any(bad := smallest <= 0):
                raise ValueError(
                    f"diffusion must be positive definite, but is {values[bad][0].tolist()}."
                )


def floating_pieces(problem: EllipticProblem) -> np.ndarray:
    """For each piece of the mesh, whether a constant can be added to u there."""
    hierarchy = hierarchy_of(problem.domain)
    fixed = touches(hierarchy, problem.dirichlet)
    if not fixed.all():
        fixed |= is_nonzero(hierarchy, problem.robin.map(lambda pair: pair[0]))
        fixed |= is_nonzero(hierarchy, problem.reaction)
    return ~fixed


def equation_of(problem: EllipticProblem) -> Equation:
    """A problem's data as the formulations take them."""
    p, floating = problem, floating_pieces(problem)
    cells = floating[hierarchy_of(p.domain).pieces] if floating.any() else False
    coefficients = p.diffusion, p.advection, p.reaction, p.source, p.source_flux
    conditions = p.dirichlet, p.neumann, p.robin
    return Equation(p.domain, *coefficients, *conditions, cells, BoundaryField(p.domain.mesh))


def loads_of(problem: EllipticProblem) -> Loads:
    """A problem's right-hand side, without the insulated parts."""
    inflow = problem.neumann | problem.robin.map(lambda pair: pair[1])
    parts = (part for part in inflow.parts if not isinstance(part.value, ufl.classes.Zero))
    inflow = BoundaryField(inflow.mesh, tuple(parts))
    return Loads(problem.source, problem.source_flux, inflow, jump=problem.free_jump or None)


def weak_form_of(problem: EllipticProblem) -> WeakForm:
    """The usual weak form."""
    hierarchy, floating = hierarchy_of(problem.domain), floating_pieces(problem)
    A, b, c, g2 = problem.diffusion, problem.advection, problem.reaction, problem.source_flux

    def volume(u: Expr, gradient: Expr, _: Expr) -> tuple[Expr, Expr | float]:
        carried = 0 if b is None else ufl.dot(b, gradient)
        return A * gradient, carried if c is None else carried + c * u

    def fields(u: Expr, gradient: Expr, p: Expr) -> dict[str, Expr]:
        flux = volume(u, gradient, p)[0]
        return {"flux": flux if g2 is None else flux + g2}

    law = Law(
        hierarchy.labelled,
        (),
        volume,
        facets=lambda u: problem.robin.map(lambda pair: pair[0] * u),
        joints=lambda jump: problem.contact.map(lambda h: h * jump),
    )
    others = tuple(name for name in FORMULATIONS if name != "second-order")
    return WeakForm(
        hierarchy,
        law,
        loads_of(problem),
        tuple(map(Dirichlet, problem.dirichlet.parts)),
        (hierarchy.labelled.cellwise(floating[hierarchy.pieces]),) if floating.any() else (),
        fields=fields,
        obstacle=own_functional(problem, EllipticProblem) or _obstacle(problem),
        names=Names(eliminated=("flux",), others=others),
    )


def _obstacle(problem: EllipticProblem) -> str | None:
    """Why a problem is not symmetric and coercive, if it is not."""
    labelled, reaction = labelled_of(problem.domain), problem.reaction
    if problem.advection is not None:
        return "advection makes the problem unsymmetric"
    if reaction is not None and anywhere(labelled.comm, on_cells(labelled, reaction) < 0):
        return "the reaction is negative"
    for sides, pair, _ in problem.robin.parts:
        if anywhere(labelled.comm, on_sides(labelled, pair[0], sides, 4) < 0):
            return "the Robin coefficient is negative"
    return None
