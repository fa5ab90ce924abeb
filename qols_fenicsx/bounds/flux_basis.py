"""A Raviart-Thomas basis whose coefficients are the moments that a balance prescribes."""

from functools import cache
from math import factorial

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.linalg import null_space

from qols_fenicsx.forms.quadrature_values import SIMPLICES
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.reference import interpolated, orientations, transformed
from qols_fenicsx.quadrature.frames import Frames, alike, barycentric, legendre
from qols_fenicsx.quadrature.points import gauss, hat_slopes


class FluxBasis:
    """The fields on a frame whose divergence and normal components are of this degree.

    A field's coefficients are the Legendre moments of its outflows, each moment for all facets in
    turn. Then come those of its divergence but for the mean, and lastly those of bubbles.

    Attributes:
        degree: That degree.
        per_facet: The number of moments on a facet.
        outflows: Where those of all facets are among the coefficients.
        divergences: Where those of the divergence are.
        components: The fields in Legendre polynomials, as (component, polynomial, field).
        projection: The matrix from moments against the fields to the nearest field's coefficients.
    """

    def __init__(self, dim: int, degree: int):
        self._dim, self.degree = dim, degree
        self._element = basix.create_element(
            basix.ElementFamily.RT, SIMPLICES[dim], degree + 1, basix.LagrangeVariant.legendre
        )
        cell, facet = gauss(dim, 2 * degree + 2), gauss(dim - 1, 2 * degree)
        rows = []
        for vertices, slope in zip(bisection_rule.facets(dim), hat_slopes(dim), strict=True):
            values = self._tabulate(facet.points @ np.eye(dim + 1)[vertices])[0]
            tests = legendre(dim - 1, degree)(facet.points)[0] * facet.weights
            rows.append(tests @ (-dim * values @ slope))
        values, *derivatives = self._tabulate(cell.points)
        divergence = np.sum([d[..., i] for i, d in enumerate(derivatives)], axis=0)
        tests = legendre(dim, degree)(cell.points)[0] * cell.weights
        moments = np.vstack([*np.stack(rows, axis=1), tests[1:] @ divergence])
        self.per_facet = len(rows[0])
        self.outflows = slice((dim + 1) * self.per_facet)
        self.divergences = slice(self.outflows.stop, len(moments))

        # On a regular simplex, each field is the smallest one with its moments.
        products = np.einsum("p,pia,pjb->abij", cell.weights, values, values, optimize=True)
        root = np.linalg.inv(np.linalg.cholesky(np.tensordot(1 + np.eye(dim), products))).T
        self._fields = root @ np.hstack(
            [np.linalg.pinv(moments @ root), null_space(moments @ root)]
        )
        polynomials = legendre(dim, degree + 1)(cell.points)[0] * cell.weights
        self.components = polynomials @ self(cell.points).mT
        self.projection = np.linalg.inv(np.sum(self.components.mT @ self.components, axis=0))

    def _tabulate(self, points: np.ndarray, derivatives: int = 1) -> np.ndarray:
        return self._element.tabulate(derivatives, np.ascontiguousarray(points[:, 1:]))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The fields at barycentric points, as (components, fields, points)."""
        return self._fields.T @ self._tabulate(points, 0)[0].T

    def function(self, frames: Frames, coefficients: np.ndarray, is_broken: bool) -> fem.Function:
        """The flux as a DOLFINx function, whose normal component may jump if it `is_broken`."""
        labelled, dim = frames.labelled, self._dim
        element: ufl.AbstractFiniteElement = basix.ufl.element(
            "RT", SIMPLICES[dim], self.degree + 1, discontinuous=is_broken
        )
        space, target = labelled.space(element), element.basix_element
        dofs = np.empty_like(coefficients)
        for places, cells in alike(frames.places):
            order = np.argsort(places)
            corners = np.eye(dim + 1)[order, 1:]
            values = self(barycentric(target.points)[:, order]).T @ (corners[1:] - corners[0])
            dofs[cells] = coefficients[cells] @ interpolated(target, values).T
        # DOLFINx's Piola map divides by the determinant, and ours by the volume.
        cells, determinants = np.arange(len(frames)), np.linalg.det(labelled.jacobians.T)
        volumes = np.abs(determinants) / factorial(dim)
        dofs *= (determinants / volumes)[:, None]
        flux = fem.Function(space, name="flux")
        flux.x.array[space.dofmap.list[cells]] = transformed(
            space.element.Tt_inv_apply, dofs, orientations(space, cells)
        )
        flux.x.scatter_forward()
        return flux


flux_basis = cache(FluxBasis)
