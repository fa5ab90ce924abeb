"""The second-order elliptic problem (paper, §3.1)."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.sampling import on_cells
from qols_fenicsx.formulations.mild import mild
from qols_fenicsx.formulations.mild_weak import mild_weak
from qols_fenicsx.formulations.second_order import second_order
from qols_fenicsx.formulations.weights import elliptic_norms
from qols_fenicsx.least_squares.data import Datum
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.least_squares.means import imbalance, piece_sums, touches
from qols_fenicsx.least_squares.problem import Problem
from qols_fenicsx.mesh.domain import Domain
from qols_fenicsx.parallel import collectively

FORMULATIONS = {
    "mild": mild,
    "mixed": mild,
    "mild-weak": mild_weak,
    "mixed-weak": mild_weak,
    "second-order": second_order,
}


class EllipticProblem(Problem):
    """The problem -div(A∇u) + b·∇u + c u = g + div g₂, with the flux p = A∇u + g₂.

    A datum is a number, a tuple or array, a UFL expression on `domain.mesh`, or a callable from
    the UFL coordinate to one of those. A coefficient may be a dict of data by cell tag or group
    name. A boundary condition is a dict of data by facet tag, group name or coordinate
    predicate, or a bare datum for all the boundary that the others leave. Boundary without a
    condition is insulated. Where nothing fixes the level of u, its mean is zero.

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
    """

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
    ):
        super().__init__(domain)
        d = domain.mesh.topology.dim
        diffusion = 1.0 if diffusion is None else diffusion
        self.diffusion = self.coefficient("diffusion", diffusion, [(), (d, d)])
        self.advection = self.coefficient("advection", advection, [(d,)])
        self.reaction = self.coefficient("reaction", reaction)
        self.source = self.coefficient("source", source)
        self.source_flux = self.coefficient("source_flux", source_flux, [(d,)])
        self.dirichlet, neumann, self.robin, insulated = self.conditions(
            dirichlet=(dirichlet, ()), neumann=(neumann, ()), robin=(robin, (2,))
        )
        self.neumann = neumann | insulated
        self.check()

    def least_squares(
        self, degree: int, length_scale: float, formulation: str = "mild"
    ) -> LeastSquares:
        """The functional of one of the paper's formulations."""
        if formulation not in FORMULATIONS:
            raise ValueError(
                f"formulation must be one of {list(FORMULATIONS)}, not {formulation!r}."
            )
        self._check_diffusion()
        return FORMULATIONS[formulation](self, degree, elliptic_norms(self, length_scale))

    def check(self) -> None:
        """Raise unless the data are finite, A is positive definite, and sources balance."""
        super().check()
        self._check_diffusion()
        floating = self._floating_pieces()
        # With advection, the balance involves the adjoint's kernel, which is not known.
        if floating.any() and not self._is_nonzero(self.advection).any():
            sources = [] if self.source is None else [self.source]
            inflow = self.neumann | self.robin.map(lambda pair: pair[1])
            if mismatch := imbalance(self.domain, [*sources, inflow], floating):
                raise ValueError(
                    "The neumann data contradict the source: with no dirichlet, robin or reaction "
                    f"term, ∫ source + ∮ neumann must be zero, but it is {mismatch:.6g}."
                )

    def _functional(self, degree: int, length_scale: float, formulation: str) -> LeastSquares:
        return self.least_squares(degree, length_scale, formulation)

    def _flux(self, u: Expr) -> Expr:
        """A∇u + g₂."""
        flux = self.diffusion * ufl.grad(u)
        return flux if self.source_flux is None else flux + self.source_flux

    def _sink(self, u: Expr) -> Expr:
        """b·∇u + c u - g, which is div p at the solution."""
        sink = ufl.zero()
        if self.advection is not None:
            sink += ufl.dot(self.advection, ufl.grad(u))
        if self.reaction is not None:
            sink += self.reaction * u
        return sink if self.source is None else sink - self.source

    def _inflow(self, u: Expr) -> BoundaryField:
        """What the Neumann and Robin conditions say that n·p is."""
        return self.neumann | self.robin.map(lambda pair: pair[1] - pair[0] * u)

    def _floating_pieces(self) -> np.ndarray:
        """For each piece of the mesh, whether a constant can be added to u there."""
        cells = self.domain._labelled.sides(self.dirichlet.facets)[:, 0]
        fixed = piece_sums(self.domain, np.ones(len(cells)), cells) > 0
        if not fixed.all():
            fixed |= touches(self.domain, self.robin.map(lambda pair: pair[0]))
            fixed |= self._is_nonzero(self.reaction)
        return ~fixed

    def _is_nonzero(self, coefficient: Expr | None) -> np.ndarray:
        """For each piece, whether a coefficient is nonzero somewhere in it."""
        values = on_cells(self.domain._labelled, ufl.zero() if coefficient is None else coefficient)
        return piece_sums(self.domain, values.any(axis=tuple(range(1, values.ndim)))) > 0

    def _check_diffusion(self) -> None:
        values = on_cells(self.domain._labelled, self.diffusion)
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
