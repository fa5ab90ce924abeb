"""A solid cut by a plane: the section through its cells, and what is left of its outside."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.forms.sites import Sites, degree_of
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.labelled import cell_nodes
from qols_fenicsx.parallel import gathered, largest, total, total_count
from qols_fenicsx.plot.surfaces import Surface

type Cut = str | tuple[str, float] | None

# The cells that the plane meets are divided into about this many straight tetrahedra.
_TETRAHEDRA = 1_000_000
# Of a simplex whose vertices are sorted by height, with so many of them below the plane: the
# triangles of a tetrahedron's section, and the part below of a triangle or a segment. A pair of
# vertices stands for the point at which their edge meets the plane; (k, k) is vertex k itself.
_SECTION = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_TRIANGLE = {
    1: [[(0, 0), (0, 1), (0, 2)]],
    2: [[(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]],
    3: [[(0, 0), (1, 1), (2, 2)]],
}
_SEGMENT = {1: [[(0, 0), (0, 1)]], 2: [[(0, 0), (1, 1)]]}
_RIM = {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]}


class Plane(NamedTuple):
    """The plane on which one coordinate has a given value."""

    axis: int
    position: float

    def heights(self, points: np.ndarray) -> np.ndarray:
        return points[..., self.axis] - self.position


def cutting_plane(mesh: dmesh.Mesh, cut: Cut, through: np.ndarray | None) -> Plane:
    """The plane that `cut` asks for. What that leaves open is chosen here. Collective.

    The plane passes through the given point unless that would only shave the part, and otherwise
    through the middle. Of the directions that are left, it takes that of the largest section.
    """
    x = mesh.geometry.x
    high, low = (s * np.array([largest(mesh.comm, s * c) for c in x.T]) for s in (1, -1))
    positions, is_inner = (low + high) / 2, np.zeros(3, dtype=bool)
    if through is not None:
        is_inner = np.abs(through - positions) < 0.4 * (high - low)
        positions = np.where(is_inner, through, positions)
    # Facets often lie in such a plane, and round-off would then choose between their two cells.
    nudges = 1e-6 * (high - low)
    match cut:
        case None:
            areas = np.array([_area(mesh, Plane(*p)) for p in enumerate(positions - nudges)])
            axis = int(np.lexsort([-np.round(areas / (areas.max() or 1), 3), ~is_inner])[0])
        case "x" | "y" | "z":
            axis = "xyz".index(cut)
        case ("x" | "y" | "z" as name, position) if isinstance(position, Real):
            axis = "xyz".index(name)
            positions[axis] = position
            if not low[axis] < positions[axis] < high[axis]:
                raise ValueError(
                    f"cut={cut!r} misses the part, in which {name} runs from {low[axis]:g} to "
                    f"{high[axis]:g}."
                )
        case _:
            raise ValueError(
                f'cut must be "x", "y", "z" or a pair such as ("x", 2.5), not {cut!r}.'
            )
    return Plane(axis, positions[axis] - nudges[axis])


def _area(mesh: dmesh.Mesh, plane: Plane) -> float:
    """The area of the section through the cells, taken as straight."""
    heights = plane.heights(mesh.geometry.x)
    triangles = _pairs(cell_nodes(mesh), heights, _SECTION)
    face = _surface(mesh.geometry.x, {}, heights, triangles, *2 * [triangles[:0, :2]])
    return total(mesh.comm, face.areas())


def section(
    mesh: dmesh.Mesh, plane: Plane, functions: Mapping[str, fem.Function]
) -> Surface | None:
    """The plane's way through the cells, each with its own values. Only the first rank gets it."""
    order = map_element(mesh).degree
    nodes = mesh.geometry.dofmaps[0][: len(cell_nodes(mesh))]
    heights = plane.heights(mesh.geometry.x)[nodes]
    bulge = 0.2 * (order > 1) * np.ptp(heights, axis=1)
    cells = np.flatnonzero((heights.min(axis=1) < bulge) & (heights.max(axis=1) >= -bulge))
    degree = max([order, *map(degree_of, functions.values())])
    affordable = np.cbrt(_TETRAHEDRA / max(total_count(mesh.comm, len(cells)), 1))
    lattice, tetrahedra = _subdivision(int(np.clip(affordable, degree, 16 if degree > 1 else 2)))

    sites = Sites(mesh, cells, lattice[None, :, 1:], np.zeros_like(cells))
    points = sites.points()
    heights = plane.heights(points)
    starts = len(lattice) * np.arange(len(cells))[:, None, None]
    triangles = _pairs((starts + tetrahedra).reshape(-1, 4), heights, _SECTION)
    # An edge lies in a facet of its cell if one barycentric coordinate vanishes all along it.
    edges = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2, 2)
    facets = ((lattice == 0) @ [1, 2, 4, 8])[edges.reshape(-1, 4) % len(lattice)]
    outlines = edges[np.bitwise_and.reduce(facets, axis=1) > 0]
    values = {name: sites.values(function) for name, function in functions.items()}
    mine = _surface(points, values, heights, triangles, outlines, edges[:0])
    ranks = gathered(mesh.comm, mine, root=0)
    return _joined(ranks) if ranks else None


def half(outside: Surface, face: Surface, plane: Plane, side: float) -> Surface:
    """The solid that is left when the side of this sign is taken away, with the section on it."""
    heights = side * plane.heights(outside.points)
    creases = _pairs(outside.creases, heights, _SEGMENT), _pairs(outside.pieces, heights, _RIM)
    left = _surface(
        outside.points,
        outside.values,
        heights,
        _pairs(outside.pieces, heights, _TRIANGLE),
        _pairs(outside.outlines, heights, _SEGMENT),
        np.concatenate(creases),
    )
    return _joined([left, face])


def _pairs(simplices: np.ndarray, heights: np.ndarray, cases: Mapping[int, list]) -> np.ndarray:
    """What one of the tables above makes of simplices, as (pieces, corners, pair of points)."""
    below, found = (heights < 0)[simplices].sum(axis=1), []
    for count, pieces in cases.items():
        chosen = simplices[below == count]
        chosen = np.take_along_axis(chosen, np.argsort(heights[chosen], axis=1), axis=1)
        found += [chosen[:, np.array(piece)] for piece in pieces]
    return np.concatenate(found)


def _surface(
    points: np.ndarray, values: Mapping[str, np.ndarray], heights: np.ndarray, *pairs: np.ndarray
) -> Surface:
    """The surface with these triangles, outlines and creases, whose corners are pairs of points."""
    size = max(len(points), 1)
    keys = [part @ [size, 1] for part in pairs]
    used = np.unique(np.concatenate([key.ravel() for key in keys]))
    first, second = np.divmod(used, size)
    share = heights[first] / np.where(first == second, 1, heights[first] - heights[second])

    def between(table: np.ndarray) -> np.ndarray:
        return table[first] + ((table[second] - table[first]).T * share).T

    pieces, outlines, creases = (np.searchsorted(used, key) for key in keys)
    values = {name: between(table) for name, table in values.items()}
    return Surface(between(points), pieces, outlines, np.zeros(len(pieces), int), values, creases)


def _joined(parts: list[Surface]) -> Surface:
    starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
    pieces, outlines, creases = (
        np.concatenate([getattr(p, name) + start for p, start in zip(parts, starts, strict=True)])
        for name in ("pieces", "outlines", "creases")
    )
    values = {name: np.concatenate([p.values[name] for p in parts]) for name in parts[0].values}
    points = np.concatenate([part.points for part in parts])
    return Surface(points, pieces, outlines, np.zeros(len(pieces), int), values, creases)


def _subdivision(parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The barycentric points and the pieces of Freudenthal's subdivision of a tetrahedron."""
    lattice = np.array(list(itertools.combinations_with_replacement(range(parts + 1), 3)))
    index = np.full((parts + 2,) * 3, -1)
    index[tuple(lattice.T)] = np.arange(len(lattice))
    steps = np.eye(3, dtype=int)[list(itertools.permutations(range(3)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    pieces = index[tuple(np.moveaxis(lattice[:, None, None] + paths, -1, 0))].reshape(-1, 4)
    return np.diff(lattice, prepend=0, append=parts) / parts, pieces[pieces.min(axis=1) >= 0]
