"""The energy norm of an elliptic problem, with the constants of its cells.

Everything is pulled back to the frames, where an integral is a mean, with the measure in the
density. The constants are those of "The residual's bound" in docs/certificate.md.
"""

from itertools import combinations
from typing import Self

import numpy as np

from qols_fenicsx.bounds.equilibration import FluxEquilibrator
from qols_fenicsx.bounds.flux_basis import flux_basis
from qols_fenicsx.bounds.joint_terms import JointEnergy
from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.quadrature.adaptive_quadrature import (
    CAUTION,
    AdaptiveQuadrature,
    Checked,
    Reduction,
)
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, dot, hat_slopes, times


class Energy:
    """The energy norm of a problem on its mesh, with |c| and |α|. Use it in a `with` block.

    Args:
        problem: The problem.
        frames: Those of its mesh.
        degree: The degree of the fluxes' divergence.
        highest: That of the highest function whose energy is needed.
        loads: All whose residuals will be bounded.
        alpha: The Robin coefficient of the norm, if it is not the problem's.

    Attributes:
        cells: The rules on the cells.
        sides: Those on the sides with a load or a Robin condition.
        contact: The terms of the joints, if there are any.
        metric: For each frame, the mean of the matrix that gives a flux's energy.
        poincare: For each cell, the Poincaré constant D/π of Payne and Weinberger.
        trace: The constant of the trace inequality on its sides.
        steepest: A bound on the root of a hat function's energy density.
        absorption: Its ∫ |c| + ∮ |α|.
    """

    def __init__(
        self,
        problem: EllipticProblem,
        frames: Frames,
        degree: int,
        highest: int,
        *loads: Loads,
        alpha: BoundaryField | None = None,
    ):
        self.problem, self.frames, self.basis = problem, frames, flux_basis(frames.dim, degree)
        self.hierarchy, self.comm = hierarchy_of(problem.domain), frames.labelled.comm
        self._robin = problem.robin.map(lambda pair: pair[0])
        self.alpha = alpha or self._robin
        fields, order = (
            [self._robin, *(load.inflow for load in loads)],
            2 * max(degree + 1, highest),
        )
        data = [problem.diffusion, problem.advection, problem.reaction]
        self.cells = AdaptiveQuadrature(
            frames, order, [*data, *(d for load in loads for d in load[:2])]
        ).in_chunks()
        sides = np.unique(np.concatenate([field.sides for field in fields]))
        self.sides, self.side_places = (
            AdaptiveQuadrature(frames, order, fields, sides),
            frames.facets(sides),
        )
        inside = [part.sides for field in fields for part in field.parts if part.is_interior]
        self._shares = np.where(np.isin(sides, np.concatenate([[], *inside])), 0.5, 1)[:, None]
        self._metrics: dict[Points, np.ndarray] = {}
        self.contact: JointEnergy | None = None
        if problem.contact:
            jumps = [load.jump for load in loads]
            self.contact = JointEnergy(frames, problem.contact, self.basis, order, jumps)

        if anywhere(self.comm, ~(self.cells(self._least_minor) > 0)):
            raise ValueError("diffusion must be positive definite, but is not in a part of a cell.")
        self.metric = self.cells(lambda at, _: np.moveaxis(at.mean(self.flux_metric(at)), -1, 0))
        self.volumes = self.cells(lambda at, _: at.mean(at.measure))
        self.poincare, self.trace, self.steepest = self.cells(self._constants).T
        self.cell_weights = self.cells(lambda at, where: at.mean(np.abs(self.absorbing(at, where))))
        self.side_weights = self.sides(lambda at, where: at.mean(np.abs(self.absorbing(at, where))))
        self.absorption = self.cell_weights + self.by_cell(self.side_weights)
        self.facet_weights = frames.across(self.by_facet(self.side_weights))
        self.facet_weights[frames.facets(problem.dirichlet.sides)] = np.inf

    def __enter__(self) -> Self:
        weights = self.cell_weights, self.facet_weights, self.resistances
        self.equilibrator = FluxEquilibrator(
            self.hierarchy, self.frames, self.basis, self.metric, *weights
        )
        return self

    def __exit__(self, *_: object) -> None:
        self.equilibrator.close()

    @property
    def resistances(self) -> np.ndarray | None:
        """Those of the sides of the joints."""
        return None if self.contact is None else self.contact.resistances

    def by_cell(self, rows: np.ndarray) -> np.ndarray:
        """For each cell, the sum of the rows of its `sides`."""
        sums = np.zeros((len(self.frames), *rows.shape[1:]))
        np.add.at(sums, self.side_places[0], rows)
        return sums

    def by_facet(self, rows: np.ndarray) -> np.ndarray:
        """Rows for `sides` as an array shaped (cells, facets, ...), with zeros elsewhere."""
        table = np.zeros((len(self.frames), self.frames.dim + 1, *rows.shape[1:]), order="F")
        table[self.side_places] = rows
        return table

    def measure(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The density of the volume or area. A side inside the domain stands for half."""
        return at.measure * self._shares[where] if at.on_sides else at.measure

    def absorbing(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The density of c on cells, and of α on sides."""
        return self.measure(at, where) * at.data(
            self.alpha if at.on_sides else self.problem.reaction
        )

    def losing(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The same for the equation, whose α may exceed that of the norm."""
        datum = self._robin if at.on_sides else self.problem.reaction
        return self.measure(at, where) * at.data(datum)

    def flux_metric(self, at: Points) -> np.ndarray:
        """JᵀA⁻¹J over the volume: the energy density of a flux, and the inverse of a gradient's."""
        if (at := at.plain) not in self._metrics:
            A, J = at.data(self.problem.diffusion), at.jacobian
            if A.ndim == 2:
                metric = np.einsum("ki...,kj...->ij...", J, J) / (A * at.volume)
            else:
                adjugate = cofactors(A)
                pushed = np.einsum("kl...,lj...->kj...", adjugate / dot(A[0], adjugate[0]), J)
                metric = np.einsum("ki...,kj...->ij...", J, pushed) / at.volume
            self._metrics[at] = metric
        return self._metrics[at]

    def flux_of(self, at: Points, u: np.ndarray, extra: np.ndarray | None = None) -> np.ndarray:
        """A∇u, plus a vector field, as a flux on the frames."""
        # One matrix for both steps would square a flat cell's aspect ratio in the round-off.
        A, gradient = at.data(self.problem.diffusion), self.gradient(at, u)
        if extra is None and A.ndim == 2:
            return times(A * at.volume * at.inverse, gradient)
        flux = A * gradient if A.ndim == 2 else times(A, gradient)
        return times(at.volume * at.inverse, flux if extra is None else flux + extra)

    def gradient(self, at: Points, u: np.ndarray) -> np.ndarray:
        """∇u in the domain's coordinates."""
        return times(at.inverse.swapaxes(0, 1), at.gradient(u))

    def _least_minor(self, at: Points, _: np.ndarray) -> np.ndarray:
        """The least leading minor of A at the samples, which are denser than a problem's."""
        A = at.data(self.problem.diffusion)
        least = A
        if A.ndim > 2:
            adjugate, minor = cofactors(A), A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
            least = np.minimum(np.minimum(A[0, 0], minor), dot(A[0], adjugate[0]))
        return least.min(axis=1)

    def _constants(self, at: Points, _: np.ndarray) -> np.ndarray:
        dim, metric = self.frames.dim, self.flux_metric(at)
        corners, mean = np.eye(dim + 1)[:, 1:], at.mean(metric)
        edges = np.array([a - b for a, b in combinations(corners, 2)])
        if metric.shape[-1] == 1:
            A, K = at.data(self.problem.diffusion), at.inverse
            pushed = K * A if A.ndim == 2 else np.einsum("jl...,kl...->jk...", K, A)
            inverse = np.einsum("ik...,jk...->ij...", K, pushed * at.volume)[..., 0]
            above = below = np.ones(1)
        else:
            inverse = np.moveaxis(np.linalg.inv(np.moveaxis(mean, -1, 0)), 0, -1)
            # The metric's eigenvalues relative to its mean lie between 1 / below and above.
            ratio = np.einsum("ikn,kjnp->ijnp", inverse, metric)
            adjugate = cofactors(ratio)
            above, below = (
                1 + CAUTION * _distance_from_identity(matrix).max(axis=1)
                for matrix in (ratio, adjugate / dot(ratio[0], adjugate[0]))
            )
        diameter, slope = _largest_square(edges, mean), _largest_square(hat_slopes(dim), inverse)
        squares = diameter * above / np.pi**2, diameter * above * (1 + 2 * np.pi / dim) / np.pi**2
        return np.sqrt(np.column_stack([*squares, slope * below]))

    def joined(self, cells: Checked, sides: Checked) -> Checked:
        """For each cell, the sum of its own row and those of its `sides`."""
        return Checked(*(a + self.by_cell(b) for a, b in zip(cells, sides, strict=True)))

    def integrals(self, reduce: Reduction) -> Checked:
        """The same for the rows that a function makes."""
        return self.joined(self.cells.checked(reduce), self.sides.checked(reduce))

    def _density(self, at: Points, where: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The density of the energy of piecewise polynomials."""
        density = np.zeros((len(where), 1))
        if at.on_sides or self.problem.reaction is not None:
            density = np.abs(self.absorbing(at, where)) * at.value(u) ** 2
        if at.on_sides:
            return density
        A, gradient = at.data(self.problem.diffusion), self.gradient(at, u)
        square = A * dot(gradient, gradient) if A.ndim == 2 else dot(gradient, times(A, gradient))
        return density + at.volume * square

    def norm(self, u: np.ndarray) -> float:
        """The energy norm of piecewise polynomials, by the denser rules alone."""
        parts = (
            cover(lambda at, where: at.mean(self._density(at, where, u))).sum()
            for cover in (self.cells, self.sides)
        )
        jumps = 0.0 if self.contact is None else self.contact.cover(self.contact.squares(u)).sum()
        return float(np.sqrt(abs(total(self.comm, sum(parts) + jumps))))

    def squares(self, u: np.ndarray) -> Checked:
        """The integral of that density over each cell and that cell's sides."""
        if not anywhere(self.comm, u != 0):
            return Checked(*np.zeros((3, len(u))))
        found = self.integrals(lambda at, where: at.mean(self._density(at, where, u)))
        if self.contact is not None:
            found = self.contact.added(found, self.contact.squares(u))
        return found._replace(value=np.abs(found.value))


def _largest_square(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """The largest M e·e over some vectors e, for each of the matrices (row, column, cell)."""
    return np.tensordot(vectors[:, :, None] * vectors[:, None], matrices).max(axis=0)


def _distance_from_identity(matrix: np.ndarray) -> np.ndarray:
    """The root of the sum of (λ - 1)² over the eigenvalues, which must be real."""
    gap = matrix - np.eye(len(matrix))[..., None, None]
    return np.sqrt(np.abs(np.einsum("ij...,ji...->...", gap, gap)))
