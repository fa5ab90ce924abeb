"""The bound on the dual norm of an elliptic problem's residual, from an equilibrated flux.

This is "The residual's bound" in docs/certificate.md. The gap X is Prager and Synge's term, and the
data oscillation O is weighted by the Poincaré constant of Payne and Weinberger.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.bounds.equilibration import LoadMoments
from qols_fenicsx.bounds.joint_terms import JointResidual
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.parallel import anywhere, total
from qols_fenicsx.quadrature.adaptive_quadrature import CAUTION, Checked
from qols_fenicsx.quadrature.frames import Basis, legendre
from qols_fenicsx.quadrature.points import Points, dot, times

ROUND_OFF = 1e-14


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
            load = load - energy.losing(at, where) * at.value(self.u)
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

    def _as_loads(self, cells: np.ndarray, sides: np.ndarray) -> LoadMoments:
        """LoadMoments as the equilibrator takes them. A floating piece loses their total."""
        energy, cells = self.energy, cells.copy()
        sums = energy.hierarchy.piece_sums
        excess = sums(cells[:, 0] + energy.by_cell(sides[:, 0])) / sums(energy.volumes)
        cells[:, 0] -= (energy.equilibrator.is_floating * excess)[
            energy.hierarchy.pieces
        ] * energy.volumes
        return LoadMoments(cells, energy.frames.across(energy.by_facet(sides)))

    @cached_property
    def moments(self) -> LoadMoments:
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
    def _imbalances(self) -> LoadMoments:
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
            LoadMoments(self._means(cells - sinks, 0), facets)
        )
        return np.sqrt(squared_dual_norm + (sinks * energy.poincare) ** 2) * (
            np.sqrt(2) if sums.any() else 1
        )
