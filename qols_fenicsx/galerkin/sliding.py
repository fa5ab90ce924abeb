"""The terms of faces that slide along a smoothed normal, and so not quite along their facets.

What crosses the facets that way is no change of volume: the constraint is ∫ q div u - ∮ q u·n. So a
uniform pressure drives nothing, and a sealed body keeps it as its kernel.
"""

from collections.abc import Iterator

import numpy as np
import ufl

from qols_fenicsx.forms.boundary_field import Part
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.weak_form import WeakForm, vector_at
from qols_fenicsx.quadrature.frames import Basis, lagrange
from qols_fenicsx.quadrature.points import Points, dot, gauss, times
from qols_fenicsx.spaces.lagrange import facet_nodes


def _sides(form: WeakForm, degree: int) -> Iterator[tuple[Part, Points, np.ndarray]]:
    """Each sliding part with a rule, and the normal times the density of the body's area."""
    if not form.sliding:
        return
    frames = form.frames
    order = frames.degree(frames.bulges)
    for part, _ in form.dirichlet:
        sides = np.intersect1d(part.sides, form.sliding.sides)
        at = Points(frames, gauss(frames.dim - 1, 2 * (degree + order)), sides)
        yield part, at, at.normal * at.data(ufl.as_ufl(form.law.weight))


def _tested(at: Points, traces: Basis, density: np.ndarray) -> np.ndarray:
    return np.stack([at.moments(traces, row[None]) for row in density], axis=2)


def pressed(form: WeakForm, state: State, traces: Basis) -> Iterator[tuple[Points, np.ndarray]]:
    """The residual's part -∮ p v·n, as (side, test function, component)."""
    if state.pressure is not None:
        for _, at, normal in _sides(form, form.frames.degree(state.u)):
            yield at, -_tested(at, traces, at.value(state.pressure) * normal)


def pressure_work(form: WeakForm, state: State) -> Iterator[np.ndarray]:
    """∮ p h·n on each side, for the motion h that the conditions give."""
    if state.pressure is not None:
        for part, at, normal in _sides(form, form.frames.degree(state.u)):
            yield at.mean(at.value(state.pressure) * dot(vector_at(at, part.value), normal))


def traction(form: WeakForm, at: Points, state: State) -> np.ndarray:
    """The density of a support's reaction, without the pressure that `pressed` answers for."""
    whole = form.traction(at, state)
    if not form.sliding or state.pressure is None:
        return whole
    weight = (
        at.data(ufl.as_ufl(form.law.weight)) * np.isin(at.entities, form.sliding.sides)[:, None]
    )
    return whole + weight * at.value(state.pressure) * at.normal


def reactions(form: WeakForm, state: State, traces: Basis) -> Iterator[tuple[Points, np.ndarray]]:
    """The work of the faces' reactions, which an estimator must not take for a residual."""
    for _, at, _ in _sides(form, form.frames.degree(state.u)):
        yield at, _tested(at, traces, times(form.projectors(at), traction(form, at, state)))


def leaks(form: WeakForm, state: State) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The constraint's part -∮ q (u - h)·n, as cells with their pressures' moments."""
    assert state.pressure is not None
    dim, degree = form.frames.dim, form.frames.degree(state.u)
    for part, at, normal in _sides(form, degree):
        flow = dot(vector_at(at, part.value) - at.value(state.u), normal)
        local = np.zeros((len(at.cells), state.pressure.shape[1]))
        moments = at.moments(lagrange(dim - 1, degree - 1), flow[None])
        np.put_along_axis(local, facet_nodes(dim, degree - 1)[at.facets], moments, axis=1)
        yield at.cells, local


def add_leaks(form: WeakForm, degree: int, cells: np.ndarray, local: np.ndarray) -> None:
    """Add ∮ q v·n to some cells' matrices, which are shaped (cell, node, component, node of q)."""
    dim = form.frames.dim
    for _, at, normal in _sides(form, degree):
        v, q = (lagrange(dim - 1, k)(at.rule.points)[0] for k in (degree, degree - 1))
        own = np.isin(at.cells, cells)
        matrices = np.einsum("ip,jp,cnp->nijc", v, q, normal[:, own] * at.rule.weights)
        rows, columns = (facet_nodes(dim, k)[at.facets[own]] for k in (degree, degree - 1))
        places = np.searchsorted(cells, at.cells[own])[:, None, None]
        np.add.at(local.swapaxes(2, 3), (places, rows[..., None], columns[:, None]), matrices)
