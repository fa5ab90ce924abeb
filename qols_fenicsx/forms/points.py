"""Data, geometry and polynomials at the points of a rule, on many cells or sides at once.

Arrays are shaped (*components, cells or sides, points), with a single point where one is enough.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import permutations, product
from math import factorial

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.compiling import varies
from qols_fenicsx.forms.frames import Basis, Frames, barycentric, lagrange
from qols_fenicsx.forms.interpreting import interpret
from qols_fenicsx.forms.sampled import Sampled
from qols_fenicsx.forms.sampling import on_cells, on_sides, quadrature
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import collectively, summed, total

type Datum = Expr | BoundaryField | None

# By dimension: about how many samples data that vary get, however coarse the mesh is.
_PROBES = {1: 4_000, 2: 50_000, 3: 200_000}
# Into how many parts the denser rules cut each edge.
_SPLITS = {1: (4, 16, 64, 256), 2: (2, 4, 8, 16, 32), 3: (2, 4, 8)}


@dataclass(frozen=True, eq=False)
class Rule:
    """Barycentric coordinates of points in a simplex, and weights that add up to one."""

    points: np.ndarray
    weights: np.ndarray


@cache
def gauss(dim: int, degree: int, splits: int = 1) -> Rule:
    """A rule of this degree on each simplex of a uniform subdivision."""
    points, weights = quadrature(dim, degree)
    # Kuhn's simplices of the cubes, as far as they lie in 1 ≥ x₁ ≥ x₂ ≥ ... ≥ 0.
    steps = [np.vstack([np.zeros(dim), np.eye(dim)[list(p)]]) for p in permutations(range(dim))]
    corners = product(range(splits), repeat=dim)
    parts = np.array([corner + path.cumsum(axis=0) for corner in corners for path in steps])
    parts = parts[np.all(np.diff(parts.mean(axis=1)) < 0, axis=1)] / splits
    x = (barycentric(points) @ parts).reshape(-1, dim)
    return Rule(-np.diff(x, prepend=1, append=0), np.tile(weights, len(parts)) / len(parts))


@lru_cache(maxsize=512)
def _table(basis: Basis, rule: Rule, facet: int | None) -> np.ndarray:
    points = rule.points if facet is None else np.insert(rule.points, facet, 0, axis=1)
    return np.ascontiguousarray(basis(points))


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
        self._samples: dict[Datum, np.ndarray] = {}
        self.on_sides, vertices = rule.points.shape[1] == frames.dim, np.arange(frames.dim + 1)
        if self.on_sides:
            self.cells, self.facets = frames.facets(entities)
            self.places = vertices[:-1] + (vertices[:-1] >= self.facets[:, None])
        else:
            self.cells, self.places = entities, vertices[None]

    def unsampled(self) -> "Points":
        """The same points, with their geometry, but with no samples of data that may change."""
        twin = copy.copy(self)
        twin._samples = {}  # noqa: SLF001
        return twin

    def data(self, datum: Datum) -> np.ndarray:
        """A datum's values. None is zero, and so is a boundary field away from its parts."""
        if datum not in self._samples:
            self._samples[datum] = self._sample(datum)
        return self._samples[datum]

    def _sample(self, datum: Datum) -> np.ndarray:
        size = len(self.entities)
        if datum is None:
            return np.zeros((size, 1))
        if isinstance(datum, BoundaryField):
            values = np.zeros((size, len(self.rule.weights)))
            for part in datum.parts:
                chosen = np.isin(self.entities, part.sides)
                values[chosen] = Points(self.frames, self.rule, self.entities[chosen]).data(
                    part.value
                )
            return values
        values = interpret(expand_derivatives(datum), self._input)
        return np.broadcast_to(values, (*datum.ufl_shape, size, values.shape[-1]))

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
        if isinstance(expression, Sampled) and not expression.is_outdated:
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

    def _called(self, fit: Sampled) -> np.ndarray:
        """The values of the callable itself, for which the solver took a fit."""
        x, values = self.position, np.zeros((*fit.ufl_shape, *self.position.shape[1:]))
        with collectively(self.frames.labelled.comm), np.errstate(all="ignore"):
            if x.size:
                padded = np.pad(x.reshape(len(x), -1), ((0, 3 - len(x)), (0, 0)))
                values = fit.sampler(padded).reshape(values.shape)
        return values

    def _tables(self, basis: Basis, intrinsic: bool) -> list[tuple[np.ndarray, np.ndarray | slice]]:
        if intrinsic or not self.on_sides:
            return [(_table(basis, self.rule, None), slice(None))]
        facets = range(self.frames.dim + 1)
        return [(_table(basis, self.rule, facet), self.facets == facet) for facet in facets]

    def combined(self, basis: Basis, rows: np.ndarray, intrinsic: bool = False) -> np.ndarray:
        """The values of a basis's combinations, given a row of coefficients for each entity.

        An `intrinsic` basis is one on the entity itself, and any other one on its cell.
        """
        tables, axes = self._tables(basis, intrinsic), tuple(range(1, rows.ndim - 1))
        values = np.empty((len(tables[0][0]), *rows.shape[:-1], len(self.rule.weights)))
        for table, where in tables:
            values[..., where, :] = rows[..., where, :] @ np.expand_dims(table, axes)
        return values

    def moments(self, basis: Basis, values: np.ndarray) -> np.ndarray:
        """The means of some values' products with each function of an intrinsic basis."""
        return ((values * self.rule.weights) @ _table(basis, self.rule, None).mT).sum(axis=0)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean on each entity's reference simplex."""
        return values[..., 0] if values.shape[-1] == 1 else values @ self.rule.weights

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
        x = np.clip(corners @ self.rule.points.T, *box)
        return x + self.value(self.frames.bulges) if self._is_bent else x

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivative of the coordinates by those of the frame."""
        vertices = self.frames.vertices[:, self.cells]
        affine = (vertices[..., 1:] - vertices[..., :1]).transpose(0, 2, 1)[..., None]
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
        return dot(self.jacobian[:, 0], cofactors(self.jacobian)[:, 0])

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


class Cover:
    """Rules that integrate over all cells, or over some sides, and others that check them.

    Straight entities with constant data have one exact rule. Where data vary, large entities get
    dense rules, so that a coarse mesh sees as much of the data as a fine one.

    Args:
        frames: The mesh.
        degree: That of the integrands, if the data are constant.
        data: The data that will be sampled.
        sides: The sides; or None for the cells.
    """

    def __init__(
        self, frames: Frames, degree: int, data: Iterable[Datum], sides: np.ndarray | None = None
    ):
        comm, dim = frames.labelled.comm, frames.dim - (sides is not None)
        self.entities = entities = np.arange(len(frames)) if sides is None else sides
        rules = [gauss(dim, degree), gauss(dim, degree + (2 if dim == 3 else 4))]
        centres = Points(frames, gauss(dim, 1), entities)
        is_bent = frames.is_bent[centres.cells]
        levels = is_bent.astype(int)
        if is_probed := any(map(is_varying, data)):
            rules += [gauss(dim, degree, splits) for splits in _SPLITS[dim]]
            sizes = centres.measure[:, 0]
            wanted = _PROBES[dim] * sizes / (total(comm, sizes) or 1)
            levels = 1 + np.searchsorted([2 * len(rule.weights) for rule in rules[1:-1]], wanted)
        kinds = 2 * levels + is_bent
        counts = summed(comm, np.bincount(kinds, minlength=2 * len(rules)))
        self._groups = []
        for kind in np.flatnonzero(counts) if counts.any() else [2 * is_probed]:
            where, pair = (
                np.flatnonzero(kinds == kind),
                rules[max(kind // 2 - 1, 0) : kind // 2 + 1],
            )
            self._groups.append((where, [Points(frames, rule, entities[where]) for rule in pair]))

    def __call__(self, reduce: Callable[[Points, np.ndarray], np.ndarray]) -> np.ndarray:
        """Join the rows that a function makes from some points and their entities' positions."""
        return self._joined([reduce(points[-1], where) for where, points in self._groups])

    def checked(
        self, reduce: Callable[[Points, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same, and by how much it exceeds what the next sparser rules give."""
        rows = [[reduce(points, where) for points in pair] for where, pair in self._groups]
        return self._joined([r[-1] for r in rows]), self._joined([r[-1] - r[0] for r in rows])

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        joined = np.empty((len(self.entities), *parts[0].shape[1:]))
        for (where, _), rows in zip(self._groups, parts, strict=True):
            joined[where] = rows
        return joined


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


def hat_slopes(dim: int) -> np.ndarray:
    """The gradients of the barycentric coordinates on the reference simplex, one in each row."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The scalar product at each point."""
    return np.einsum("i...,i...->...", a, b)


def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A matrix times a vector at each point."""
    return np.einsum("ij...,j...->i...", matrix, vector)
