"""Data, geometry and polynomials at the points of a rule, on many cells or sides at once.

Arrays are shaped (*components, cells or sides, points), with a single point where one is enough.
"""

import copy
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import count, permutations, product
from math import comb, factorial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from qols_fenicsx.data.fitted_callables import FittedCallable
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import varies
from qols_fenicsx.forms.interpreter import interpret
from qols_fenicsx.forms.quadrature_values import on_cells, on_sides, quadrature
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import collectively
from qols_fenicsx.quadrature.frames import Basis, Frames, barycentric, lagrange, legendre

type Datum = Expr | BoundaryField | None


@dataclass(frozen=True, eq=False)
class Rule:
    """Barycentric coordinates of points in a simplex, and weights that add up to one.

    A further first axis gives each entity its own.
    """

    points: np.ndarray
    weights: np.ndarray


@cache
def gauss(dim: int, degree: int, splits: int = 1) -> Rule:
    """A rule of this degree on each simplex of a uniform subdivision."""
    points, weights = quadrature(dim, degree)
    parts = subdivision(dim, splits)
    x = (barycentric(points) @ parts).reshape(-1, dim + 1)
    return Rule(x, np.tile(weights, len(parts)) / len(parts))


@cache
def subdivision(dim: int, splits: int) -> np.ndarray:
    """The barycentric coordinates of the corners of equal simplices, so many along an edge."""
    # Kuhn's simplices of the cubes, as far as they lie in 1 ≥ x₁ ≥ x₂ ≥ ... ≥ 0.
    steps = [np.vstack([np.zeros(dim), np.eye(dim)[list(p)]]) for p in permutations(range(dim))]
    corners = product(range(splits), repeat=dim)
    parts = np.array([corner + path.cumsum(axis=0) for corner in corners for path in steps])
    parts = parts[np.all(np.diff(parts.mean(axis=1)) < 0, axis=1)] / splits
    return -np.diff(parts, prepend=1, append=0)


@lru_cache(maxsize=512)
def _table(basis: Basis, rule: Rule, facet: int | None) -> np.ndarray:
    points = rule.points if facet is None else np.insert(rule.points, facet, 0, axis=1)
    return np.ascontiguousarray(basis(points))


@cache
def _expansion(basis: Basis, dim: int, facet: int | None) -> np.ndarray:
    """A basis in Legendre polynomials on a cell or facet, as (components, functions, those)."""
    for degree in count():
        rule = gauss(dim, 2 * degree + 2)
        table, polynomials = _table(basis, rule, facet), legendre(dim, degree)(rule.points)[0]
        coefficients = (table * rule.weights) @ polynomials.T
        if np.abs(coefficients @ polynomials - table).max() <= 1e-10 * np.abs(table).max():
            break
    return coefficients


class Points:
    """A rule on some cells, or on some sides.

    Args:
        frames: The mesh.
        rule: The rule, whose dimension says which of the two it is.
        entities: The cells or sides.

    Attributes:
        cells: The cell of each entity.
        facets: For sides, the number of each in its frame.
        places: The numbers there of each entity's vertices.
    """

    def __init__(self, frames: Frames, rule: Rule, entities: np.ndarray):
        self.frames, self.rule, self.entities = frames, rule, entities
        self.samples: dict[Datum, np.ndarray] = {}
        self._is_shared, self._legendre_tables = rule.points.ndim == 2, list[np.ndarray]()
        self.on_sides, vertices = rule.points.shape[-1] == frames.dim, np.arange(frames.dim + 1)
        if self.on_sides:
            self.cells, self.facets = frames.facets(entities)
            self.places = vertices[:-1] + (vertices[:-1] >= self.facets[:, None])
        else:
            self.cells, self.places = entities, vertices[None]

    def unsampled(self) -> "Points":
        """The same points, with their geometry, but with no samples of data that may change."""
        twin = copy.copy(self)
        twin.samples = {}
        return twin

    @property
    def plain(self) -> "Points":
        """The same points with the rule's own means, where a subclass takes bounds for them."""
        return self

    def data(self, datum: Datum) -> np.ndarray:
        """A datum's values. None is zero, and so is a boundary field away from its parts."""
        if datum not in self.samples:
            self.samples[datum] = self._sample(datum)
        return self.samples[datum]

    def _sample(self, datum: Datum) -> np.ndarray:
        size = len(self.entities)
        if datum is None:
            return np.zeros((size, 1))
        if isinstance(datum, BoundaryField):
            values = np.zeros((size, self.rule.weights.shape[-1]))
            for part in datum.parts:
                chosen = np.isin(self.entities, part.sides)
                values[chosen] = self.part(chosen).data(part.value)
            return values
        return self.interpreted(self.frames.lowered(datum))

    def interpreted(self, expression: Expr) -> np.ndarray:
        """The values of an expression whose derivatives are expanded."""
        values, size = interpret(expression, self._input), len(self.entities)
        return np.broadcast_to(values, (*expression.ufl_shape, size, values.shape[-1]))

    def part(self, chosen: np.ndarray) -> "Points":
        """The same points on some of the entities."""
        rule = self.rule
        if not self._is_shared:
            rule = Rule(rule.points[chosen], rule.weights[chosen])
        return Points(self.frames, rule, self.entities[chosen])

    def _input(self, expression: Expr) -> np.ndarray:
        """The values of a terminal, or of a derivative of one."""
        frames, labelled = self.frames, self.frames.labelled
        if isinstance(expression, fem.Constant):
            return expression.value[..., None, None]
        if isinstance(expression, ufl.SpatialCoordinate):
            return self.position
        if isinstance(expression, ufl.FacetNormal):
            return self.normal / self.measure
        if isinstance(expression, (ufl.classes.GeometricFacetQuantity, ufl.classes.FacetAvg)):
            return np.moveaxis(on_sides(labelled, expression, self.entities, 1), (0, 1), (-2, -1))
        if not varies(expression):
            return np.moveaxis(on_cells(labelled, expression)[self.cells], (0, 1), (-2, -1))
        if isinstance(expression, FittedCallable) and not expression.is_outdated:
            return self._called(expression)
        if _is_lagrange(expression):
            return self.value(frames.polynomials(expression))
        if isinstance(expression, ufl.classes.Grad) and _is_lagrange(*expression.ufl_operands):
            slopes = self.gradient(frames.polynomials(*expression.ufl_operands))
            return np.einsum("ijnp,i...np->...jnp", self.inverse, slopes)
        # This is exact on straight cells.
        degrees = [f.ufl_element().embedded_superdegree for f in extract_coefficients(expression)]
        degree = max([1, *degrees]) + 2 * (frames.degree(frames.bulges) - 1)
        return self.value(frames.interpolated(expression, degree))

    def _called(self, fit: FittedCallable) -> np.ndarray:
        """The values of the callable itself, for which the solver took a fit."""
        x, values = self.position, np.zeros((*fit.ufl_shape, *self.position.shape[1:]))
        with collectively(self.frames.labelled.comm), np.errstate(all="ignore"):
            if x.size:
                padded = np.pad(x.reshape(len(x), -1), ((0, 3 - len(x)), (0, 0)))
                values = fit.sampler(padded).reshape(values.shape)
        return values

    def _tables(self, basis: Basis, intrinsic: bool) -> list[tuple[np.ndarray, np.ndarray | slice]]:
        """The basis at shared points; or else its coefficients for `_legendre`."""

        def table(facet: int | None) -> np.ndarray:
            if self._is_shared:
                return _table(basis, self.rule, facet)
            return _expansion(basis, self.frames.dim - self.on_sides, facet)

        if intrinsic or not self.on_sides:
            return [(table(None), slice(None))]
        return [(table(facet), self.facets == facet) for facet in range(self.frames.dim + 1)]

    def _legendre(self, size: int) -> np.ndarray:
        """So many Legendre polynomials at each entity's own points, as (entity, those, point)."""
        tables, points = self._legendre_tables, self.rule.points
        if not tables or tables[0].shape[1] < size:
            dim = points.shape[2] - 1
            degree = next(k for k in count() if comb(k + dim, k) >= size)
            table = np.empty((len(points), size, points.shape[1]))
            if len(points):
                values = legendre(dim, degree)(points.reshape(-1, dim + 1))[0]
                table = values.reshape(size, *points.shape[:2]).swapaxes(0, 1)
            tables[:] = [table]
        return tables[0][:, :size]

    def combined(self, basis: Basis, rows: np.ndarray, intrinsic: bool = False) -> np.ndarray:
        """The values of a basis's combinations, given a row of coefficients for each entity.

        An `intrinsic` basis is one on the entity itself, and any other one on its cell.
        """
        tables, axes = self._tables(basis, intrinsic), tuple(range(1, rows.ndim - 1))
        if len(tables) == 1:
            values = rows @ np.expand_dims(tables[0][0], axes)
        else:
            values = np.empty((len(tables[0][0]), *rows.shape[:-1], tables[0][0].shape[-1]))
            for table, where in tables:
                values[..., where, :] = rows[..., where, :] @ np.expand_dims(table, axes)
        if self._is_shared:
            return values
        return (values[..., None, :] @ self._legendre(values.shape[-1]))[..., 0, :]

    def moments(self, basis: Basis, values: np.ndarray) -> np.ndarray:
        """The means of some values' products with each function of an intrinsic basis."""
        table = self._tables(basis, intrinsic=True)[0][0]
        if self._is_shared:
            table = table * self.rule.weights
            table = table.sum(axis=-1, keepdims=True) if values.shape[-1] == 1 else table
            return (values @ table.mT).sum(axis=0)
        weighted = values * self.rule.weights
        weighted = (self._legendre(table.shape[-1]) @ weighted[..., None])[..., 0]
        return (weighted @ table.mT).sum(axis=0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean on each entity's reference simplex."""
        if values.shape[-1] == 1:
            return values[..., 0]
        weights = self.rule.weights
        return values @ weights if self._is_shared else np.einsum("...np,np->...n", values, weights)

    def value(self, polynomials: np.ndarray) -> np.ndarray:
        """The values of polynomials that are given for all owned cells."""
        basis = lagrange(self.frames.dim, self.frames.degree(polynomials))
        return self.combined(basis, polynomials[..., self.cells, :])[0]

    def gradient(self, polynomials: np.ndarray) -> np.ndarray:
        """Their gradient in the frame. A large constant in them does not spoil it."""
        basis = lagrange(self.frames.dim, self.frames.degree(polynomials), gradient=True)
        own = polynomials[..., self.cells, :]
        return self.combined(basis, own - own[..., :1])

    @cached_property
    def position(self) -> np.ndarray:
        """The coordinates. They are exact at a vertex, and where a straight entity keeps one."""
        corners = self.frames.vertices[:, self.cells[:, None], self.places]
        box = corners.min(axis=2, keepdims=True), corners.max(axis=2, keepdims=True)
        points = self.rule.points.mT
        x = corners @ points if self._is_shared else (corners[:, :, None] @ points)[:, :, 0]
        np.clip(x, *box, out=x)
        return x + self.value(self.frames.bulges) if self._is_bent else x

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivative of the coordinates by those of the frame."""
        vertices = self.frames.vertices[:, self.cells]
        edges = (vertices[..., 1:] - vertices[..., :1]).transpose(0, 2, 1)
        # Whatever is computed from it inherits its layout, and NumPy needs the cells innermost.
        affine = np.ascontiguousarray(edges)[..., None]
        return (
            affine + self.gradient(self.frames.bulges).swapaxes(0, 1) if self._is_bent else affine
        )

    @property
    def _is_bent(self) -> bool:
        return bool(self.frames.is_bent[self.cells].any())

    @cached_property
    def volume(self) -> np.ndarray:
        """The density whose mean over a cell is its volume."""
        return np.abs(self._determinant) / factorial(self.frames.dim)

    @cached_property
    def _determinant(self) -> np.ndarray:
        J = self.jacobian
        if len(J) == 2:
            return J[0, 0] * J[1, 1] - J[1, 0] * J[0, 1]
        cycle = (0, 1, 2), (1, 2, 0), (2, 0, 1)
        return np.sum(
            [J[i, 0] * (J[j, 1] * J[k, 2] - J[j, 2] * J[k, 1]) for i, j, k in cycle], axis=0
        )

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of the Jacobian."""
        return cofactors(self.jacobian).swapaxes(0, 1) / self._determinant

    @cached_property
    def normal(self) -> np.ndarray:
        """On sides, the outward vector whose length is the density of their area."""
        slopes = hat_slopes(self.frames.dim)[self.facets].T[..., None]
        return -self.frames.dim * self.volume * times(self.inverse.swapaxes(0, 1), slopes)

    @cached_property
    def measure(self) -> np.ndarray:
        """The density whose mean over each entity is its length, area or volume."""
        return np.sqrt(dot(self.normal, self.normal)) if self.on_sides else self.volume


class Chunk(Points):
    """A run of the entities of some points, whose samples of the data it shares.

    Sampling communicates, and so is done for all entities at once, when the first run asks.
    """

    def __init__(self, whole: Points, run: slice):
        super().__init__(whole.frames, whole.rule, whole.entities[run])
        self._whole, self._run = whole, run

    def data(self, datum: Datum) -> np.ndarray:
        """A datum's values."""
        return self._whole.data(datum)[..., self._run, :]


def is_varying(datum: Datum) -> bool:
    """Whether a datum can vary within a cell or a side."""
    if isinstance(datum, BoundaryField):
        return any(varies(part.value) for part in datum.parts)
    return datum is not None and varies(datum)


def _is_lagrange(expression: Expr) -> bool:
    if not isinstance(expression, fem.Function) or expression.ufl_element().is_mixed:
        return False
    element, size = expression.ufl_element(), np.prod(expression.ufl_shape)
    return element.family_name == "P" and expression.function_space.dofmap.bs == size


def aspect_ratios(frames: Frames) -> np.ndarray:
    """The condition number of each cell's map at its centre, over the dimension."""
    at = Points(frames, gauss(frames.dim, 1), np.arange(len(frames)))
    sizes = (np.linalg.norm(matrix[..., 0], axis=(0, 1)) for matrix in (at.jacobian, at.inverse))
    return np.multiply(*sizes) / frames.dim


def hat_slopes(dim: int) -> np.ndarray:
    """The gradients of the barycentric coordinates on the reference simplex, one in each row."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The scalar product at each point."""
    return np.einsum("i...,i...->...", a, b)


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A matrix times a vector at each point."""
    if matrix.shape[1:] == (*vector.shape[:-1], 1) and vector.ndim == 3 and vector.shape[2] > 12:
        # One matrix for many points of an entity is quicker as a small matrix product.
        product = np.empty((len(matrix), *vector.shape[1:]))
        rows = np.ascontiguousarray(matrix[..., 0].transpose(2, 0, 1))
        np.matmul(rows, vector.swapaxes(0, 1), out=product.swapaxes(0, 1))
        return product
    return np.einsum("ij...,j...->i...", matrix, vector)
