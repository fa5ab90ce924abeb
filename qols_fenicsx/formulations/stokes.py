"""The Stokes equations in velocity, pressure and vorticity (paper, §5)."""

import numpy as np
from ufl import FacetNormal, Form, curl, div, dot, dx, inner, zero
from ufl.core.expr import Expr

from qols_fenicsx.forms.compiling import Constant
from qols_fenicsx.forms.sampling import is_uniform, on_cells
from qols_fenicsx.least_squares.data import Datum
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.least_squares.means import imbalance
from qols_fenicsx.least_squares.problem import Problem
from qols_fenicsx.mesh.domain import Domain
from qols_fenicsx.mesh.labelled import measures
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.solvers.norms import H1Norm, HdivNorm, L2Norm

# The paper weighs all residuals alike. These weights conserve mass better, bring the estimator
# close to the H¹ error of u, and save iterations.
_CONSTRAINT_WEIGHT = 16.0
_VORTICITY_WEIGHT = 4.0


class StokesProblem(Problem):
    """The problem -ν Δu + ∇p = f, div u = g, with u given on the whole boundary.

    Data are given as for `EllipticProblem`. The pressure has mean zero.

    Args:
        domain: The domain.
        viscosity: ν, positive and the same everywhere.
        force: The vector f.
        divergence: The scalar g.
        velocity: The value of u on the boundary. Its net outflow must equal ∫ g.
    """

    def __init__(
        self,
        domain: Domain,
        *,
        viscosity: Datum = 1.0,
        force: Datum = None,
        divergence: Datum = None,
        velocity: Datum = None,
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        self.viscosity = self.coefficient("viscosity", viscosity)
        self.force = self.coefficient("force", force, [(d,)])
        self.divergence = self.coefficient("divergence", divergence)
        self.velocity, uncovered = self.conditions(velocity=(velocity, (d,)))
        if uncovered:
            comm, points = domain.mesh.comm, domain._labelled.facet_points(uncovered.facets)
            raise ValueError(
                f"velocity must cover the whole boundary, but leaves out "
                f"{comm.allreduce(len(points))} facets, of total "
                f"{'length' if d == 2 else 'area'} {total(comm, measures(points)):.6g}."
            )
        self.check()

    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional of the paper's §5."""
        mesh, q = self.domain.mesh, degree - 1
        d, nu = mesh.topology.dim, self.viscosity
        f = zero(d) if self.force is None else self.force
        g = zero() if self.divergence is None else self.divergence
        area = Constant(mesh, length_scale**2)
        gamma, kappa = _CONSTRAINT_WEIGHT, _VORTICITY_WEIGHT

        ls = LeastSquares(self.domain)
        u = ls.unknown("u", ("P", q + 1, (d,)), H1Norm(kappa, gamma / area, divergence=gamma))
        p = ls.unknown("pressure", ("DG", q), L2Norm(1 / nu**2), mean_zero=True)
        omega = ls.unknown("vorticity", ("DG", q) if d == 2 else ("DG", q, (3,)), L2Norm(kappa))

        def momentum(v: Expr) -> Form:
            return (inner(omega, curl(v)) + (g - p / nu) * div(v) - dot(f, v) / nu) * dx

        ls.dual_residual(
            "momentum", momentum, q + d, H1Norm(), shape=(d,), vanishes_on=self.velocity
        )
        ls.l2_residual(div(u) - g, gamma)
        ls.l2_residual(omega - curl(u), kappa)
        boundary_norm = HdivNorm(1 / gamma, area / gamma, length_scale)
        ls.trace_residual("velocity", self.velocity.map(lambda h: u - h), q + 2, boundary_norm)
        return ls

    def check(self) -> None:
        """Raise unless the data are finite, ν is a positive constant, and mass balances."""
        super().check()
        mesh = self.domain.mesh
        if self.viscosity is None or not is_uniform(self.viscosity):
            raise ValueError(
                "viscosity must be a number or a Constant: the vorticity form of the equations "
                "does not hold for one that varies."
            )
        if anywhere(mesh.comm, on_cells(self.domain._labelled, self.viscosity) <= 0):
            raise ValueError("viscosity must be positive.")
        outflow = self.velocity.map(lambda h: dot(h, FacetNormal(mesh)))
        sources = [] if self.divergence is None else [-self.divergence]
        if mismatch := imbalance(self.domain, [outflow, *sources], np.array(True)):
            raise ValueError(
                "velocity contradicts the divergence: its net outflow must equal ∫ divergence, "
                f"but the two differ by {mismatch:.6g}."
            )
