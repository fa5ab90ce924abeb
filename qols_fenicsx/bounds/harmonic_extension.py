"""The discrete harmonic extension of a mismatch on the Dirichlet boundary."""

from contextlib import closing

import numpy as np

from qols_fenicsx.bounds.energy import Energy
from qols_fenicsx.la.two_point_scheme import TwoPointScheme
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.parallel import Directory, Gather, anywhere
from qols_fenicsx.quadrature.points import Points, gauss, hat_slopes

_TOLERANCE = 1e-5


def harmonically_extended(energy: Energy, u: np.ndarray, near: np.ndarray) -> np.ndarray:
    """`near`, plus the piecewise linear test function that brings it closest to `u` in energy.

    Any test function would keep a bound true. Without one, a smooth mismatch would cost more on
    every finer mesh.
    """
    frames, dirichlet, dim = energy.frames, energy.problem.dirichlet, energy.frames.dim
    gap = near - frames.raised(u, frames.degree(near))
    if not dirichlet or not anywhere(energy.comm, np.abs(gap) > 1e-13 * np.abs(near)):
        return near
    slopes, add = hat_slopes(dim), frames.around
    stiffness = slopes @ np.linalg.inv(energy.metric) @ slopes.T
    at = Points(frames, gauss(dim, frames.degree(gap)), np.arange(len(frames)))

    masses = energy.absorption[:, None] / (dim + 1) * np.ones(dim + 1)
    flux = np.linalg.solve(energy.metric, at.mean(at.gradient(gap)).T[..., None])[..., 0]
    loads = -flux @ slopes.T - masses * gap[:, : dim + 1]

    cells, facets = frames.facets(dirichlet.sides)
    is_held = np.zeros(frames.names.shape)
    is_held[cells[:, None], bisection_rule.facets(dim)[facets]] = 1
    is_loose = energy.hierarchy.piece_sums(is_held.sum(axis=1)) == 0
    is_free = add(is_held + is_loose[energy.hierarchy.pieces, None]) == 0
    ground = np.where(is_free, masses - np.einsum("nij,nj->ni", stiffness, ~is_free), 1)

    directory = Directory(energy.comm, frames.names.ravel())
    numbers, edges = directory.numbers(), bisection_rule.edges(dim)
    is_link = is_free[:, edges].all(axis=2)
    links = numbers.reshape(is_free.shape)[:, edges][is_link], -stiffness[:, *edges.T][is_link]
    with closing(
        TwoPointScheme(energy.comm, dim, directory.store(add(ground).ravel()), *links)
    ) as network:
        values = network(directory.store(add(loads * is_free).ravel()), _TOLERANCE)
    values = Gather(energy.comm, directory.size, numbers)(values).reshape(is_free.shape)
    return near + frames.raised(values * is_free, frames.degree(near))
