"""Cells and facets cut into flat pieces, with functions sampled on them, on the first rank."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import scipy
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.forms.sites import Sites, degree_of
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.labelled import cell_nodes
from qols_fenicsx.parallel import gathered, total_count

# Cells are cut finer than their degree needs until a picture has about this many triangles.
_TRIANGLES = 200_000
# An edge is drawn as sharp if the surface turns by more than this across it.
_CREASE = np.radians(40)


@dataclass
class Surface:
    """Cells or facets that share no points, each cut into triangles, or a line into segments.

    Attributes:
        points: The coordinates, of shape `(points, 3)`.
        pieces: The rows of `points` at the corners of each piece.
        outlines: The same for the segments that make up the edges of the uncut triangles.
        tags: For each piece, the tag of its cell or facet.
        values: Functions at each point, by name.
        creases: The segments along a solid's sharp edges.
    """

    points: np.ndarray
    pieces: np.ndarray
    outlines: np.ndarray
    tags: np.ndarray
    values: dict[str, np.ndarray]
    creases: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=int))

    def areas(self) -> np.ndarray:
        """The area of each triangle."""
        edges = np.diff(self.points[self.pieces], axis=1)
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2


def visible_surface(mesh: dmesh.Mesh, functions: Mapping[str, fem.Function]) -> Surface | None:
    """In 2D the mesh, and in 3D its outside. All ranks call this, and only the first gets it."""
    topology = mesh.topology
    if topology.dim == 2:
        return surface(mesh, np.arange(len(cell_nodes(mesh))), None, functions)
    topology.create_connectivity(2, 3)
    kind, facets = fem.IntegralType.exterior_facet, dmesh.exterior_facet_indices(topology)
    cells, local = fem.compute_integration_domains(kind, topology, facets).reshape(-1, 2).T
    if outside := surface(mesh, cells, local, functions):
        outside.creases = _creases(outside)
    return outside


def _creases(outside: Surface) -> np.ndarray:
    """The segments of the facets' outlines at which the two pieces that meet make an angle."""
    edges = np.sort(outside.pieces[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    key = [len(outside.points), 1]
    slots = np.flatnonzero(np.isin(edges @ key, np.sort(outside.outlines) @ key))
    corners = outside.points[outside.pieces[slots // 3]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    middles = outside.points[edges[slots]].mean(axis=1)
    other = scipy.spatial.KDTree(middles).query(middles, k=2)[1]
    first, second = normals[other.T]
    lengths = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
    return edges[slots[np.abs((first * second).sum(axis=1)) < np.cos(_CREASE) * lengths]]


def outer_facets(
    mesh: dmesh.Mesh, cells: np.ndarray, materials: np.ndarray | int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The facets that only one of the tetrahedra of a material has, as that cell and its facet.

    Facets between two ranks are among them, but lie hidden inside.
    """
    keys = bisection_rule.name_of(
        bisection_rule.mix(cell_nodes(mesh)[cells])[:, bisection_rule.facets(3)]
    )
    keys += bisection_rule.mix(np.reshape(materials, (-1, 1)))
    _, first, counts = np.unique(keys.ravel(), return_index=True, return_counts=True)
    cell, facets = np.divmod(np.sort(first[counts == 1]), 4)
    return cells[cell], facets


def surface(
    mesh: dmesh.Mesh,
    cells: np.ndarray,
    facets: np.ndarray | None,
    functions: Mapping[str, fem.Function],
    tags: np.ndarray | None = None,
    budget: int = _TRIANGLES,
) -> Surface | None:
    """Gather triangles of a 2D mesh, or a local facet of each cell. Other ranks get None."""
    dim, order = mesh.topology.dim, map_element(mesh).degree
    count = total_count(mesh.comm, len(cells))
    degree = max([0, *map(degree_of, functions.values())])
    fewest, most = max(degree, min(order, 2)), max(16 * degree, 12 if order > 1 else 1)
    parts = int(np.clip(np.sqrt(budget / max(count, 1)), fewest, most))
    lattice, pieces, outlines = _subdivision(dim if facets is None else dim - 1, parts)
    vertices = np.eye(dim + 1)[:, 1:]
    if facets is None:
        sites = Sites(mesh, cells, lattice @ vertices[None], np.zeros_like(cells))
    else:
        sites = Sites(mesh, cells, lattice @ vertices[bisection_rule.facets(dim)], facets)
    tags = np.zeros_like(cells) if tags is None else tags
    mine = [sites.points(), tags, *map(sites.values, functions.values())]
    if not (ranks := gathered(mesh.comm, mine, root=0)):
        return None
    points, tags, *values = map(np.concatenate, zip(*ranks, strict=True))
    starts = len(lattice) * np.arange(count)[:, None, None]
    return Surface(
        points,
        (starts + pieces).reshape(-1, pieces.shape[1]),
        (starts + outlines).reshape(-1, 2),
        np.repeat(tags, len(pieces)),
        dict(zip(functions, values, strict=True)),
    )


def _subdivision(dim: int, parts: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The barycentric points, pieces and outline of a simplex with its edges cut into `parts`."""
    if dim == 1:
        steps = np.arange(parts + 1)
        segments = np.column_stack([steps[:-1], steps[1:]])
        return np.column_stack([parts - steps, steps]) / parts, segments, segments
    lattice = [(i, j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    index = {point: k for k, point in enumerate(lattice)}
    candidates = [((i, j), (i + s, j), (i, j + s)) for i, j in lattice for s in (1, -1)]
    triangles = [[index[p] for p in c] for c in candidates if all(p in index for p in c)]
    points = np.array([(parts - i - j, i, j) for i, j in lattice]) / parts
    edges = [np.flatnonzero(coordinate == 0) for coordinate in points.T]
    outline = np.concatenate([np.column_stack([edge[:-1], edge[1:]]) for edge in edges])
    return points, np.array(triangles), outline
