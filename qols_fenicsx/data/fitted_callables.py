"""Callables written for NumPy, as piecewise polynomials that are fitted anew on each mesh."""

from collections.abc import Callable
from functools import cache
from typing import Self

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from qols_fenicsx.data.closures import frozen
from qols_fenicsx.forms.quadrature_values import SIMPLICES, quadrature
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.refinement import Transfer
from qols_fenicsx.parallel import anywhere, collectively, largest

# From points as (3, n) to values as (*shape, n).
type Sampler = Callable[[np.ndarray], np.ndarray]

# The degree of the polynomials, by the mesh's dimension, on cells and on facets.
_ON_CELLS = {2: 5, 3: 3}
_ON_FACETS = {2: 6, 3: 4}
# A fit that misses by this share of the values' range is taken to hold a jump.
_ROUGH = 0.05
_CHUNK = 20_000


class FittedCallable(fem.Function):
    """The L2 projection of a callable on each cell, or on one side of some cells.

    Only points inside a cell or facet are used, so data may jump between them. Where they jump
    within one, its mean stands for them, which cannot overshoot.

    Attributes:
        keyword: What messages call the datum.
        sampler: The callable.
        sides: The sides, at most one of each cell; or None for all cells.
        misfit: The largest difference from the callable, relative to its largest value.
        is_outdated: Whether the callable was found to have changed since it was fitted.
    """

    def __init__(
        self,
        labelled: LabelledMesh,
        keyword: str,
        sampler: Sampler,
        shape: tuple[int, ...],
        sides: np.ndarray | None,
    ):
        self._degree = (_ON_CELLS if sides is None else _ON_FACETS)[labelled.dim]
        super().__init__(labelled.space(("DG", self._degree, shape)))
        self._labelled, self.keyword, self.sampler, self.sides = labelled, keyword, sampler, sides
        self.misfit, self.is_outdated = 0.0, False

    def carried(self, refinement: Transfer) -> "FittedCallable":
        """The fit on a finer mesh."""
        sides = (
            None if self.sides is None else refinement.side_values(self.sides, 0 * self.sides)[0]
        )
        return FittedCallable(
            refinement.fine, self.keyword, self.sampler, self.ufl_shape, sides
        ).sample()

    def snapshot(self) -> "FittedCallable":
        """The same fit, of a callable that keeps the present values of what it reads."""
        twin = self._with(frozen(self.sampler))
        twin.x.array[:], twin.misfit = self.x.array, self.misfit
        return twin

    def verify(self) -> None:
        """Find out whether the fit is outdated. Collective."""
        if not self.is_outdated:
            now, then = self._with(self.sampler).sample().x.array, self.x.array
            noise = 1e-13 * np.abs(then).max(initial=0)
            self.is_outdated = anywhere(self._labelled.comm, ~(np.abs(now - then) <= noise))

    def _with(self, sampler: Sampler) -> "FittedCallable":
        return FittedCallable(self._labelled, self.keyword, sampler, self.ufl_shape, self.sides)

    def sample(self) -> Self:
        """Fit the callable's present values."""
        labelled, space = self._labelled, self.function_space
        rows, sizes = self.x.array.reshape(-1, space.dofmap.bs), np.zeros(2)
        with collectively(labelled.comm):
            for facet, cells in groups(labelled, self.sides):
                points, fit, back, to_nodes = fit_matrices(labelled.dim, facet, self._degree)
                values = self.sampler(positions(labelled, cells, facet, points))
                values = values.reshape(space.dofmap.bs, len(cells), len(points))
                coefficients = values @ fit
                low, high = values.min(axis=2), values.max(axis=2)
                misfit = np.abs(coefficients @ back - values).max(axis=2)
                nodal = coefficients @ to_nodes
                flips = (nodal.min(axis=2) <= 0) & (low > 0) & (misfit > low / 10)
                # One choice for all components keeps a tensor positive definite.
                coefficients[:, np.any((misfit > _ROUGH * (high - low)) | flips, axis=0), 1:] = 0
                misfit = np.abs(coefficients @ back - values).max()
                sizes = np.fmax(sizes, [misfit, np.abs(values).max()])
                rows[space.dofmap.list[cells]] = (coefficients @ to_nodes).transpose(1, 2, 0)
        self.x.scatter_forward()
        misfit, size = (largest(labelled.comm, value) for value in sizes)
        self.misfit = misfit / size if size > 0 else 0.0
        return self


def groups(labelled: LabelledMesh, sides: np.ndarray | None) -> list[tuple[int | None, np.ndarray]]:
    """All owned cells, or those of some sides by their local facet, in chunks."""
    found: list[tuple[int | None, np.ndarray]] = [(None, np.arange(len(labelled.names)))]
    if sides is not None:
        cells, local = labelled.pairs(sides).T
        found = [(facet, cells[local == facet]) for facet in range(labelled.dim + 1)]
    return [(f, cells[i : i + _CHUNK]) for f, cells in found for i in range(0, len(cells), _CHUNK)]


def positions(
    labelled: LabelledMesh, cells: np.ndarray, facet: int | None, points: np.ndarray
) -> np.ndarray:
    """The images, as (3, n), of points of the reference cell or of one of its facets.

    They are sums of differences, so a coordinate that a facet's nodes share comes out exactly.
    """
    geometry, dim = labelled.mesh.geometry, labelled.dim
    corners = np.arange(dim + 1) if facet is None else bisection_rule.facets(dim)[facet]
    reference = np.column_stack([1 - points.sum(axis=1), points]) @ np.eye(dim + 1)[corners, 1:]
    cmap = geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, SIMPLICES[dim], cmap.degree, variant)
    own = np.arange(element.dim) if facet is None else element.entity_closure_dofs[dim - 1][facet]
    basis = element.tabulate(0, reference)[0, :, own, 0].T
    nodes = geometry.x[geometry.dofmaps[0][cells][:, own]]
    return (nodes[:, :1] + basis @ (nodes - nodes[:, :1])).reshape(-1, 3).T.copy()


@cache
def fit_matrices(dim: int, facet: int | None, degree: int) -> tuple[np.ndarray, ...]:
    """Points, and the matrices from values to coefficients, back, and on to the cell's nodes."""
    own = dim if facet is None else dim - 1
    points, weights = quadrature(own, 2 * degree + 1)
    nodes = basix.ufl.element("DG", SIMPLICES[dim], degree).basix_element.points
    if facet is not None:
        # The polynomial is continued into the cell by dropping the opposite vertex.
        barycentric = np.column_stack([1 - nodes.sum(axis=1), nodes])
        nodes = (barycentric[:, bisection_rule.facets(dim)[facet]] + barycentric[:, [facet]] / dim)[
            :, 1:
        ]

    def legendre(x: np.ndarray) -> np.ndarray:
        kind = basix.PolynomialType.legendre
        table = basix.tabulate_polynomials(kind, SIMPLICES[own], degree, np.ascontiguousarray(x))
        return table / table[0, 0]

    return points, (legendre(points) * weights).T, legendre(points), legendre(nodes)
