"""Linear elasticity in displacement and pressure, which does not lock."""

from collections.abc import Callable
from dataclasses import dataclass

from ufl import div
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.formulations.continuum import Balance, Body, Emphasis, mixed
from qols_fenicsx.least_squares.functional import LeastSquares

# Heavier constraints stiffen a coarse mesh.
_EMPHASIS = Emphasis(volume=1, passages=16, boundary=4)


@dataclass(frozen=True, eq=False)
class Solid:
    """-div stress(u, p) = f and p = -λ (div u - swelling), for an isotropic material.

    The factor a = λ / (λ + 2μ) stays finite. The swelling is the trace of the thermal strain.
    """

    body: Body
    stress: Callable[[Expr, Expr], Expr]
    mu: Expr
    a: Expr
    loads: BoundaryField
    swelling: Expr

    def traction(self, u: Expr) -> BoundaryField:
        """The loads, with the pull of the springs."""
        return self.loads | self.body.springs.map(lambda k: -k * u)


def elasticity(solid: Solid, degree: int, length: float) -> LeastSquares:
    """The functional, whose root estimates the error in the strain energy."""
    a, b = solid.a, (1 - solid.a) / (2 * solid.mu)

    def volume(u: Expr, p: Expr) -> Expr:
        return a * (div(u) - solid.swelling) + b * p

    law = Balance(2 * solid.mu, True, 1.0, solid.stress, solid.traction, volume, a, b)
    return mixed(solid.body, law, degree, length, "displacement", _EMPHASIS)
