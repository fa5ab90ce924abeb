"""The guaranteed bound on a goal: its value, corrected by the adjoint, and an interval around it.

This is "Goals" in docs/certificate.md. The interval is the product of the bounds on the residuals
of the solution and of the adjoint, and for a symmetric problem about half of that.
"""

import numpy as np
from dolfinx import fem

from qols_fenicsx.bounds.adjoint import Adjoint
from qols_fenicsx.bounds.coercivity import coercivity
from qols_fenicsx.bounds.dirichlet_lift import DirichletLift, admissible, has_jumps
from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.bounds.harmonic_extension import harmonically_extended
from qols_fenicsx.bounds.prager_synge import (
    JUMPS,
    MOST_QUADRATURE_SHARE,
    ROUGH,
    STEEP,
    dual_norm,
    imbalance,
    norm,
    remainder,
    response,
)
from qols_fenicsx.bounds.radiation import COLD, Radiation
from qols_fenicsx.bounds.residual import ROUND_OFF, Residual, ResidualBound
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.goals.goal import Functional
from qols_fenicsx.parallel import summed, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import floating_pieces, loads_of
from qols_fenicsx.quadrature.adaptive_quadrature import CAUTION, AdaptiveQuadrature, Checked
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, dot, times
from qols_fenicsx.results import Quantity, shares

_SHARED = "the energy does not bound a flux through facets that touch other Dirichlet facets"
_ADRIFT = "the solver misses the reaction or Robin term that fixes the level of u"
# Two rules that agree to this share of a cell's terms have resolved its data. At a singularity
# they never do, however small the cell is.
_CONVERGED = 1e-6


def goal_bound(
    problem: EllipticProblem,
    solution: fem.Function,
    goal: Functional,
    adjoint: Adjoint,
    radiation: Radiation | None = None,
) -> Quantity | str:
    """The goal with its bound; or why no theorem applies.

    With radiation, the problem is its tangent at the `admissible` function near the solution.
    """
    frames, loads = Frames(labelled_of(problem.domain), problem.contact), loads_of(problem)
    u, near = admissible(frames, problem, solution)
    if near.jumps or near.is_steep:
        return JUMPS if near.jumps else STEEP
    if goal.is_flux and has_jumps(frames, adjoint.problem.dirichlet):
        return _SHARED
    degrees = frames.degree(u), frames.degree(near.u)
    with Energy(
        problem,
        frames,
        *degrees,
        loads,
        adjoint.loads,
        alpha=radiation.alpha if radiation else None,
    ) as energy:
        if radiation and radiation.is_cold(energy):
            return COLD
        s = near.u if radiation else harmonically_extended(energy, u, near.u)
        primal = Residual(energy, loads, s, s)
        theta, reason = coercivity(energy)
        if reason := reason or imbalance(primal):
            return reason
        if np.any(energy.equilibrator.is_floating != floating_pieces(problem)):
            return _ADRIFT
        z, held = admissible(frames, adjoint.problem, adjoint.solution())
        z = harmonically_extended(energy, z, held.u)
        dual = Residual(
            energy, adjoint.loads, z if adjoint.step is None else z - adjoint.step[:, None], None
        )
        sizes = [primal.sizes, dual.sizes]
    is_symmetric = problem.advection is None

    terms = _terms(primal, dual, adjoint.known, is_symmetric)
    quadrature_errors, slack = terms.difference[:, 0], terms.rough[:, 0]
    value, scale, net, scatter, rough = summed(
        energy.comm,
        [
            # Column by column NumPy adds pairwise, so round-off does not grow with the mesh.
            *(column.sum() for column in terms.value.T),
            quadrature_errors.sum(),
            quadrature_errors @ quadrature_errors,
            slack.sum(),
        ],
    )
    quadrature = CAUTION * (abs(net) + np.sqrt(scatter))
    noise = ROUND_OFF * scale + _rounding(primal, dual, near.rounding, goal.is_flux)

    missed, adjoint_bound = _product(energy, sizes, theta, is_symmetric)
    if goal.crossing:
        noise += near.rounding * _joint_outflow(dual, adjoint_bound)
    certain = [s.certain for s in sizes]
    quadrature_error = missed - _product(energy, certain, theta, is_symmetric)[0]
    is_open = np.abs(quadrature_errors) > _CONVERGED * terms.value[:, 1]
    quadrature_error += min(
        quadrature, 2 * CAUTION * total(energy.comm, np.abs(quadrature_errors[is_open]))
    )
    tail = remainder(energy, near)
    beside, reach = _effect(dual, tail, near), response(energy, theta, tail, near.height)
    if radiation:
        eta = dual_norm(energy, sizes[0])
        if (reach := radiation.widened(energy, reach, near.height, eta)) == np.inf:
            return COLD
        missed += radiation.remainder(primal, dual, goal.outflow.sides, eta + reach)
    boundary = total(energy.comm, beside) + adjoint_bound * reach
    error = float(missed + boundary + quadrature + rough + noise)
    # Both factors of the product may have their share of quadrature error.
    flaw = None if quadrature_error <= 2 * MOST_QUADRATURE_SHARE * error + 100 * noise else ROUGH

    parts = [(missed / 2, s.local**2 + s.spread**2) for s in sizes]
    parts += [(boundary, beside), (quadrature, np.abs(quadrature_errors)), (rough, slack)]
    local = sum(size * part / (total(energy.comm, part) or 1) for size, part in parts)
    indicators = shares(frames.labelled, error, local)
    return Quantity(float(value), error, indicators, flaw, flaw is None)


def _product(
    energy: Energy, sizes: list[ResidualBound], theta: float, is_symmetric: bool
) -> tuple[float, float]:
    """A bound on what the corrected value misses, and the bound on the adjoint's residual."""
    gaps, bounds = [norm(energy, s.gap) for s in sizes], [dual_norm(energy, s) for s in sizes]
    rests = [norm(energy, s.rest) + norm(energy, s.spread) for s in sizes]
    if not is_symmetric:
        return bounds[0] * bounds[1] / theta, bounds[1]
    return (gaps[0] + rests[0]) * (gaps[1] + rests[1]) - gaps[0] * gaps[1] / 2, bounds[1]


def _terms(primal: Residual, dual: Residual, known: BoundaryField, is_symmetric: bool) -> Checked:
    """Each cell's part of the value and of its scale."""
    energy, frames = primal.energy, primal.energy.frames

    def terms(at: Points, where: np.ndarray) -> np.ndarray:
        parts = [
            dual.given(at, where) * at.value(primal.u),
            primal.load(at, where) * at.value(dual.u),
        ]
        if not at.on_sides:
            parts.append(-dot(primal.flux(at), at.gradient(dual.u)))
        value = sum(at.mean(part) for part in parts)
        if is_symmetric:
            value += primal.pairing(dual, at, where) / 2
        # The load is itself a difference, whose terms set its round-off.
        parts.append(primal.given(at, where) * at.value(dual.u))
        return np.column_stack([value, sum(at.mean(np.abs(part)) for part in parts)])

    halved = BoundaryField(
        known.mesh, tuple(p._replace(value=p.share * p.value) for p in known.parts)
    )

    def given(at: Points, _: np.ndarray) -> np.ndarray:
        density = at.measure * at.data(halved)
        return np.column_stack([at.mean(density), at.mean(np.abs(density))])

    rows = np.array(energy.cells.checked(terms))
    for cover, reduce in (
        (energy.sides, terms),
        (
            AdaptiveQuadrature(frames, 2 * frames.degree(primal.u) + 4, [halved], halved.sides),
            given,
        ),
    ):
        cells = frames.facets(cover.entities)[0]
        np.add.at(rows.swapaxes(0, 1), cells, np.stack(cover.checked(reduce), axis=1))
    if energy.contact is None:
        return Checked(*rows)

    def across(at: Points, where: np.ndarray) -> np.ndarray:
        assert primal.contact is not None and dual.contact is not None
        density = dual.contact.heat(at) * primal.contact.jump(at) / 2
        value = at.mean(density) + primal.joint_pairing(dual, at, where) / 2
        return np.column_stack([value, at.mean(np.abs(density))])

    return energy.contact.added(Checked(*rows), across)


def _rounding(primal: Residual, dual: Residual, of_data: float, is_flux: bool) -> float:
    """What the last digits of u, z and the Dirichlet data can do, as they may have an offset.

    By the maximum principle, u moves by no more than its Dirichlet data. The adjoint's flux
    through the Dirichlet facets is at most its load, or for a flux twice its energy.
    """
    energy = primal.energy

    def sizes(at: Points, where: np.ndarray) -> np.ndarray:
        density = np.abs(dual.given(at, where))
        if is_flux:
            density = density + 2 * np.abs(energy.absorbing(at, where)) * at.value(dual.u) ** 2
        if is_flux and not at.on_sides:
            density = density + 2 * np.abs(dot(dual.flux(at), at.gradient(dual.u)))
        return at.mean(density)

    outflow = 0.0
    if of_data:
        outflow = total(energy.comm, np.r_[energy.cells(sizes), energy.sides(sizes)])
    # Each cell rounds its nodal values on its own, so these errors add as random ones do.
    pairs = (primal.u, dual.u), (dual.u, primal.u)
    products = sum(np.abs(first).max(axis=1) * np.ptp(second, axis=1) for first, second in pairs)
    return of_data * outflow + ROUND_OFF / 10 * norm(energy, energy.steepest**2 * products)


def _joint_outflow(dual: Residual, bound: float) -> float:
    """What joints add to the bound on the adjoint's flux through the Dirichlet facets.

    The heat that crosses them is a source on one side and a sink on the other. Z gives it up to
    the `bound` on its error. Their energy counts twice, as that of the cells does.
    """
    if (contact := dual.contact) is None:
        return 0.0
    energy, comm = contact.energy, dual.energy.comm
    squares = energy.cover(lambda at, _: at.mean(contact.heat(at) ** 2 / energy.conductance(at)))
    return total(comm, contact.sizes + squares) + 2 * bound * np.sqrt(total(comm, energy.weights))


def _effect(dual: Residual, tail: np.ndarray, near: DirichletLift) -> np.ndarray:
    """On each cell, a bound on the adjoint's residual at the extension of the left-out data."""
    energy, height = dual.energy, near.height
    if not total(energy.comm, height):
        return height

    def load(at: Points, where: np.ndarray) -> np.ndarray:
        return at.mean(np.abs(dual.load(at, where)))

    def square(at: Points, _: np.ndarray) -> np.ndarray:
        flux = dual.flux(at)
        return at.mean(dot(flux, times(energy.flux_metric(at), flux)))

    loads = energy.cells(load) + energy.by_cell(energy.sides(load))
    effect = tail * np.sqrt(energy.cells(square)) + height * loads
    if dual.contact is not None:
        effect += dual.contact.energy.by_cell(dual.contact.sizes * near.step / 2)
    return effect
