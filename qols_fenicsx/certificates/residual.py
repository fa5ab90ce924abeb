"""The bound on the dual norm of an elliptic problem's residual, from an equilibrated flux.

This is "The residual's bound" in docs/certificate.md. The gap X is Prager and Synge's term, and the
data oscillation O is weighted by the Poincaré constant of Payne and Weinberger. Everything is
pulled back to the frames, where an integral is a mean, with the measure in the density.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from qols_fenicsx.certificates.equilibration import FluxEquilibrator, Moments
from qols_fenicsx.certificates.flux_basis import flux_basis
from qols_fenicsx.certificates.joint_terms import JointEnergy, JointResidual
from qols_fenicsx.fem.adaptive_quadrature import CAUTION, AdaptiveQuadrature, Checked, Reduction
from qols_fenicsx.fem.frames import Basis, Frames, legendre
from qols_fenicsx.fem.points import Points, dot, hat_slopes, times
from qols_fenicsx.geometry.domain import hierarchy_of
from qols_fenicsx.least_squares.weak_form import Loads
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.problems.elliptic import EllipticProblem

ROUND_OFF = 1e-14


class Energy:
    """The energy norm of a problem on its mesh, with |c| and |α|. Use it in a `with` block.

    Args:
        problem: The problem.
        frames: Those of its mesh.
        degree: The degree of the fluxes' divergence.
        highest: That of the highest function whose energy is needed.
        loads: All whose residuals will be bounded.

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
        self, problem: EllipticProblem, frames: Frames, degree: int, highest: int, *loads: Loads
    ):
        self.problem, self.frames, self.basis = problem, frames, flux_basis(frames.dim, degree)
        self.hierarchy, self.comm = hierarchy_of(problem.domain), frames.labelled.comm
        self.alpha = problem.robin.map(lambda pair: pair[0])
        fields, order = [self.alpha, *(load.inflow for load in loads)], 2 * max(degree + 1, highest)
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


class ResidualBound(NamedTuple):
    """A residual's parts on each cell. Its dual norm is at most ‖local‖ + ‖spread‖.

    Attributes:
        gap: X, the norm of the fields that pair with ∇v, √c v and √α v.
        oscillation: O, the bound for the part of the loads that no polynomial holds.
        quadrature: What the errors of quadrature may add to those two, as two rules differ.
        defect: The bound for what round-off and quadrature leave of the balances.
        rough: What the pieces in which the data are not smooth add to the first two.
        rough_defect: What those pieces leave of the balances.
    """

    gap: np.ndarray
    oscillation: np.ndarray
    quadrature: np.ndarray
    defect: np.ndarray
    rough: np.ndarray
    rough_defect: np.ndarray

    @property
    def rest(self) -> np.ndarray:
        """The local parts besides the gap."""
        return self.oscillation + self.quadrature + self.rough

    @property
    def local(self) -> np.ndarray:
        """The parts that pair with a test function on their own cell."""
        return self.gap + self.rest

    @property
    def spread(self) -> np.ndarray:
        """The parts whose norm adds to that of the others."""
        return self.defect + self.rough_defect

    @property
    def certain(self) -> "ResidualBound":
        """The parts that do not come from comparing two rules."""
        return self._replace(quadrature=0 * self.gap, defect=0 * self.gap)


@dataclass(eq=False)
class Residual:
    """The functional v ↦ -∫ flux·∇v + ∫ load v + ∮ load v that a function u leaves.

    Attributes:
        energy: The problem's norm.
        loads: Its right-hand side.
        u: The function, as piecewise polynomials.
        carried: The continuous function that stands for u in b·∇u; or None for the adjoint.
    """

    energy: Energy
    loads: Loads
    u: np.ndarray
    carried: np.ndarray | None

    def flux(self, at: Points) -> np.ndarray:
        """A∇u + g₂; for the adjoint, A∇u + b u."""
        b, extra = self.energy.problem.advection, None
        if self.carried is None and b is not None:
            extra = at.data(b) * at.value(self.u)
        elif self.loads.source_flux is not None:
            extra = at.data(self.loads.source_flux)
        return self.energy.flux_of(at, self.u, extra)

    def given(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The density of g on cells, and of h on sides."""
        datum = self.loads.inflow if at.on_sides else self.loads.source
        return self.energy.measure(at, where) * at.data(datum)

    def load(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The density of g - b·∇u - c u on cells, and of h - α u on sides."""
        energy, problem, load = self.energy, self.energy.problem, self.given(at, where)
        if at.on_sides or problem.reaction is not None:
            load = load - energy.absorbing(at, where) * at.value(self.u)
        if not at.on_sides and problem.advection is not None and self.carried is not None:
            slope = energy.gradient(at, self.carried)
            load = load - at.volume * dot(at.data(problem.advection), slope)
        return load

    def _legendre(self, at: Points) -> Basis:
        return legendre(at.frames.dim - at.on_sides, self.energy.basis.degree)

    @cached_property
    def _moments(self) -> list[Checked]:
        def moments(at: Points, where: np.ndarray) -> np.ndarray:
            return at.moments(self._legendre(at), self.load(at, where))

        return [cover.checked(moments) for cover in (self.energy.cells, self.energy.sides)]

    def _as_loads(self, cells: np.ndarray, sides: np.ndarray) -> Moments:
        """Moments as the equilibrator takes them. A floating piece loses their total."""
        energy, cells = self.energy, cells.copy()
        sums = energy.hierarchy.piece_sums
        excess = sums(cells[:, 0] + energy.by_cell(sides[:, 0])) / sums(energy.volumes)
        cells[:, 0] -= (energy.equilibrator.is_floating * excess)[
            energy.hierarchy.pieces
        ] * energy.volumes
        return Moments(cells, energy.frames.across(energy.by_facet(sides)))

    @cached_property
    def moments(self) -> Moments:
        """Those of the loads."""
        return self._as_loads(*(moments.value for moments in self._moments))

    @cached_property
    def target(self) -> np.ndarray:
        """The coefficients of the projection of `flux`."""
        basis = self.energy.basis
        moments = self.energy.cells(lambda at, _: at.moments(basis, self.flux(at)))
        return (basis.projection @ moments.T).T

    @cached_property
    def equilibrated(self) -> np.ndarray:
        """The coefficients of the equilibrated flux p."""
        return self.energy.equilibrator.equilibrate(self.target, self.moments, self.wanted)

    @cached_property
    def contact(self) -> JointResidual | None:
        """Its terms on the joints. The first use communicates."""
        if (contact := self.energy.contact) is None:
            return None
        inflows = self._on_joints(self._moments[1].value)
        return JointResidual(contact, self.u, self.loads.jump, inflows)

    @property
    def wanted(self) -> np.ndarray | float:
        """The moments of the outflows that the joints ask for."""
        return 0.0 if self.contact is None else self.contact.wanted

    def _on_joints(self, rows: np.ndarray) -> np.ndarray:
        """Rows for the energy's `sides` as rows for those of the joints."""
        joints = self.energy.frames.joints
        assert joints is not None
        return self.energy.by_facet(rows)[joints.cells, joints.facets]

    def joint_gap(self, at: Points, where: np.ndarray) -> np.ndarray:
        """On sides of joints, what the equilibrated flux lacks of the outflow that they ask for."""
        assert self.contact is not None
        outflows = self.energy.equilibrator.through_joints(self.equilibrated)
        return self.contact.gap(at, where, outflows)

    def joint_pairing(self, other: "Residual", at: Points, where: np.ndarray) -> np.ndarray:
        """On sides of joints, the energy product of two residuals' gaps."""
        assert self.energy.contact is not None
        product = self.joint_gap(at, where) * other.joint_gap(at, where)
        return at.mean(product / (2 * self.energy.contact.conductance(at)))

    @cached_property
    def _potentials(self) -> tuple[np.ndarray, np.ndarray]:
        """On cells and sides, the moments of each imbalance over its weight."""
        energy, (cells, facets), sides = self.energy, self._imbalances, self.energy.side_places
        pairs = (cells, energy.cell_weights), (facets[sides], energy.facet_weights[sides])
        cells, facets = (
            m / np.where(weights > 0, weights, np.inf)[..., None] for m, weights in pairs
        )
        return cells, facets

    @cached_property
    def _imbalances(self) -> Moments:
        return self.energy.equilibrator.imbalances(self.equilibrated, self.moments)

    def gap(self, at: Points) -> np.ndarray:
        """The difference p - σ between the equilibrated flux and `flux`."""
        return at.combined(self.energy.basis, self.equilibrated[at.cells]) - self.flux(at)

    def potential(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The function q for which |c| q, or |α| q, has the mean of the flux's imbalance."""
        if not at.on_sides and self.energy.problem.reaction is None:
            return np.zeros((len(where), 1))
        at, moments = at.plain, self._potentials[at.on_sides][where]
        q = at.combined(self._legendre(at), moments, intrinsic=True)[0]
        weight = np.abs(self.energy.absorbing(at, where))
        weights = at.mean(weight)
        return (
            q + (moments[:, 0] - at.mean(weight * q) / np.where(weights > 0, weights, 1))[:, None]
        )

    def pairing(self, other: "Residual", at: Points, where: np.ndarray) -> np.ndarray:
        """On each cell or side, the energy product of two residuals' gaps and potentials."""
        q = self.potential(at, where)
        density = np.abs(self.energy.absorbing(at, where)) * q
        density = density * (q if other is self else other.potential(at, where))
        if not at.on_sides:
            gap = self.gap(at)
            pushed = times(self.energy.flux_metric(at), gap if other is self else other.gap(at))
            density = density + dot(gap, pushed)
        return at.mean(density)

    def _oscillating_part(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The remainder r of the load, whose mean is zero."""
        energy = self.energy
        weights = (energy.side_weights if at.on_sides else energy.cell_weights)[where, None]
        held = (
            self._moments[at.on_sides].value[where] - weights * self._potentials[at.on_sides][where]
        )
        rest = self.load(at, where) - np.abs(energy.absorbing(at, where)) * self.potential(
            at, where
        )
        return rest - at.combined(self._legendre(at), held, intrinsic=True)[0]

    def _parts(self, at: Points, where: np.ndarray) -> np.ndarray:
        """The square of the gap, the bound for the rest, and the mean of the rest."""
        energy, rest = self.energy, self._oscillating_part(at, where)
        weight = np.abs(energy.absorbing(at, where))
        least = weight.min(axis=1) - CAUTION * np.ptp(weight, axis=1)
        constant = (energy.trace if at.on_sides else energy.poincare)[at.cells]
        oscillation = np.sqrt(at.mean(rest**2) / np.maximum(constant**-2, least))
        return np.column_stack([self.pairing(self, at, where), oscillation, at.mean(rest)])

    @cached_property
    def sizes(self) -> ResidualBound:
        """The parts of the bound."""
        energy, equilibrator = self.energy, self.energy.equilibrator
        # Its first use communicates, and a rank need not have points of each kind.
        _ = self._potentials
        cells, sides = energy.cells.checked(self._parts), energy.sides.checked(self._parts)
        parts = energy.joined(cells, sides)
        if energy.contact is not None:
            parts = energy.contact.added(
                parts, lambda at, where: np.outer(self.joint_pairing(self, at, where), [1, 0, 0])
            )
        found, difference, rough = (column.T for column in parts)
        gap, errors = np.sqrt(np.abs(found[0])), CAUTION * np.abs(difference)
        wider = np.sqrt(gap**2 + rough[0])
        quadrature = np.sqrt(wider**2 + errors[0]) - wider + errors[1]

        square = total(energy.comm, gap**2)
        defect = np.sqrt(
            equilibrator.squared_dual_norm(equilibrator.defects(self._imbalances), square)
        )
        means = [moments.difference[:, 0] for moments in self._moments]
        if anywhere(energy.comm, np.concatenate(means) != 0):
            loads = self._as_loads(self._means(means[0], 0), self._means(means[1], 1))
            defect += CAUTION * np.sqrt(equilibrator.squared_dual_norm(loads, square))
        if energy.contact is not None:
            # The error in a load on one side of a joint also pairs with the jump.
            errors = self._on_joints(self._moments[1].error[:, 0])
            defect += np.sqrt(energy.contact.by_cell(energy.contact.resistances[:, 0] * errors**2))
        unknown = self._worst(cells.rough[:, 2], sides.rough[:, 2])
        return ResidualBound(gap, found[1], quadrature, defect, wider - gap + rough[1], unknown)

    def _means(self, means: np.ndarray, on_sides: int) -> np.ndarray:
        """The moments of loads that are constant on each cell, or on each side."""
        return np.outer(means, np.arange(self._moments[on_sides].value.shape[1]) == 0)

    def _worst(self, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The bound for loads of at most these sizes, and of any signs.

        As |v| has the energy of v, positive ones are the worst. On a piece that floats, v may
        lose its mean on one cell, which then takes them up.
        """
        energy, equilibrator, pieces = (
            self.energy,
            self.energy.equilibrator,
            self.energy.hierarchy.pieces,
        )
        if not (sums := energy.hierarchy.piece_sums(cells + energy.by_cell(sides))).any():
            return np.zeros(len(cells))
        sums = equilibrator.is_floating * sums
        cells = (
            cells + (sums / energy.hierarchy.piece_sums(energy.volumes))[pieces] * energy.volumes
        )
        sinks = 2 * sums[pieces] * equilibrator.is_grounded
        facets = energy.frames.across(energy.by_facet(self._means(sides, 1)))
        squared_dual_norm = equilibrator.squared_dual_norm(
            Moments(self._means(cells - sinks, 0), facets)
        )
        return np.sqrt(squared_dual_norm + (sinks * energy.poincare) ** 2) * (
            np.sqrt(2) if sums.any() else 1
        )
