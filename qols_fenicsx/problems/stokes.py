"""The Stokes equations in velocity, pressure and vorticity (paper, §5)."""

import numpy as np
from ufl import FacetNormal, dot, zero

from qols_fenicsx.domains.domain import Domain, hierarchy_of, labelled_of
from qols_fenicsx.forms.integrals import imbalance
from qols_fenicsx.forms.sampling import is_uniform, on_cells
from qols_fenicsx.formulations.vorticity import vorticity
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.mesh.labelled import measures
from qols_fenicsx.parallel import anywhere, total, total_count
from qols_fenicsx.problems.expressions import Datum
from qols_fenicsx.problems.problem import Problem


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
            comm, points = domain.mesh.comm, labelled_of(domain).side_points(uncovered.sides)
            raise ValueError(
                f"velocity must cover the whole boundary, but leaves out "
                f"{total_count(comm, len(points))} facets, of total "
                f"{'length' if d == 2 else 'area'} {total(comm, measures(points)):.6g}."
            )
        self.check()

    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional of the paper's §5."""
        f = zero(self.domain.mesh.topology.dim) if self.force is None else self.force
        g = zero() if self.divergence is None else self.divergence
        return vorticity(self.domain, degree, length_scale, self.viscosity, f, g, self.velocity)

    def check(self) -> None:
        """Raise unless the data are finite, ν is a positive constant, and mass balances."""
        super().check()
        mesh = self.domain.mesh
        if self.viscosity is None or not is_uniform(self.viscosity):
            raise ValueError(
                "viscosity must be a number or a Constant: the vorticity form of the equations "
                "does not hold for one that varies."
            )
        if anywhere(mesh.comm, on_cells(labelled_of(self.domain), self.viscosity) <= 0):
            raise ValueError("viscosity must be positive.")
        outflow = self.velocity.map(lambda h: dot(h, FacetNormal(mesh)))
        sources = [] if self.divergence is None else [-self.divergence]
        if mismatch := imbalance(hierarchy_of(self.domain), [outflow, *sources], np.array(True)):
            raise ValueError(
                "velocity contradicts the divergence: its net outflow must equal ∫ divergence, "
                f"but the two differ by {mismatch:.6g}."
            )
