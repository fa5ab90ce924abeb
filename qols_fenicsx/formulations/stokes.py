"""Stokes flow in velocity and pressure."""

from dataclasses import dataclass

from ufl import FacetNormal, Identity, div, grad, sym
from ufl.core.expr import Expr

from qols_fenicsx import weights
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.formulations.continuum import Balance, Body, Emphasis, mixed
from qols_fenicsx.least_squares.functional import LeastSquares

# Heavy constraints conserve mass. They are free where the preconditioner is a factorisation, as
# in 2D, and cost iterations under multigrid.
_EMPHASIS = {2: Emphasis(8, 256, 12), 3: Emphasis(1, 16, 4)}


@dataclass(frozen=True, eq=False)
class Flow:
    """-div(2ν ε(u)) + ∇(p + νg) = f and div u = g. For constant ν, that is -νΔu + ∇p = f."""

    body: Body
    nu: Expr
    g: Expr
    traction: BoundaryField
    outflow: BoundaryField
    is_uniform: bool

    def stress(self, u: Expr, p: Expr) -> Expr:
        """The stress whose divergence balances the force."""
        return 2 * self.nu * sym(grad(u)) - (p + self.nu * self.g) * Identity(len(u))

    def pull(self, u: Expr) -> BoundaryField:
        """What the conditions say that its traction is. Only tangential derivatives occur."""
        n = FacetNormal(self.body.domain.mesh)
        turning = self.nu * (grad(u).T * n - div(u) * n)
        given = self.traction.map(lambda t: t - self.nu * self.g * n)
        return given | self.outflow.map(lambda P: turning - P * n)


def stokes(flow: Flow, degree: int, length: float) -> LeastSquares:
    """The functional, over the least viscosity so that it estimates the H¹ error of u."""
    body, nu, domain = flow.body, flow.nu, flow.body.domain
    unit = weights.constant(domain, weights.smallest(domain, weights.cell_means(domain, nu)))
    n = FacetNormal(domain.mesh)

    def volume(u: Expr, p: Expr) -> Expr:
        return div(u) - flow.g

    def uncoupled(u: Expr, p: Expr) -> Expr:
        return nu * grad(u) - p * Identity(len(u))

    if flow.is_uniform and not flow.traction and not body.symmetry:
        # In the form with νΔu the components part, and share one small factorisation.
        law = Balance(
            nu / unit, False, unit, uncoupled, lambda _: flow.outflow.map(lambda P: -P * n), volume
        )
    else:
        law = Balance(2 * nu / unit, True, unit, flow.stress, flow.pull, volume)
    return mixed(body, law, degree, length, "velocity", _EMPHASIS[domain.mesh.topology.dim])
