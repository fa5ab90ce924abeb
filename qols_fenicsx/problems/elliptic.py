"""The second-order elliptic problem (paper, §3.1)."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.domains.domain import Domain, hierarchy_of, labelled_of, weight_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import interpolated, on_cells
from qols_fenicsx.formulations.elliptic import elliptic_norms, released
from qols_fenicsx.formulations.mild import mild
from qols_fenicsx.formulations.mild_weak import mild_weak
from qols_fenicsx.formulations.second_order import second_order
from qols_fenicsx.formulations.ultra_weak import ultra_weak
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.parallel import collectively
from qols_fenicsx.problems.contact import check_conductances, read_contact
from qols_fenicsx.problems.data import check_finite, coefficient
from qols_fenicsx.problems.elliptic_forms import (
    asymmetry,
    equation_of,
    floating_pieces,
    is_nonlinear,
    nonlinearity_of,
    weak_form_of,
)
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum, Reader
from qols_fenicsx.problems.heat_checks import (
    check_convection,
    check_signs,
    check_variables,
    checked_zero,
)
from qols_fenicsx.problems.linearisation import (
    added,
    holds,
    weighted,
)
from qols_fenicsx.problems.problem import Problem, affordable_degree, named_data, own_functional
from qols_fenicsx.problems.section import axis_of
from qols_fenicsx.problems.thermal import projected
from qols_fenicsx.problems.variables import Variable, Variables
from qols_fenicsx.quadrature.integrals import imbalance, is_nonzero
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
_JUMPS, _WEIGHTED = "jumps across a condition on interior facets", "has the weight 2πr in it"
# These attributes are made from data that are checked under their own names.
_DERIVED = ("weight", "profiles", "tables", "ambient")


class EllipticProblem(Problem):
    """The problem -div(A∇u) + b·∇u + c u = g + div g₂, with the flux p = A∇u + g₂.

    A datum is a number, a tuple or array, a UFL expression on `domain.mesh`, a callable from the
    UFL coordinate to one of those, or a callable as `Function.interpolate` takes it. A coefficient
    may be a dict of data by cell tag or group name. A boundary condition is a dict of data by facet
    tag, group name or coordinate predicate, or a bare datum for all the boundary that the others
    leave. Boundary without a condition is insulated. Where nothing fixes the level of u, its mean
    is zero. `source` and `neumann` may be a `total`. On one facet, `neumann`, `robin`, `convection`
    and `radiation` add up. Some data may be `nonlinear`, and loads and boundary values `timed`.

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
        convection: A pair (h, T), meaning that the heat h (u - T) leaves.
        radiation: A pair (c, T), meaning that the heat c ((u - z)⁴ - (T - z)⁴) leaves. Here c is
            the emissivity times Stefan's constant.
        absolute_zero: That z, such as -273.15 for °C. Radiation needs it.
        capacity: The factor of ∂u/∂t, such as the density times the specific heat. It is one by
            default, and a steady solve ignores it.
        contact: A dict of conductances h, by a tag of interior facets or by a pair of materials.
            There u may jump, and the heat that crosses is h times the jump. This needs a problem
            without advection, and without a negative reaction or α.
    """

    formulations = tuple(FORMULATIONS)
    interior_conditions = ("dirichlet", "neumann", "robin", "convection", "radiation")
    additive_conditions = ("neumann", "robin", "convection", "radiation")
    # Whether this is a linearisation, which is coercive as its nonlinear problem is.
    is_tangent = False
    # The problem that this was made from, if it is such a linearisation, or holds a weight.
    original: "EllipticProblem | None" = None
    may_revolve = True
    # The value of u at time zero, which only `in_time` gives.
    initial: Any = None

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
        convection: Datum = None,
        radiation: Datum = None,
        absolute_zero: float | None = None,
        capacity: Datum = None,
        contact: Datum = None,
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        self.unknown, self.profiles, self.tables = Variables(Variable(domain.mesh, 0.0), [], [])
        self.weight = weight_of(domain)
        diffusion = 1.0 if diffusion is None else diffusion
        self.diffusion = self.coefficient("diffusion", diffusion, [(), (d, d)])
        self.advection = self.coefficient("advection", advection, [(d,)])
        self.reaction = self.coefficient("reaction", reaction)
        self.source = self.coefficient("source", source)
        self.source_flux = self.coefficient("source_flux", source_flux, [(d,)])
        self.capacity = self.coefficient("capacity", 1.0 if capacity is None else capacity)
        conditions: dict[str, tuple] = {"dirichlet": (dirichlet, ()), "neumann": (neumann, ())}
        pairs = {"robin": robin, "convection": convection, "radiation": radiation}
        conditions |= {name: (datum, (2,)) for name, datum in pairs.items()}
        *fields, insulated = self.conditions(**conditions)
        given = dict(zip(conditions, fields, strict=True))
        self.dirichlet, neumann, robin, convection, self.radiation = fields
        if self.dirichlet and (axis := axis_of(domain)):
            # A bare datum has taken the axis, which lies inside the body.
            insulated |= self.dirichlet.combined(axis, lambda *_: ufl.zero())
            self.dirichlet = self.dirichlet.without(axis)
            if isinstance(dirichlet, Mapping) and len(dirichlet) > len(self.dirichlet.parts):
                raise ValueError(
                    "dirichlet is given on the axis, a line that cannot hold a temperature. The "
                    "axis needs no condition."
                )
        self.absolute_zero = checked_zero(absolute_zero, self.radiation)
        self.ambient = convection.map(lambda pair: pair[1])
        robin = added(robin, convection.map(lambda p: ufl.as_vector([p[0], p[0] * p[1]])))
        # Radiating faces have a Robin pair too, to which a tangent can be added.
        robin |= self.radiation.without(robin).map(lambda _: ufl.zero(2))
        both = robin.combined(neumann, lambda pair, g: ufl.as_vector([pair[0], pair[1] + g]))
        self.neumann, self.robin = neumann.without(robin) | insulated, robin.without(neumann) | both
        self.contact = read_contact(domain, self._reader(), contact, given)
        # The jump at which no heat crosses a joint. Only the adjoint of a flux has one.
        self.free_jump = BoundaryField(domain.mesh)
        check_variables(self, given)
        check_convection(self, convection)
        # Data that are meant for `evolve` need not have a steady state.
        self.is_steady = capacity is None and not self.profiles
        self.check()
        self.is_steady = True

    def _reader(self) -> Reader:
        reader = super()._reader()
        reader.variables = Variables(self.unknown, self.profiles, self.tables)
        return reader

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
        if is_nonlinear(self):
            raise ValueError(
                "The paper's functionals are written for linear data. `solve` and `adapt` carry "
                "radiation and nonlinear data with minimal test spaces."
            )
        self._check_diffusion()
        chosen = FORMULATIONS[formulation or "mild"]
        is_cut = (self.dirichlet | self.neumann | self.robin).has_interior
        if (is_cut or self.domain.is_revolved) and chosen in (mild, ultra_weak):
            chosen = mild_weak
            if formulation is not None:
                warnings.warn(
                    f'"mild-weak" is used in place of "{formulation}", which needs H(div): the '
                    + (f"flux {_JUMPS if is_cut else _WEIGHTED}."),
                    stacklevel=2,
                )
        equation = released(equation_of(weighted(self)), degree)
        return chosen(equation, degree, elliptic_norms(equation, length_scale))

    def error_control(self) -> ErrorControl:
        """The bounds are proven. A certified run takes the highest degree that its mesh affords."""
        plain, form = weighted(self), weak_form_of(self)
        obstacle = own_functional(self, EllipticProblem) or form.obstacle
        others = tuple(name for name in FORMULATIONS if name != "second-order")
        reaction = None if plain.reaction is None else abs(plain.reaction)
        return ErrorControl(
            energy=H1Norm(plain.diffusion, reaction, boundary=plain.robin.map(lambda p: abs(p[0]))),
            weak_form=replace(form, obstacle=obstacle, names=form.names._replace(others=others)),
            elliptic=plain,
            nonlinearity=nonlinearity_of(self) if is_nonlinear(self) else None,
            certified_degree=affordable_degree(self, _AFFORDABLE),
            # Its u is nearly the best in the energy norm, whatever the source and advection.
            certified_formulation="mild-weak",
            prefers_minimal=self.domain.is_revolved,
        )

    def derived(self, fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
        """On a body of revolution the true flux, where the unknown one has the weight in it."""
        if not self.domain.is_revolved or is_nonlinear(self) or "flux" not in fields:
            return {}
        flux = self.diffusion * ufl.grad(fields["u"])
        flux = flux if self.source_flux is None else flux + self.source_flux
        degree = fields["flux"].ufl_element().embedded_superdegree
        return {"flux": interpolated(labelled_of(self.domain), flux, degree, "flux")}

    def check(self) -> None:
        """Raise unless the data are finite, A is positive definite, and sources balance."""
        for name, datum in named_data(self):
            if name not in _DERIVED and not holds(datum, self.unknown):
                check_finite(self.domain, name, datum)
        if not holds(self.diffusion, self.unknown):
            self._check_diffusion()
        check_signs(self)
        check_conductances(self.domain, self.contact)
        if self.contact and (obstacle := asymmetry(self)):
            raise ValueError(f"contact needs a symmetric, coercive problem, but {obstacle}.")
        if is_nonlinear(self) and (obstacle := asymmetry(self)):
            raise ValueError(
                f"Radiation and nonlinear data need a symmetric, coercive problem, but {obstacle}."
            )
        if self.is_steady:
            self._check_steady()

    def _check_steady(self) -> None:
        if self.profiles:
            raise ValueError("A problem with timed data has no steady solution. Use qols.evolve.")
        hierarchy, floating = hierarchy_of(self.domain), floating_pieces(self)
        if floating.any() and (is_nonlinear(self) or self.domain.is_revolved):
            raise ValueError(
                "Nothing fixes the level of u, as nonlinear data and a body of revolution need. "
                "Give each piece dirichlet, convection, radiation, robin or a reaction. For "
                "qols.evolve, give a capacity."
            )
        # With advection, the balance involves the adjoint's kernel, which is not known.
        if floating.any() and not is_nonzero(hierarchy, self.advection).any():
            sources = [] if self.source is None else [self.source]
            inflow = self.neumann | self.robin.map(lambda pair: pair[1])
            if mismatch := imbalance(hierarchy, [*sources, inflow], floating):
                raise ValueError(
                    "The neumann data contradict the source: with no dirichlet, robin or reaction "
                    f"term, ∫ source + ∮ neumann must be zero, but it is {mismatch:.6g}. "
                    "For qols.evolve, give a capacity."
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


def in_time(problem: Problem, initial: Datum) -> EllipticProblem:
    """A copy of a problem that starts from an initial state."""
    if not isinstance(problem, EllipticProblem):
        raise TypeError(f"evolve needs an EllipticProblem, not {type(problem).__name__}.")
    if obstacle := own_functional(problem, EllipticProblem) or asymmetry(problem):
        raise ValueError(f"evolve needs a symmetric, coercive problem, but {obstacle}.")
    if initial is None:
        raise TypeError("initial must be the value of u at time zero, not None.")
    if isinstance(getattr(initial, "fields", None), dict):
        initial = projected(problem.domain, initial.domain, initial.fields["u"])
    twin = copy.copy(problem)
    twin.provenance = replace(problem.provenance, traced=list(problem.provenance.traced))
    reader = Reader(labelled_of(problem.domain), twin.provenance.traced)
    twin.initial, twin.is_steady = coefficient(twin.domain, reader, "initial", initial, [()]), False
    return twin


def without_time(problem: Problem) -> Problem:
    """A problem from `in_time` as it was posed, on its present mesh."""
    twin: Any = copy.copy(problem)
    twin.initial, twin.is_steady = None, True
    return twin
