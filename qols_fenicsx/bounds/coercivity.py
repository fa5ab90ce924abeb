"""Whether an elliptic problem's bilinear form controls its energy norm."""

import numpy as np
import ufl

from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.forms.compilation import varies
from qols_fenicsx.parallel import anywhere, largest
from qols_fenicsx.problems.problem import sampling_misfits
from qols_fenicsx.quadrature.adaptive_quadrature import AdaptiveQuadrature
from qols_fenicsx.quadrature.frames import legendre
from qols_fenicsx.quadrature.points import Points, dot

_NOISE = 1e-11


def coercivity(energy: Energy) -> tuple[float, str | None]:
    """The θ with B(v, v) ≥ θ |||v|||² for all test functions; or zero, and why there is none.

    Advection adds -½ ∫ div b v² + ½ ∮ b·n v² to the energy.
    """
    for cover, name in ((energy.cells, "reaction"), (energy.sides, "Robin coefficient")):
        if anywhere(energy.comm, cover(lambda at, where: energy.absorbing(at, where).min(1)) < 0):
            return 0.0, f"the {name} is negative"
    if energy.problem.advection is None:
        return 1.0, None
    misfits = sampling_misfits(energy.problem).items()
    if any(keyword.startswith("advection") and misfit > _NOISE for keyword, misfit in misfits):
        return 0.0, "the divergence of an advection that is written for NumPy is not known"
    b, frames = energy.problem.advection, energy.frames
    divergence = ufl.div(b) if varies(b) else None
    sides = AdaptiveQuadrature(
        frames, 2 * energy.basis.degree + 2, [b, energy.alpha], np.arange(frames.names.size)
    )
    speeds = energy.cells(lambda at, _: np.abs(at.data(b)).max(axis=(0, 2)))
    areas = sides(lambda at, _: at.mean(at.measure)).reshape(frames.names.shape)
    noise = _NOISE * speeds * areas.sum(axis=1)

    def outflow(at: Points) -> np.ndarray:
        return dot(at.data(b), at.normal)

    def lost(at: Points, loss: np.ndarray, absorbing: np.ndarray) -> np.ndarray:
        """The largest share of the absorption that advection takes away."""
        excess = np.maximum(loss / 2 - noise[at.cells, None], 0)
        return np.max(excess / np.maximum(absorbing, excess + 1e-300), axis=1)

    shares = energy.cells(
        lambda at, where: lost(at, at.volume * at.data(divergence), energy.absorbing(at, where))
    )
    if (inside := largest(energy.comm, shares)) > 0.99:
        return 0.0, "the advection's divergence exceeds twice the reaction"
    natural = np.setdiff1d(frames.labelled.boundary, energy.problem.dirichlet.sides)
    shares = sides(lambda at, _: lost(at, -outflow(at), at.measure * at.data(energy.alpha)))
    if (around := largest(energy.comm, shares[natural])) > 0.99:
        return 0.0, "the advection enters through a boundary on which u is not given"

    # A jump of b·n is a divergence too. Inside a cell, it shows as a violation of Gauss's theorem.
    basis = legendre(frames.dim - 1, energy.basis.degree)
    moments, quadrature_error, _ = sides.checked(lambda at, _: at.moments(basis, outflow(at)))
    sources, more, _ = energy.cells.checked(lambda at, _: at.mean(at.volume * at.data(divergence)))
    slack = noise + 10 * (
        np.abs(more) + np.abs(quadrature_error).max(axis=1).reshape(areas.shape).sum(axis=1)
    )
    slack = np.minimum(slack, 1e7 * noise)
    breach = np.abs(moments[:, 0].reshape(areas.shape).sum(axis=1) - sources) > slack
    table = np.zeros((*areas.shape, moments.shape[1]))
    table[frames.facets(sides.entities)] = moments
    table[frames.facets(np.union1d(natural, energy.problem.dirichlet.sides))] = 0
    jumps = np.abs(frames.across(table)).max(axis=2) > frames.across(slack[:, None] + 0 * areas)
    if anywhere(energy.comm, breach | jumps.any(axis=1)):
        return 0.0, "the advection's normal component jumps"
    return 1 - max(inside, around, 0), None
