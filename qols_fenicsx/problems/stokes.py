"""The Stokes equations."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.domains.domain import Domain, hierarchy_of, labelled_of, weight_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.forms.quadrature_values import interpolated, is_uniform, on_cells
from qols_fenicsx.formulations.continuum import Body
from qols_fenicsx.formulations.stokes import Flow, stokes
from qols_fenicsx.formulations.vorticity import vorticity
from qols_fenicsx.galerkin.law import Law
from qols_fenicsx.galerkin.weak_form import Dirichlet, Names, Tractions, WeakForm
from qols_fenicsx.geometry.smooth_normals import curvature, smooth_normals
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.mesh.labelled import measures
from qols_fenicsx.parallel import anywhere, total, total_count
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.error_control import ErrorControl
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.hooke import Hooke
from qols_fenicsx.problems.problem import Problem, affordable_degree, own_functional
from qols_fenicsx.problems.regions import incompressibility
from qols_fenicsx.problems.section import Section, axis_of, check_off_the_axis, leading
from qols_fenicsx.problems.supports import Motions, check_functional, guides, planes, supports
from qols_fenicsx.quadrature.integrals import imbalance, touches
from qols_fenicsx.spaces.norms import Norm

# By dimension: the most cells of a first mesh on which a certified run has degree three.
_AFFORDABLE = {2: {3: 3_000}, 3: {3: 1_500}}
# The grad-div term, over the viscosity, which conserves mass on coarse meshes. It is free under a
# factorisation, as in 2D, and costs iterations under multigrid.
_GRAD_DIV = {2: 16.0, 3: 1.0}


class StokesProblem(Problem):
    """The problem -div(2ν ε(u)) + ∇(p + νg) = f, div u = g; for constant ν, -ν Δu + ∇p = f.

    Data are given as for `EllipticProblem`, and the conditions must cover the boundary. The
    solution has `u`, `pressure` and `vorticity`. Where no traction or outflow fixes the pressure,
    its mean is zero, and the net outflow must equal ∫ g.

    Args:
        domain: The domain.
        viscosity: The positive ν. It may vary, or jump between materials.
        force: The vector f.
        divergence: The scalar g.
        velocity: The value of u.
        traction: The value of (2ν ε(u) - p I) n.
        outflow: A pressure P, meaning ν ∂u/∂n - p n = -P n. Poiseuille flow passes through.
        symmetry: The keys of plane parts with u·n = 0 and no shear.
        sliding: The same for parts that may be curved.
    """

    formulations = ("velocity-pressure", "vorticity")
    may_revolve = True

    def __init__(
        self,
        domain: Domain,
        *,
        viscosity: Datum = 1.0,
        force: Datum = None,
        divergence: Datum = None,
        velocity: Datum = None,
        traction: Datum = None,
        outflow: Datum = None,
        symmetry: Any = None,
        sliding: Any = None,
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        self.viscosity = self.coefficient("viscosity", viscosity)
        self.force = self.coefficient("force", force, [(d,)])
        self.divergence = self.coefficient("divergence", divergence)
        conditions = self.conditions(
            velocity=(velocity, (d,)),
            traction=(traction, (d,)),
            outflow=(outflow, ()),
            symmetry=(planes(symmetry), ()),
            sliding=(planes(sliding, "sliding"), ()),
        )
        if axis := axis_of(domain):
            check_off_the_axis(axis, velocity=conditions[0], outflow=conditions[2])
            conditions = [condition.without(axis) for condition in conditions]
        self.velocity, self.traction, self.outflow, symmetry, sliding, uncovered = conditions
        if uncovered:
            comm, points = domain.mesh.comm, labelled_of(domain).side_points(uncovered.sides)
            raise ValueError(
                "velocity must cover the boundary that has no traction, outflow or symmetry, but "
                f"leaves out {total_count(comm, len(points))} facets, of total "
                f"{'length' if d == 2 else 'area'} {total(comm, measures(points)):.6g}."
            )
        symmetry, self.sliding = guides(domain, symmetry, sliding)
        self.symmetry = symmetry | axis
        motions = Motions.left_by(domain, self._supports(), self.sliding)
        if motions.free.size:
            piece = int(np.argmax(motions.free[:, 0].any(axis=1)))
            raise ValueError(
                "velocity is given nowhere on a piece of the fluid, so nothing prevents "
                f"{motions.describe(piece, motions.free[piece, 0])}."
            )
        self.check()

    def least_squares(
        self, degree: int, length_scale: float, formulation: str | None = None
    ) -> LeastSquares:
        """The functional in velocity and pressure, or the paper's (§5) with the "vorticity"."""
        flow = self._flow()
        # The elliptic names are accepted, and mean the default.
        if formulation not in (None, *self.formulations, *EllipticProblem.formulations):
            raise ValueError(
                f"formulation must be one of {list(self.formulations)}, not {formulation!r}."
            )
        check_functional(self, degree, sliding=bool(self.sliding))
        if formulation != "vorticity":
            return stokes(flow, degree, length_scale)
        if flow.body.exposed or self.symmetry or not flow.is_uniform:
            raise ValueError(
                'formulation="vorticity" needs velocity on the whole boundary, and viscosity must '
                "be a number or a Constant."
            )
        force = flow.body.force
        return vorticity(self.domain, degree, length_scale, flow.nu, force, flow.g, self.velocity)

    def error_control(self) -> ErrorControl:
        """Errors are estimated from adjoints, and the default pair is Taylor and Hood's."""
        return ErrorControl(
            energy=Norm(self._newton.product),
            weak_form=self._weak_form(),
            certified_degree=affordable_degree(self, _AFFORDABLE),
            prefers_minimal=True,
        )

    def check(self) -> None:
        """Raise unless the data are finite, ν is positive, and mass balances."""
        super().check()
        mesh, hierarchy = self.domain.mesh, hierarchy_of(self.domain)
        if self.viscosity is None or anywhere(
            mesh.comm, on_cells(hierarchy.labelled, self.viscosity) <= 0
        ):
            raise ValueError("viscosity must be positive.")
        if (sealed := ~touches(hierarchy, self.traction | self.outflow)).any():
            weight = weight_of(self.domain)
            outflow = self.velocity.map(lambda h: weight * ufl.dot(h, ufl.FacetNormal(mesh)))
            sources = [] if self.divergence is None else [-weight * self.divergence]
            speed = self.velocity.map(lambda h: weight * ufl.sqrt(ufl.dot(h, h)))
            if mismatch := imbalance(hierarchy, [outflow, *sources], sealed, speed):
                raise ValueError(
                    "velocity contradicts the divergence: its net outflow must equal ∫ divergence, "
                    f"but the two differ by {mismatch:.6g}. An outlet may have `outflow` instead."
                )

    def derived(self, fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
        """The vorticity, unless it is an unknown."""
        if "vorticity" in fields:
            return {}
        u = fields["u"]
        degree = u.ufl_element().embedded_superdegree - 1
        return {
            "vorticity": interpolated(labelled_of(self.domain), ufl.curl(u), degree, "vorticity")
        }

    def vibrating(self) -> NoReturn:
        """Raise, since a flow without inertia does not vibrate."""
        raise TypeError("A Stokes flow has no inertia, and so no modes.")

    @property
    def held(self) -> BoundaryField:
        """The value of u where it is given."""
        return self.velocity

    def stress(self, fields: Mapping[str, fem.Function]) -> Expr:
        """2ν ε(u) - p I."""
        return leading(self._stress(fields["u"], fields["pressure"]), Section(self.domain).size)

    def strain_energy(self, u: Expr) -> Expr:
        """2ν |ε(u)|², the power that is dissipated per volume."""
        return self._newton.energy(u, u)

    def reaction(self, fields: Mapping[str, fem.Function], v: Expr) -> ufl.Form:
        """The work on v of the traction at the walls and planes of symmetry, from the volume."""
        flow, u, n = self._flow(), fields["u"], ufl.FacetNormal(self.domain.mesh)
        section, swelling = Section(self.domain), flow.nu * flow.g
        walls = (self.velocity | self.symmetry | self.sliding).map(lambda _: ufl.zero(len(n)))
        pull = (self.traction | walls).map(lambda t: t - swelling * n)
        pull |= self.outflow.map(lambda P: self._turning(u) - P * n)
        return section.work(
            self._stress(u, fields["pressure"] + swelling), flow.body.force, pull, v
        )

    def _turning(self, u: Expr) -> Expr:
        """What the traction has beyond ν ∂u/∂n - p n. Only tangential derivatives occur."""
        n, spread = (
            ufl.FacetNormal(self.domain.mesh),
            ufl.tr(Section(self.domain).gradient(u, ufl.grad(u))),
        )
        return self.viscosity * (ufl.grad(u).T * n - spread * n)

    def _supports(self) -> tuple[Dirichlet, ...]:
        return supports(self.velocity, self.symmetry, self._normals)

    @property
    def _normals(self) -> BoundaryField:
        return smooth_normals(hierarchy_of(self.domain), self.sliding).field

    @property
    def _newton(self) -> Hooke:
        """Newton's law of viscosity, which is Hooke's for the velocity."""
        no_springs = BoundaryField(self.domain.mesh)
        return Hooke(Section(self.domain), self.viscosity, None, False, no_springs)

    def _stress(self, u: Expr, p: Expr) -> Expr:
        law = self._newton
        return law.tensors(law.section.gradient(u, ufl.grad(u)), p)[1]

    def _weak_form(self) -> WeakForm:
        """The form with νΔu where that holds the conditions, and otherwise with the strain."""
        hierarchy, flow, nu = hierarchy_of(self.domain), self._flow(), self.viscosity
        n, held = ufl.FacetNormal(self.domain.mesh), self.velocity
        closed = held | self.symmetry | self.sliding
        constraint, obstacle = incompressibility(hierarchy, [nu], held, closed)
        inflow = self.traction.map(lambda t: t - nu * flow.g * n) | self.outflow.map(
            lambda P: -P * n
        )
        is_laplacian = flow.is_uniform and not self.traction and (self.outflow or not self.sliding)
        grad_div = weights.constant(self.domain, _GRAD_DIV[len(n)]) * nu
        swelling = -(grad_div + (0 if is_laplacian else nu)) * flow.g * ufl.Identity(3)
        section = Section(self.domain)

        def volume(u: Expr, gradient: Expr, p: Expr) -> tuple[Expr, Expr]:
            whole = section.gradient(u, gradient)
            shear = nu * whole if is_laplacian else 2 * nu * ufl.sym(whole)
            return section.law(shear + (grad_div * ufl.tr(whole) - p) * ufl.Identity(3))

        def curving(u: Expr) -> BoundaryField:
            """With νΔu, a curved wall is free of shear if it pulls by its curvature."""
            return self._normals.map(lambda normal: -nu * curvature(normal) * u)

        def excess(u: Expr) -> Expr:
            swelling = nu * flow.g * n
            return section.weight * (swelling + self._turning(u) if is_laplacian else swelling)

        def follower(u: Expr) -> BoundaryField:
            return self.outflow.map(lambda _: section.weight * self._turning(u))

        def fields(u: Expr, gradient: Expr, p: Expr) -> dict[str, Expr]:
            curl = [
                gradient[j, i] - gradient[i, j]
                for i, j in ((1, 2), (2, 0), (0, 1))[6 - 2 * len(n) :]
            ]
            return {"pressure": p, "vorticity": ufl.as_vector(curl) if len(n) == 3 else curl[0]}

        if is_unsymmetric := bool(self.outflow) and not is_laplacian:
            obstacle = "an outflow beside a traction or a varying viscosity is unsymmetric"
        return WeakForm(
            hierarchy,
            Law(
                hierarchy.labelled,
                (len(n),),
                volume,
                curving if is_laplacian else None,
                weight=section.weight,
            ),
            section.loads(
                self.force, inflow, None if self.divergence is None else swelling, self.divergence
            ),
            self._supports(),
            constraint=constraint,
            fields=fields,
            tractions=Tractions(excess, follower if is_unsymmetric else None),
            obstacle=own_functional(self, StokesProblem) or obstacle,
            names=Names(("momentum", "velocity"), others=("vorticity",)),
            sliding=self.sliding,
            unit=weights.smallest(self.domain, weights.cell_means(self.domain, nu)),
        )

    def _flow(self) -> Flow:
        hierarchy, exposed = hierarchy_of(self.domain), self.traction | self.outflow
        sealed = ~touches(hierarchy, exposed)
        force = self.force
        if force is None:
            force = Constant(self.domain.mesh, np.zeros(hierarchy.labelled.dim))
        cells = sealed[hierarchy.pieces] if sealed.any() else False
        none = BoundaryField(self.domain.mesh)
        body = Body(self.domain, force, self.velocity, self.symmetry, none, none, exposed, cells)
        g = ufl.zero() if self.divergence is None else self.divergence
        return Flow(
            body, self.viscosity, g, self.traction, self.outflow, is_uniform(self.viscosity)
        )
