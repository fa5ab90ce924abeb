"""The hierarchical error estimator: a residual's norm over the bubbles of facets and cells.

A Galerkin solution's residual vanishes on the trial space. So this is all that the reduced test
space of `volume_norms` would see of it.
"""

from functools import cache

import basix.ufl
import numpy as np
from scipy.linalg import eigh

from qols_fenicsx.forms.quadrature_values import SIMPLICES
from qols_fenicsx.galerkin.weak_form import WeakForm, matrix_at
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.points import Points, gauss
from qols_fenicsx.spaces.bubbles import BUBBLE_SCALE


class Bubbles:
    """The bubbles on a frame, facet after facet and lastly those of the cell.

    On a regular simplex, the bubbles of one facet are orthogonal in energy and in L2. So the
    diagonal of their Gram matrix is a good inner product on any cell.
    """

    def __init__(self, dim: int, degree: int):
        self._element = basix.ufl.element("P", SIMPLICES[dim], degree + dim - 1).basix_element
        on_facets, (inner,) = self._element.entity_dofs[dim - 1 :]
        self.per_facet = len(on_facets[0])
        rule = gauss(dim, 2 * (degree + dim - 1))
        table = self._element.tabulate(1, np.ascontiguousarray(rule.points[:, 1:]))[..., 0]
        products = np.einsum("api,bpj,p->abij", table, table, rule.weights, optimize=True)
        stiffness = np.tensordot(np.linalg.inv(np.eye(dim) + 1), products[1:, 1:])

        def modes(basis: np.ndarray) -> np.ndarray:
            grams = (basis.T @ matrix @ basis for matrix in (stiffness, products[0, 0]))
            return eigh(*grams)[1] if basis.size else np.empty((0, 0))

        # A facet's functions are continued into the cell with the least energy.
        unit = np.eye(len(stiffness))
        continued = unit.copy()
        continued[inner] -= np.linalg.solve(stiffness[np.ix_(inner, inner)], stiffness[inner])
        on_facet, inside = modes(continued[:, on_facets[0]]), unit[:, inner]
        self._modes = np.hstack(
            [*(continued[:, dofs] @ on_facet for dofs in on_facets), inside @ modes(inside)]
        )
        self.energies = np.sum(self._modes * (products[1:, 1:] @ self._modes), axis=2)
        facet = gauss(dim - 1, 2 * (degree + dim - 1))
        self.trace_squares = self.traces(facet.points)[0] ** 2 @ facet.weights

    def values(self, points: np.ndarray) -> np.ndarray:
        """The bubbles at barycentric points. Each has a mean square of one."""
        return self._tabulate(points)[:1]

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Their gradients."""
        return self._tabulate(points)[1:]

    def traces(self, points: np.ndarray) -> np.ndarray:
        """A facet's bubbles at barycentric points of that facet."""
        return self._tabulate(np.insert(points, 0, 0, axis=1))[:1, : self.per_facet]

    def _tabulate(self, points: np.ndarray) -> np.ndarray:
        table = self._element.tabulate(1, np.ascontiguousarray(points[:, 1:]))[..., 0]
        return (table @ self._modes).transpose(0, 2, 1)


bubbles_of = cache(Bubbles)


class _JumpBubbles:
    """The bubbles that jump across joints, made orthogonal in energy to the continuous ones."""

    def __init__(self, form: WeakForm, frames: Frames, basis: Bubbles, energies: np.ndarray):
        assert frames.joints is not None
        self._joints = joints = frames.joints
        conductances = np.zeros(len(joints.sides))
        for part in form.law.contact.parts:
            at = Points(frames, gauss(frames.dim - 1, 2), part.sides)
            conductances[joints.rows(part.sides)] = part.share * at.mean(
                at.measure * at.data(part.value)
            )
        own = energies[joints.cells, joints.facets]
        self._shares = own / joints.across(own)
        in_series = 1 / joints.across(1 / own)
        self._weights = 0.5 / (
            in_series + np.outer(joints.across(conductances), basis.trace_squares)
        )

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Their squared indicators, from each cell's part of the residual at its facets."""
        joints = self._joints
        own = residual[joints.cells, joints.facets, :, 0]
        squares = self._weights * (own - self._shares * joints.across(own)) ** 2
        return np.bincount(joints.cells, squares.sum(axis=1), len(residual))


class BubbleEstimator:
    """The squared dual norm of a residual over the bubbles, cell by cell."""

    def __init__(self, form: WeakForm, degree: int):
        frames, law, dim = form.frames, form.law, form.frames.dim
        self._frames, self.basis = frames, bubbles_of(dim, degree)
        at = Points(frames, gauss(dim, 1), np.arange(len(frames)))
        inverse, volume = at.inverse[..., 0], at.volume[:, 0]
        weight = law.moduli.conductivity
        if form.constraint is not None:
            # The pressure answers for the divergence.
            weight = weight - law.moduli.bulk[:, None, None] * np.eye(dim) / dim
        pushed = np.einsum("ikn,nkj->ijn", inverse, weight)
        metric = np.einsum("ikn,jkn->nij", pushed, inverse) * volume[:, None, None]
        energies = BUBBLE_SCALE * np.tensordot(metric, self.basis.energies)
        energies += (law.moduli.reaction * volume)[:, None]
        for part in law.robin.parts:
            at = Points(frames, gauss(dim - 1, 2), part.sides)
            alpha = at.mean(at.measure * np.trace(matrix_at(at, part.value))) / law.components
            own = np.outer(part.share * alpha, self.basis.trace_squares)
            self.on_facets(energies)[at.cells, at.facets] += own
        self._jumps = None
        if law.contact:
            self._jumps = _JumpBubbles(form, frames, self.basis, self.on_facets(energies))
        self.on_facets(energies)[:] = frames.across(self.on_facets(energies))
        self._weights = 1 / energies
        self.on_facets(self._weights)[:] /= frames.across(np.ones((len(frames), dim + 1, 1)))
        sides = np.concatenate([np.empty(0, int), *(part.sides for part, _ in form.dirichlet)])
        self._held, self._projectors = frames.facets(sides), form.held(sides)

    def on_facets(self, rows: np.ndarray) -> np.ndarray:
        """A view of an array of (cell, bubble, ...) as (cell, facet, bubble, ...)."""
        shape = (len(rows), self._frames.dim + 1, self.basis.per_facet, *rows.shape[2:])
        return rows[:, : shape[1] * shape[2]].reshape(shape)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """The squared indicators, from each cell's part of the residual at its bubbles."""
        facets = self.on_facets(residual)
        jumps = 0.0 if self._jumps is None else self._jumps(facets)
        facets[:] = self._frames.across(facets)
        facets[self._held] -= np.einsum("nbi,ijn->nbj", facets[self._held], self._projectors)
        return np.einsum("nb,nbc,nbc->n", self._weights, residual, residual) + jumps
