"""Linear isotropic elasticity."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.quadrature_values import interpolated, on_cells, on_sides
from qols_fenicsx.formulations.continuum import Body
from qols_fenicsx.formulations.elasticity import Solid, elasticity
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.weak_form import Dirichlet, Loads, Names, WeakForm
from qols_fenicsx.geometry.domain import Domain, hierarchy_of, labelled_of, shape_tolerance
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem, affordable_degree, own_functional
from qols_fenicsx.problems.regions import incompressibility
from qols_fenicsx.problems.supports import Motions, check_plane, planes, split_by_freedom, supports
from qols_fenicsx.problems.thermal import thermal_strain
from qols_fenicsx.quadrature.integrals import imbalance, imbalances, is_nonzero, touches
from qols_fenicsx.spaces.norms import StrainNorm

# Above this Poisson ratio, a material gets a pressure as an unknown of its own.
_LOCKS = 0.45
# By dimension: the most cells on which the default degree is three, which bending needs.
_AFFORDABLE = {2: {3: 100_000}, 3: {3: 30_000}}


class ElasticityProblem(Problem):
    """The problem -div σ = f, with σ = 2μ e + λ (tr e) I and e = ε(u) - α (T - T₀) I.

    Data are given as for `EllipticProblem`, and `force` and `traction` may be a `total`. Boundary
    without a condition is free. A traction, a pressure and a spring on one facet add up. The
    solution has `u`, `stress`, `von_mises`, and `pressure`, -λ tr e. A body that can move rigidly
    needs loads that balance, and its displacement is then orthogonal to those motions.

    Args:
        domain: The domain.
        young: Young's modulus.
        poisson: The Poisson ratio, above -1 and at most 0.5.
        force: The vector f.
        displacement: The value of u. A component that is None is free.
        traction: The value of σ n.
        pressure: A pressure P, meaning σ n = -P n.
        symmetry: The keys of plane parts with u·n = 0 and no shear.
        plane: In 2D, whether the "strain" or the "stress" is plane.
        spring: The stiffness k of an elastic support, meaning σ n = -k u.
        expansion: The coefficient α of thermal expansion.
        temperature: T, as a datum, or as the `Solution` of a heat problem on any mesh of the same
            domain. The solid's error bars do not count that solution's own error.
        reference_temperature: T₀, at which the solid is free of stress.
    """

    additive_conditions = ("traction", "pressure", "spring")
    _known_motions: Motions | None = None

    def __init__(
        self,
        domain: Domain,
        *,
        young: Datum,
        poisson: Datum,
        force: Datum = None,
        displacement: Datum = None,
        traction: Datum = None,
        pressure: Datum = None,
        symmetry: Any = None,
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
        if young is None or poisson is None:
            raise TypeError("young and poisson must be given, and cannot be None.")
        self.plane = plane
        self.young, self.poisson = (
            self.coefficient("young", young),
            self.coefficient("poisson", poisson),
        )
        self.force = self.coefficient("force", (0.0,) * d if force is None else force, [(d,)])
        self.thermal_strain = thermal_strain(self, expansion, temperature, reference_temperature)
        wholly, partly = split_by_freedom(displacement, d)
        self.displacement, self.rollers, self.traction, self.pressure, *others = self.conditions(
            displacement=(wholly, (d,)),
            **{"displacement with free components": (partly, (2, d))},
            traction=(traction, (d,)),
            pressure=(pressure, ()),
            spring=(spring, ()),
            symmetry=(planes(symmetry), ()),
        )
        self.spring, self.symmetry, self.free = others
        check_plane(hierarchy_of(domain), self.symmetry)
        self.check()

    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional in displacement and pressure."""
        return elasticity(self._solid(), degree, length_scale)

    def error_control(self) -> ErrorControl:
        """Errors are estimated from adjoints. The degree suits bending and the cells' order."""
        labelled = labelled_of(self.domain)
        # Below the order of its cells, a space does not hold the rigid motions.
        order = min(self.domain.mesh.geometry.cmaps[0].degree, 6 - labelled.dim)
        return ErrorControl(
            energy=StrainNorm(2 * self._mu, boundary=self.spring),
            weak_form=self._weak_form(),
            degree=max(affordable_degree(self, _AFFORDABLE), order),
            prefers_minimal=True,
            may_lock=True,
        )

    def check(self) -> None:
        """Raise unless the data are finite, the material is stable, and the loads can be borne."""
        super().check()
        hierarchy, comm = hierarchy_of(self.domain), self.domain.mesh.comm
        if anywhere(comm, on_cells(hierarchy.labelled, self.young) <= 0):
            raise ValueError("young must be positive.")
        ratios = on_cells(hierarchy.labelled, self.poisson)
        if anywhere(comm, (ratios <= -1) | (ratios > 0.5)):
            raise ValueError("poisson must be above -1 and at most 0.5.")
        for sides, k, _ in self.spring.parts:
            if anywhere(comm, on_sides(hierarchy.labelled, k, sides, 4) < 0):
                raise ValueError("spring must not be negative.")
        self._check_balance()
        if (sealed := self._sealed()).any():
            n = ufl.FacetNormal(self.domain.mesh)
            held = self.displacement | self.rollers.map(lambda rows: rows[1, :])
            growth = [held.map(lambda h: ufl.dot(h, n)), -self._swelling]
            size = held.map(lambda h: ufl.sqrt(ufl.dot(h, h)))
            if change := imbalance(hierarchy, growth, sealed, size):
                beyond = "" if self.thermal_strain is None else " beyond its expansion"
                raise ValueError(
                    f"displacement changes the volume by {change:.6g}{beyond}, which a poisson of "
                    "0.5 does not allow."
                )

    def derived(self, fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
        """The stress and its von Mises value."""
        labelled, u = labelled_of(self.domain), fields["u"]
        degree = u.ufl_element().embedded_superdegree - 1 + labelled.is_curved
        values = self._stresses(ufl.grad(u), fields["pressure"])
        return {name: interpolated(labelled, value, degree, name) for name, value in values.items()}

    @property
    def held(self) -> BoundaryField:
        """The value of u where it is given."""
        return self.displacement

    def stress(self, fields: Mapping[str, fem.Function]) -> Expr:
        """σ, from the displacement and the pressure."""
        return self._stresses(ufl.grad(fields["u"]), fields["pressure"])["stress"]

    def strain_energy(self, u: Expr) -> Expr:
        """2μ |ε(u)|², the part of σ:ε that stays finite at a Poisson ratio of 0.5."""
        return 2 * self._mu * ufl.sym(ufl.grad(u)) ** 2

    def reaction(self, fields: Mapping[str, fem.Function], v: Expr) -> ufl.Form:
        """The work on v of the traction at the supports, from the volume."""
        solid = self._solid()
        return solid.body.work(self.stress(fields), solid.traction(fields["u"]), v)

    def _weak_form(self) -> WeakForm:
        """The form in displacement, with a pressure only in the materials that would lock."""
        hierarchy, mu, nu = hierarchy_of(self.domain), self._mu, self.poisson
        labelled, obstacle = hierarchy.labelled, own_functional(self, ElasticityProblem)
        lam, constraint = 2 * mu * nu / (1 - nu if self.plane == "stress" else 1 - 2 * nu), None
        locks = (on_cells(labelled, nu).max(axis=1) > _LOCKS) & (self.plane == "strain")
        if anywhere(labelled.comm, locks):
            held, moduli = self.displacement, [self.young, nu]
            constraint, why = incompressibility(
                hierarchy, moduli, held, held | self.symmetry, locks
            )
            constraint = constraint._replace(
                compliance=(1 - 2 * nu) / (2 * mu * nu), sealed=self._sealed()
            )
            lam, obstacle = (
                ufl.conditional(ufl.gt(labelled.cellwise(locks), 0.5), 0, lam),
                obstacle or why,
            )

        def volume(u: Expr, gradient: Expr, p: Expr) -> tuple[Expr, float]:
            swelling = lam * ufl.tr(gradient) - (0 if constraint is None else p)
            return 2 * mu * ufl.sym(gradient) + swelling * ufl.Identity(len(u)), 0

        def springs(u: Expr) -> BoundaryField:
            return self.spring.map(lambda k: k * u)

        def fields(u: Expr, gradient: Expr, p: Expr) -> dict[str, Expr]:
            pressure = p - lam * (ufl.tr(gradient) - self._swelling)
            return {"pressure": pressure, **self._stresses(gradient, pressure)}

        loads = Loads(self.force, None, self._loads())
        if self.thermal_strain is not None:
            held_back = -(2 * mu * self._theta + lam * self._swelling) * ufl.Identity(labelled.dim)
            swelling = None if constraint is None else self._swelling
            loads = loads._replace(source_flux=held_back, divergence=swelling)
        return WeakForm(
            hierarchy,
            Law(labelled, (labelled.dim,), volume, springs),
            loads,
            self._supports(),
            tuple(self._motions().fields()),
            constraint=constraint,
            fields=fields,
            obstacle=obstacle,
            names=Names(("momentum", "displacement"), eliminated=("pressure",)),
        )

    def _stresses(self, gradient: Expr, pressure: Expr) -> dict[str, Expr]:
        """The stress, and its von Mises value, which counts the stress across the plane too."""
        dim, pressure = gradient.ufl_shape[0], pressure + 2 * self._mu * self._theta
        stress = 2 * self._mu * ufl.sym(gradient) - pressure * ufl.Identity(dim)
        across = -pressure if dim == 2 and self.plane == "strain" else 0
        mean = (ufl.tr(stress) + across) / 3
        square = (stress - mean * ufl.Identity(dim)) ** 2
        square += (across - mean) ** 2 if dim == 2 else 0
        return {"stress": stress, "von_mises": ufl.sqrt(1.5 * square)}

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
        return supports(self.displacement, self.symmetry, self.rollers)

    def _motions(self) -> Motions:
        """They depend on the mesh alone, unless there are springs, whose Constants may change."""
        hierarchy, known = hierarchy_of(self.domain), self._known_motions
        if known is None or known.hierarchy is not hierarchy or self.spring:
            known = self._known_motions = Motions.left_by(hierarchy, self._supports(), self.spring)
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
        return Solid(body, self._mu, a, self._loads(), self._theta, self._swelling)

    def _check_balance(self) -> None:
        hierarchy, motions, loads = hierarchy_of(self.domain), self._motions(), self._loads()
        sizes = ufl.sqrt(self.force**2), loads.map(lambda t: ufl.sqrt(t**2))
        share = shape_tolerance(self.domain) if motions.free.size else 0
        works = np.zeros(motions.free.shape[:2])
        for i, motion in enumerate(motions.fields()):
            terms = [ufl.dot(self.force, motion), loads.map(partial(ufl.dot, motion))]
            works[:, i] = imbalances(hierarchy, terms, *sizes, share=share)
        if works.any():
            piece = int(np.argmax(np.abs(works).max(axis=1)))
            raise ValueError(
                f"Nothing prevents {motions.describe(piece, works[piece] @ motions.free[piece])}, "
                "and the force, traction and pressure drive it. Give a displacement, a spring or a "
                "symmetry."
            )
