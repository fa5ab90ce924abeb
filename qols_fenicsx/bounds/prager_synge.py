"""The Prager-Synge bound on the energy error of an elliptic problem.

This is "The energy bound" in docs/certificate.md: |||u - U|||² ≤ η² + W², where η bounds the
residual and W is the distance from U to a function that has the Dirichlet values.
"""

from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from qols_fenicsx.bounds.coercivity import coercivity
from qols_fenicsx.bounds.dirichlet_lift import DirichletLift, admissible
from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.bounds.equilibration import FluxEquilibrator, LoadMoments
from qols_fenicsx.bounds.harmonic_extension import harmonically_extended
from qols_fenicsx.bounds.radiation import COLD, Radiation
from qols_fenicsx.bounds.residual import ROUND_OFF, Residual, ResidualBound
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.parallel import anywhere, largest, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import loads_of
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.integrals import BALANCED
from qols_fenicsx.quadrature.points import Points, dot, times
from qols_fenicsx.results import Certificate, shares

JUMPS = "the Dirichlet data jump, so that the solution's energy is infinite"
STEEP = "the Dirichlet data jump, or are steeper than their samples resolve"
ROUGH = "quadrature does not resolve the data, such as a singular source"
UNBALANCED = "the sources do not balance and nothing fixes the level of u, so there is no solution"
WAVES = "the mesh does not resolve the waves of the negative reaction"
# Above this share of a bound, the errors of quadrature end its guarantee.
MOST_QUADRATURE_SHARE = 0.2
# Above this share of the sources, those errors leave open whether they balance.
_UNDECIDED = 1e-3
# A polynomial is at most this times its degree times its largest value at our nodes.
_LEBESGUE = 4.0


class Bound(NamedTuple):
    """A certificate, and whether it lacks a stability constant and so needs a second opinion."""

    certificate: Certificate
    is_stable: bool


def bound(
    problem: EllipticProblem, solution: fem.Function, radiation: Radiation | None = None
) -> Bound:
    """Bound the energy error of any Lagrange function, continuous or not.

    With radiation, the problem is its tangent at that function.
    """
    frames, loads = Frames(labelled_of(problem.domain), problem.contact), loads_of(problem)
    u, near = admissible(frames, problem, solution)
    comm, degree, highest = frames.labelled.comm, frames.degree(u), frames.degree(near.u)
    with Energy(
        problem, frames, degree, highest, loads, alpha=radiation.alpha if radiation else None
    ) as energy:
        near = near._replace(u=harmonically_extended(energy, u, near.u))
        residual = Residual(energy, loads, u, near.u)
        sizes = residual.sizes
        theta, reason = coercivity(energy)
        unbalanced = None if reason else imbalance(residual)
        own = residual if problem.advection is None else Residual(energy, loads, u, u)
        flux = _Flux(energy, residual.target, own.moments, residual.wanted)
    squares = energy.squares(near.u - frames.raised(u, highest))
    extension = np.sqrt(squares.value + squares.error)
    size = energy.norm(u)
    steepest = energy.steepest + (0 if energy.contact is None else energy.contact.of_steps(2.0))
    noise = ROUND_OFF * (size + norm(energy, np.abs(u).max(axis=1) * steepest))

    def combined(sizes: ResidualBound, extension: np.ndarray, tail: np.ndarray) -> float:
        eta = dual_norm(energy, sizes)
        if radiation is not None:
            change = np.abs(near.u - frames.raised(u, highest)).max(axis=1)
            heights = _LEBESGUE * highest * change + near.height
            return float(
                np.hypot(
                    eta, radiation.widened(energy, norm(energy, extension + tail), heights, eta)
                )
            )
        if problem.advection is None or reason:
            return float(np.hypot(eta, norm(energy, extension + tail)))
        whole = norm(energy, tail) + response(energy, theta, tail, near.height)
        return _with_advection(theta, eta, norm(energy, extension)) + whole

    tail = remainder(energy, near)
    error = combined(sizes, extension, tail) + noise
    sure = np.sqrt(squares.value + squares.rough), tail - energy.steepest * near.quadrature_error
    certain = combined(sizes.certain, *sure)
    local = sizes.local**2 + sizes.spread**2 + (extension + tail) ** 2

    flaw = unbalanced if error - certain <= MOST_QUADRATURE_SHARE * error + 100 * noise else ROUGH
    if anywhere(comm, coarse := _misses_waves(energy, degree)):
        flaw, local = WAVES, local + coarse * largest(comm, local)
    if radiation is not None and (error == np.inf or radiation.is_cold(energy)):
        flaw, error = COLD, dual_norm(energy, sizes)
    if near.jumps or near.is_steep:
        flaw = JUMPS if near.jumps else STEEP
    indicators = shares(frames.labelled, error, local)
    error = np.inf if flaw in (JUMPS, STEEP) else error
    certificate = Certificate(error, size, indicators, flaw or reason, flaw is None, flux)
    return Bound(certificate, reason is None)


def norm(energy: Energy, local: np.ndarray) -> float:
    """The root of the sum of squares over all cells."""
    return float(np.sqrt(total(energy.comm, local**2)))


def dual_norm(energy: Energy, sizes: ResidualBound) -> float:
    """The bound on a residual's dual norm."""
    return norm(energy, sizes.local) + norm(energy, sizes.spread)


def remainder(energy: Energy, near: DirichletLift) -> np.ndarray:
    """On each cell, a bound on the energy norm of the extension of what `near` leaves out."""
    jumps = 0 if energy.contact is None else energy.contact.of_steps(near.step)
    return energy.steepest * near.slope + np.sqrt(energy.absorption) * near.height + jumps


def response(energy: Energy, theta: float, tail: np.ndarray, height: np.ndarray) -> float:
    """A bound on how far that extension is from the one which solves the equation."""
    b = energy.problem.advection
    if b is None:
        return norm(energy, tail)

    def square(at: Points, _: np.ndarray) -> np.ndarray:
        carried = times(at.volume * at.inverse, at.data(b))
        return at.mean(dot(carried, times(energy.flux_metric(at), carried)))

    drift = total(energy.comm, np.sqrt(energy.cells(square)) * tail)
    return norm(energy, tail) / theta + np.sqrt(2 * largest(energy.comm, height) * drift / theta)


def _with_advection(theta: float, eta: float, extension: float) -> float:
    """The root of the largest 2ηx + (1 - 2θ)x² + W², for x up to (η + W) / θ."""
    x = (eta + extension) / theta
    if theta > 0.5:
        x = min(x, eta / (2 * theta - 1))
    return float(np.sqrt(2 * eta * x + (1 - 2 * theta) * x**2 + extension**2))


def imbalance(residual: Residual) -> str | None:
    """Why there may be no solution. These samples see more than the problem's own check did."""
    energy = residual.energy
    if not energy.equilibrator.is_floating.any():
        return None

    def given(at: Points, where: np.ndarray) -> np.ndarray:
        density = residual.given(at, where)
        return np.column_stack([at.mean(density), at.mean(np.abs(density))])

    found = energy.integrals(given)
    rows = np.column_stack([found.value, found.error[:, 0]])
    net, gross, error = energy.hierarchy.piece_sums(rows)[energy.equilibrator.is_floating].T
    if np.any(np.abs(net) > BALANCED * gross + error):
        return UNBALANCED
    return ROUGH if np.any(error > _UNDECIDED * gross) else None


def _misses_waves(energy: Energy, degree: int) -> np.ndarray:
    """For each cell, whether a negative reaction's waves have under four nodes to their length."""
    if energy.problem.reaction is None:
        return np.zeros(len(energy.frames), dtype=bool)
    negative = energy.cells(lambda at, where: at.mean(np.maximum(-energy.absorbing(at, where), 0)))
    return energy.poincare * np.sqrt(negative) > degree / 2


class _Flux:
    """What it takes to find the flux that balances every cell, without the samples."""

    def __init__(
        self, energy: Energy, target: np.ndarray, loads: LoadMoments, wanted: np.ndarray | float
    ):
        hierarchy, problem = energy.hierarchy, energy.problem
        self._frames, self._basis, self._wanted = (
            energy.frames,
            energy.basis,
            (target, loads, wanted),
        )
        # Only a piece with no other outlet needs its reaction to take up what u leaves over.
        is_closed = hierarchy.piece_sums((energy.facet_weights > 0).sum(axis=1)) == 0
        weights = energy.cell_weights * is_closed[hierarchy.pieces], energy.facet_weights
        self._balance = partial(
            FluxEquilibrator,
            hierarchy,
            self._frames,
            self._basis,
            energy.metric,
            *weights,
            energy.resistances,
        )
        self._is_broken = (problem.dirichlet | problem.neumann | problem.robin).has_interior

    def __call__(self) -> fem.Function:
        with closing(self._balance()) as equilibrator:
            coefficients = equilibrator.equilibrate(*self._wanted)
        return self._basis.function(self._frames, coefficients, self._is_broken)
