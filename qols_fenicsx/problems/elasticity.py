"""Linear elasticity."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import (
    Domain,
    hierarchy_of,
    labelled_of,
    weight_of,
)
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import on_cells, on_sides
from qols_fenicsx.formulations.continuum import Body
from qols_fenicsx.formulations.elasticity import Solid, elasticity
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.weak_form import Dirichlet, Names, WeakForm
from qols_fenicsx.geometry.smooth_normals import smooth_normals
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.hooke import Hooke, fields_of, stored
from qols_fenicsx.problems.problem import Problem, affordable_degree, own_functional
from qols_fenicsx.problems.regions import incompressibility
from qols_fenicsx.problems.section import Section, axis_of, check_off_the_axis, leading
from qols_fenicsx.problems.stiffness import check_stiffness, read_materials
from qols_fenicsx.problems.supports import (
    Motions,
    check_functional,
    guides,
    holding,
    planes,
    split_by_freedom,
    supports,
)
from qols_fenicsx.problems.thermal import thermal_strain
from qols_fenicsx.quadrature.integrals import imbalance, is_nonzero, touches
from qols_fenicsx.spaces.norms import Norm

# Above this Poisson ratio, a material gets a pressure as an unknown of its own.
_LOCKS = 0.45
# By dimension: the most cells on which the default degree is three, which bending needs.
_AFFORDABLE = {2: {3: 100_000}, 3: {3: 30_000}}


class ElasticityProblem(Problem):
    """The problem -div σ = f, with σ = 2μ e + λ (tr e) I and e = ε(u) - α (T - T₀) I.

    Data are given as for `EllipticProblem`, and `force` and `traction` may be a `total`. Boundary
    without a condition is free. A traction, a pressure and a spring on one facet add up. The
    solution has `u`, `strain`, `stress`, its falling `principal` values, `tresca`, `von_mises`, and
    `pressure`, -λ tr e. A body that can move rigidly needs loads that balance, and its
    displacement is then orthogonal to those motions.

    Args:
        domain: The domain.
        young: Young's modulus.
        poisson: The Poisson ratio, above -1 and at most 0.5.
        stiffness: In place of those two, the matrix C of σ = C e, in Voigt's order, such as
            `orthotropic` gives. If it and `young` are dicts, each has some of the materials.
        force: The vector f.
        density: The mass per volume, for `gravity` and for `modes`.
        gravity: An acceleration, whose product with the density adds to f.
        displacement: The value of u. A component that is None is free.
        traction: The value of σ n.
        pressure: A pressure P, meaning σ n = -P n.
        symmetry: The keys of plane parts with u·n = 0 and no shear.
        sliding: The same for parts that may be curved.
        plane: In 2D, whether the "strain" or the "stress" is plane.
        spring: The stiffness k of an elastic support, meaning σ n = -k u.
        expansion: The coefficient α of thermal expansion.
        temperature: T, as a datum, or as the `Solution` of a heat problem on any mesh of the same
            domain. The solid's error bars do not count that solution's own error.
        reference_temperature: T₀, at which the solid is free of stress.
    """

    additive_conditions = ("traction", "pressure", "spring")
    may_revolve = True
    _known_motions: Motions | None = None

    def __init__(
        self,
        domain: Domain,
        *,
        young: Datum = None,
        poisson: Datum = None,
        stiffness: Datum = None,
        force: Datum = None,
        density: Datum = None,
        gravity: Datum = None,
        displacement: Datum = None,
        traction: Datum = None,
        pressure: Datum = None,
        symmetry: Any = None,
        sliding: Any = None,
        plane: str = "strain",
        spring: Datum = None,
        expansion: Datum = None,
        temperature: Datum = None,
        reference_temperature: Datum = 0.0,
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        if plane not in ("strain", "stress") or (d == 3 and plane == "stress"):
            raise ValueError(f'plane must be "strain" or, in 2D, "stress"; not {plane!r}.')
        if plane == "stress" and domain.is_revolved:
            raise ValueError('plane="stress" is for a thin plate, and not for a revolved domain.')
        if gravity is not None and density is None:
            raise TypeError("gravity needs a density.")
        self.plane = plane
        self.young, self.poisson, self.stiffness = read_materials(self, young, poisson, stiffness)
        self.density = self.coefficient("density", density)
        self.force = self.coefficient("force", (0.0,) * d if force is None else force, [(d,)])
        if gravity is not None:
            self.force += self.density * self.coefficient("gravity", gravity, [(d,)])
        self.thermal_strain = thermal_strain(self, expansion, temperature, reference_temperature)
        wholly, partly = split_by_freedom(displacement, d)
        conditions = self.conditions(
            displacement=(wholly, (d,)),
            **{"displacement with free components": (partly, (2, d))},
            traction=(traction, (d,)),
            pressure=(pressure, ()),
            spring=(spring, ()),
            symmetry=(planes(symmetry), ()),
            sliding=(planes(sliding, "sliding"), ()),
        )
        if axis := axis_of(domain):
            held, rollers, pulled, pressed, sprung, *_ = conditions
            held |= holding(hierarchy_of(domain), rollers, 1)
            check_off_the_axis(axis, displacement=held, traction=pulled | pressed, spring=sprung)
            conditions = [condition.without(axis) for condition in conditions]
        self.displacement, self.rollers, self.traction, self.pressure, *others = conditions
        self.spring, symmetry, sliding, self.free = others
        symmetry, self.sliding = guides(domain, symmetry, sliding)
        self.symmetry = symmetry | axis
        self.check()

    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional in displacement and pressure."""
        check_functional(
            self, degree, stiffness=self.stiffness is not None, sliding=bool(self.sliding)
        )
        return elasticity(self._solid(), degree, length_scale)

    def error_control(self) -> ErrorControl:
        """Errors are estimated from adjoints. The degree suits bending and the cells' order."""
        labelled = labelled_of(self.domain)
        # Below the order of its cells, a space does not hold the rigid motions.
        order = min(self.domain.mesh.geometry.cmaps[0].degree, 6 - labelled.dim)
        return ErrorControl(
            energy=Norm(self._hooke.product),
            weak_form=self._weak_form(),
            degree=max(affordable_degree(self, _AFFORDABLE), order),
            prefers_minimal=True,
            may_lock=True,
        )

    def check(self) -> None:
        """Raise unless the data are finite, the material is stable, and the loads can be borne."""
        super().check()
        hierarchy, comm = hierarchy_of(self.domain), self.domain.mesh.comm
        young = on_cells(hierarchy.labelled, self.young).min(axis=1)
        if self.stiffness is not None:
            check_stiffness(hierarchy.labelled, self.stiffness, young != 0)
        if anywhere(comm, young <= 0 if self.stiffness is None else young < 0):
            raise ValueError("young must be positive.")
        ratios = on_cells(hierarchy.labelled, self.poisson)
        if anywhere(comm, (ratios <= -1) | (ratios > 0.5)):
            raise ValueError("poisson must be above -1 and at most 0.5.")
        if self.density is not None and anywhere(
            comm, on_cells(hierarchy.labelled, self.density) < 0
        ):
            raise ValueError("density must not be negative.")
        for sides, k, _ in self.spring.parts:
            if anywhere(comm, on_sides(hierarchy.labelled, k, sides, 4) < 0):
                raise ValueError("spring must not be negative.")
        force, _, loads, *_ = Section(self.domain).loads(self.force, self._loads())
        self._motions().check_balance(self.domain, force, loads)
        if (sealed := self._sealed()).any():
            n, weight = ufl.FacetNormal(self.domain.mesh), weight_of(self.domain)
            held = self.displacement | self.rollers.map(lambda rows: rows[1, :])
            growth = [held.map(lambda h: weight * ufl.dot(h, n)), -weight * self._swelling]
            size = held.map(lambda h: weight * ufl.sqrt(ufl.dot(h, h)))
            if change := imbalance(hierarchy, growth, sealed, size):
                beyond = "" if self.thermal_strain is None else " beyond its expansion"
                raise ValueError(
                    f"displacement changes the volume by {change:.6g}{beyond}, which a poisson of "
                    "0.5 does not allow."
                )

    def derived(self, fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
        """The strain, the stress, and its measures."""
        labelled, u = labelled_of(self.domain), fields["u"]
        degree = u.ufl_element().embedded_superdegree - 1 + labelled.is_curved
        tensors = self._tensors(u, fields["pressure"])
        return stored(labelled, degree, tensors, Section(self.domain).size)

    def vibrating(self) -> Self:
        """The same solid without its thermal strain. It needs a density."""
        if self.density is None:
            raise ValueError("The modes of a solid need its mass. Give the problem a density.")
        cold = copy.copy(self)
        cold.thermal_strain = None
        return cold

    @property
    def held(self) -> BoundaryField:
        """The value of u where it is given."""
        return self.displacement

    def stress(self, fields: Mapping[str, fem.Function]) -> Expr:
        """σ, from the displacement and the pressure."""
        return leading(self._tensors(fields["u"], fields["pressure"])[1], Section(self.domain).size)

    def strain_energy(self, u: Expr) -> Expr:
        """2μ |ε(u)|², the part of σ:ε that stays finite at a Poisson ratio of 0.5."""
        return self._hooke.energy(u, u)

    def reaction(self, fields: Mapping[str, fem.Function], v: Expr) -> ufl.Form:
        """The work on v of the traction at the supports, from the volume."""
        section, u = Section(self.domain), fields["u"]
        stress, pull = self._tensors(u, fields["pressure"])[1], self._solid().traction(u)
        return section.work(stress, self.force, pull, v)

    def _weak_form(self) -> WeakForm:
        """The form in displacement, with a pressure only in the materials that would lock."""
        hierarchy, mu, nu = hierarchy_of(self.domain), self._mu, self.poisson
        labelled, obstacle = hierarchy.labelled, own_functional(self, ElasticityProblem)
        section = (hooke := self._hooke).section
        lam, constraint = 2 * mu * nu / (1 - nu if self.plane == "stress" else 1 - 2 * nu), None
        locks = (on_cells(labelled, nu).max(axis=1) > _LOCKS) & (self.plane == "strain")
        if anywhere(labelled.comm, locks):
            held, moduli = self.displacement, [self.young, nu]
            constraint, why = incompressibility(
                hierarchy, moduli, held, held | self.symmetry | self.sliding, locks
            )
            constraint = constraint._replace(
                compliance=section.weight * (1 - 2 * nu) / (2 * mu * nu), sealed=self._sealed()
            )
            lam, obstacle = (
                ufl.conditional(ufl.gt(labelled.cellwise(locks), 0.5), 0, lam),
                obstacle or why,
            )

        def pressure(gradient: Expr, p: Expr | float, swelling: Expr | float) -> Expr:
            return (0 if constraint is None else p) - lam * (ufl.tr(gradient) - swelling)

        def volume(u: Expr, gradient: Expr, p: Expr) -> tuple[Expr, Expr]:
            whole = section.gradient(u, gradient)
            return section.law(hooke.tensors(whole, pressure(whole, p, 0))[1])

        def springs(u: Expr) -> BoundaryField:
            return self.spring.map(lambda k: k * u)

        def fields(u: Expr, gradient: Expr, p: Expr) -> dict[str, Expr]:
            whole = section.gradient(u, gradient)
            own = pressure(whole, p, self._swelling)
            tensors = hooke.tensors(whole, own, self._theta)
            return {"pressure": own, **fields_of(*tensors, section.size)}

        held_back = swelling = None
        if self.thermal_strain is not None:
            rest = ufl.zero(3, 3)
            held_back = hooke.tensors(rest, pressure(rest, 0, self._swelling), self._theta)[1]
            swelling = None if constraint is None else self._swelling
        mass = 1 if self.density is None else self.density
        return WeakForm(
            hierarchy,
            Law(labelled, (labelled.dim,), volume, springs, weight=section.weight, mass=mass),
            section.loads(self.force, self._loads(), held_back, swelling),
            self._supports(),
            tuple(self._motions().fields()),
            constraint=constraint,
            fields=fields,
            obstacle=obstacle,
            names=Names(("momentum", "displacement"), eliminated=("pressure",)),
            sliding=self.sliding,
        )

    def _tensors(self, u: Expr, pressure: Expr) -> tuple[Expr, Expr]:
        hooke = self._hooke
        return hooke.tensors(hooke.section.gradient(u, ufl.grad(u)), pressure, self._theta)

    @property
    def _hooke(self) -> Hooke:
        is_thin = self.plane == "stress"
        return Hooke(Section(self.domain), self._mu, self.stiffness, is_thin, self.spring)

    @property
    def _mu(self) -> Expr:
        return self.young / (2 * (1 + self.poisson))

    @property
    def _theta(self) -> Expr:
        return ufl.zero() if self.thermal_strain is None else self.thermal_strain

    @property
    def _swelling(self) -> Expr:
        """The div u at which there is no pressure."""
        return (2 if self.plane == "stress" else 3) * self._theta

    def _loads(self) -> BoundaryField:
        n = ufl.FacetNormal(self.domain.mesh)
        return self.traction.plus(self.pressure.map(lambda P: -P * n))

    def _supports(self) -> tuple[Dirichlet, ...]:
        normals = smooth_normals(hierarchy_of(self.domain), self.sliding).field
        return supports(self.displacement, self.symmetry, normals, self.rollers)

    def _motions(self) -> Motions:
        """They depend on the mesh alone, unless there are springs, whose Constants may change."""
        hierarchy, known = hierarchy_of(self.domain), self._known_motions
        if known is None or known.hierarchy is not hierarchy or self.spring:
            known = self._known_motions = Motions.left_by(
                self.domain, self._supports(), self.sliding, self.spring
            )
        return known

    def _exposed(self) -> BoundaryField:
        loads = self._loads()
        return loads | (self.spring and self.spring.without(loads)) | self.free

    def _sealed(self) -> np.ndarray:
        """For each piece, whether it is incompressible and cannot bulge anywhere."""
        hierarchy, n = hierarchy_of(self.domain), ufl.FacetNormal(self.domain.mesh)
        sealed = ~touches(hierarchy, self._exposed()) & (self.plane == "strain")
        if not sealed.any():
            return sealed
        is_open = self.rollers.map(lambda rows: ufl.lt(ufl.elem_mult(rows[0, :], n) ** 2, 1 - 1e-9))
        sealed &= ~is_nonzero(hierarchy, is_open.map(lambda test: ufl.conditional(test, 1, 0)))
        return sealed & ~is_nonzero(hierarchy, self.poisson - 0.5)

    def _solid(self) -> Solid:
        sealed, nu = self._sealed(), self.poisson
        cells = sealed[hierarchy_of(self.domain).pieces] if sealed.any() else False
        boundary = self.displacement, self.symmetry, self.rollers, self.spring, self._exposed()
        body = Body(self.domain, self.force, *boundary, cells, self._motions().fields())
        a = nu if self.plane == "stress" else nu / (1 - nu)

        def stress(u: Expr, p: Expr) -> Expr:
            return self.stress({"u": u, "pressure": p})

        return Solid(body, stress, self._mu, a, self._loads(), self._swelling)
