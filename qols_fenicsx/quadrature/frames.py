"""Piecewise polynomials as NumPy arrays, in frames on which neighbouring cells agree.

A cell's *frame* is the reference simplex with its vertices in the order of their names. Two cells
then lay out a shared facet or edge alike, on whichever ranks they are.
"""

import hashlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from math import comb

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.core.terminal import Terminal

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import evaluate
from qols_fenicsx.forms.quadrature_values import SIMPLICES
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.branches import find_branches, vertex_sets
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import Route, anywhere, gathered, offset
from qols_fenicsx.quadrature.neighbours import Neighbours

# From barycentric coordinates, one point in each row, to (components, functions, points).
type Basis = Callable[[np.ndarray], np.ndarray]

_ROUND_OFF = 1e-14
# By element and order of the vertices: the matrix from its coefficients to values at `nodes`.
_TURNS: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}


class Shared:
    """A reusable plan that adds up the rows with equal keys, over all ranks."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray):
        self._axes = keys.ndim
        own, self._slots = np.unique(keys.ravel(), return_inverse=True)
        self._add = _adder(self._slots, len(own))
        homes = own % np.uint64(comm.size)
        route = Route(comm, homes)
        _, slots, ranks = np.unique(route.send(own), return_inverse=True, return_counts=True)
        self._split = np.flatnonzero(route.reply(ranks[slots] > 1))
        self._route = Route(comm, homes[self._split])
        kept, self._kept_slots = np.unique(self._route.send(own[self._split]), return_inverse=True)
        self._add_kept = _adder(self._kept_slots, len(kept))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The sums, laid out as the values are: like the keys, with any further axes."""
        width = int(np.prod(values.shape[self._axes :]))
        sums = self._add @ values.reshape(len(self._slots), width)
        kept = self._add_kept @ self._route.send(sums[self._split])
        sums[self._split] = self._route.reply(kept[self._kept_slots])
        return sums.take(self._slots, axis=0).reshape(values.shape)


def _adder(slots: np.ndarray, size: int) -> csr_array:
    return csr_array((np.ones(len(slots)), (slots, np.arange(len(slots)))), (size, len(slots)))


class Joints:
    """The interior facets across which functions may jump, each seen from its two sides.

    Attributes:
        sides: This rank's sides of them, sorted.
        cells: The cell of each.
        facets: Its number in that cell's frame.
        branches: The table of `find_branches`.
        across: The sum over both sides, of an array with a row for each side.
    """

    def __init__(self, frames: "Frames", sides: np.ndarray):
        comm, self.sides = frames.labelled.comm, sides
        self.cells, self.facets = frames.facets(sides)
        self.branches = find_branches(frames.labelled, sides)
        self.across = Shared(comm, bisection_rule.name_of(frames.labelled.side_vertices(sides)))
        numbers = offset(comm, len(sides)) + np.arange(len(sides), dtype=float)
        self._signs = np.sign(2 * numbers - self.across(numbers))

    def difference(self, rows: np.ndarray) -> np.ndarray:
        """Each side's row less the other side's. The two results are exact opposites."""
        signs = self._signs.reshape(-1, *[1] * (rows.ndim - 1))
        return signs * self.across(signs * rows)

    def opposite(self, rows: np.ndarray) -> np.ndarray:
        """For each side, the other side's row of names."""
        halves = np.ascontiguousarray(rows).view(np.uint32).astype(float)
        return (self.across(halves) - halves).astype(np.uint32).view(np.uint64)

    def lie_within(self, comm: MPI.Comm, cells: np.ndarray) -> bool:
        """Whether a facet has both its sides among these cells. Collective."""
        return anywhere(comm, self.across(1.0 * np.isin(self.cells, cells)) > 1)

    def rows(self, sides: np.ndarray) -> np.ndarray:
        """Where some of the sides are among them all."""
        return np.searchsorted(self.sides, sides)


class Frames:
    """The frames of a mesh's owned cells. Facet `i` of a frame lies opposite its vertex `i`.

    Args:
        labelled: The mesh.
        contact: A field on the facets across which functions may jump.

    Attributes:
        labelled: The mesh.
        joints: Those facets, or None if there are none.
        dim: Its dimension.
        places: For each of DOLFINx's local vertices, its number in the frame.
        names: The names of the frame's vertices.
    """

    def __init__(self, labelled: LabelledMesh, contact: BoundaryField | None = None):
        self.labelled, self.dim = labelled, labelled.dim
        columns = np.ascontiguousarray(labelled.names.T)
        self.places = np.column_stack([np.sum(columns < own, axis=0) for own in columns])
        self.names = np.sort(labelled.names, axis=1)
        self._lowered: dict[Expr, Expr] = {}
        self.joints: Joints | None = None
        if contact:
            sides = np.sort(contact.sides)
            digests = gathered(labelled.comm, hashlib.sha256(sides.tobytes()).digest())
            self.joints = labelled.kept(tuple(digests), lambda: Joints(self, sides))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def across(self) -> Neighbours:
        """The sum over both sides of each facet, of an array shaped (cells, facets, ...)."""
        comm, facets = self.labelled.comm, self.labelled.cell_facets
        return self.labelled.kept(
            Neighbours, lambda: Neighbours(comm, self._in_order(facets), self.names)
        )

    def around(self, values: np.ndarray) -> np.ndarray:
        """The sum over all cells at each vertex, of an array shaped (cells, vertices)."""
        numbers, add = self._vertex_plan
        return add(np.bincount(numbers, values.ravel()))[numbers].reshape(values.shape)

    def patch_sums(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of a cellwise array over the patches of its vertices."""
        return self.around(np.repeat(values[:, None], self.dim + 1, axis=1)).sum(axis=1)

    @cached_property
    def _vertex_plan(self) -> tuple[np.ndarray, Shared]:
        """This rank's own numbers for the vertices spare it a sort of all cells' names."""
        nodes = self.labelled.mesh.geometry.dofmaps[0][: len(self), : self.dim + 1]
        nodes = self._in_order(nodes).ravel()
        numbers = (np.cumsum(np.bincount(nodes) > 0) - 1)[nodes]
        names = np.empty(numbers.max(initial=-1) + 1, dtype=self.names.dtype)
        names[numbers] = self.names.ravel()
        return numbers, Shared(self.labelled.comm, names)

    @cached_property
    def vertices(self) -> np.ndarray:
        """The positions of the frames' vertices, as (coordinate, cell, vertex)."""
        geometry = self.labelled.mesh.geometry
        corners = self._in_order(geometry.dofmaps[0][: len(self), : self.dim + 1])
        return np.ascontiguousarray(geometry.x.T[: self.dim]).take(corners, axis=1)

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        """A value for each of DOLFINx's local vertices, in the order of the frames' vertices."""
        ordered = np.empty_like(rows)
        np.put_along_axis(ordered, self.places, rows, axis=1)
        return ordered

    @cached_property
    def bulges(self) -> np.ndarray:
        """The cells' maps less the affine ones, as polynomials for each coordinate."""
        mesh = self.labelled.mesh
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        if element.degree == 1:
            return np.zeros((self.dim, len(self), self.dim + 1))
        x = mesh.geometry.x.T[: self.dim, mesh.geometry.dofmaps[0][: len(self)]]
        offsets = x - x[..., :1]
        offsets -= offsets[..., : self.dim + 1] @ barycentric(element.points).T
        is_bent = np.abs(offsets).max(axis=(0, 2)) > _ROUND_OFF * np.abs(x).max(axis=(0, 2))
        return self._turned(element, offsets * is_bent[:, None])

    @cached_property
    def is_bent(self) -> np.ndarray:
        """Whether each cell's map differs from an affine one by more than round-off."""
        return self.bulges.any(axis=0).any(axis=1)

    def lowered(self, expression: Expr) -> Expr:
        """An expression with its derivatives expanded. That is slow, and so done once."""
        if expression not in self._lowered:
            is_simple = isinstance(expression, Terminal)
            self._lowered[expression] = expression if is_simple else expand_derivatives(expression)
        return self._lowered[expression]

    def facets(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each side, and the side's number in its frame."""
        cells, local = self.labelled.pairs(sides).T
        return cells, self.places[cells, local]

    def node_names(
        self, indices: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Names for the nodes with these multi-indices. They differ where a function may jump."""
        names = bisection_rule.mix(self.names[cells] @ indices.T.astype(np.uint64))
        if self.joints is not None:
            names += self.joints.branches[cells][:, vertex_sets(indices)].astype(np.uint64)
        return names

    def degree(self, polynomials: np.ndarray) -> int:
        """The degree of polynomials that have their values at `nodes` along the last axis."""
        return next(k for k in range(99) if comb(k + self.dim, k) == polynomials.shape[-1])

    def polynomials(self, function: fem.Function) -> np.ndarray:
        """A Lagrange function's values at the `nodes` of each frame, after its components."""
        space = function.function_space
        values = function.x.array.reshape(-1, space.dofmap.bs).T[:, space.dofmap.list[: len(self)]]
        turned = self._turned(space.element.basix_element, values)
        return turned.reshape(*function.ufl_shape, *turned.shape[1:])

    def interpolated(self, expression: Expr, degree: int) -> np.ndarray:
        """The same for any expression, with the nodes of this degree."""
        element, cells = _element(self.dim, degree), np.arange(len(self), dtype=np.int32)
        values = evaluate(self.labelled.mesh, expression, element.points, cells)
        return self._turned(element, np.moveaxis(values, (0, 1), (-2, -1)))

    def raised(self, polynomials: np.ndarray, degree: int) -> np.ndarray:
        """The same polynomials, at the nodes of a higher degree."""
        if (own := self.degree(polynomials)) == degree:
            return polynomials
        return polynomials @ lagrange(self.dim, own)(nodes(self.dim, degree))[0]

    def _turned(self, element: basix.finite_element.FiniteElement, dofs: np.ndarray) -> np.ndarray:
        points = nodes(self.dim, max(element.embedded_superdegree, 1))
        values = np.empty((*dofs.shape[:-1], len(points)))
        for places, cells in self._alike:
            key = (element.hash(), places)
            if key not in _TURNS:
                table = element.tabulate(0, np.ascontiguousarray(points[:, places[1:]]))[0, :, :, 0]
                _TURNS[key] = np.where(np.abs(table) > 1e-13, table, 0).T
            values[..., cells, :] = dofs[..., cells, :] @ _TURNS[key]
        return values

    @cached_property
    def _alike(self) -> list[tuple[tuple[int, ...], np.ndarray | slice]]:
        return list(alike(self.places))


def alike(rows: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray | slice]]:
    """Each distinct row of vertex numbers, and where it occurs."""
    codes = (rows @ 4 ** np.arange(rows.shape[1])).astype(np.uint8)
    kinds = np.flatnonzero(np.bincount(codes))
    for kind in kinds:
        where = np.flatnonzero(codes == kind)
        yield tuple(rows[where[0]].tolist()), where if len(kinds) > 1 else slice(None)


@cache
def _element(
    dim: int, degree: int, variant: str = "gll_warped"
) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, SIMPLICES[dim], degree, basix.LagrangeVariant[variant]
    )


def barycentric(points: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of points of the reference simplex."""
    return np.column_stack([1 - points.sum(axis=1), points])


def nodes(dim: int, degree: int) -> np.ndarray:
    """The barycentric coordinates of the Lagrange nodes, the vertices first."""
    return barycentric(_element(dim, degree).points)


def multi_indices(dim: int, degree: int) -> np.ndarray:
    """Whole numbers that stand for those coordinates, and add up to the degree."""
    return np.rint(degree * barycentric(_element(dim, degree, "equispaced").points)).astype(int)


@cache
def lagrange(dim: int, degree: int, gradient: bool = False) -> Basis:
    """The basis that belongs to `nodes`, or its gradient."""

    def basis(points: np.ndarray) -> np.ndarray:
        table = _element(dim, degree).tabulate(1, np.ascontiguousarray(points[:, 1:]))
        return (table[1:] if gradient else table[:1])[..., 0].transpose(0, 2, 1)

    return basis


@cache
def legendre(dim: int, degree: int) -> Basis:
    """Polynomials on a simplex that are orthonormal in the mean. The first is one."""

    def basis(points: np.ndarray) -> np.ndarray:
        table = basix.tabulate_polynomials(
            basix.PolynomialType.legendre,
            SIMPLICES[dim],
            degree,
            np.ascontiguousarray(points[:, 1:]),
        )
        return table[None] / table[0, 0]

    return basis


def cellwise_values(function: fem.Function) -> np.ndarray:
    """The value of a piecewise constant function on each owned cell."""
    dofmap = function.function_space.dofmap
    return function.x.array[dofmap.list[: dofmap.index_map.size_local, 0]]
