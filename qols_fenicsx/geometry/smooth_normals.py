"""The normal of the smooth surface that some facets stand for.

A body that slid along each facet could not cross the creases that meshing made, and would lock.
So normals are averaged across those creases on the first mesh, and interpolated within its facets.
"""

import hashlib
from itertools import combinations
from typing import NamedTuple

import numpy as np
import ufl
from scipy.sparse import csr_array
from scipy.sparse.linalg import lsqr
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.creases import Creases, Panels, find_creases
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.faceting_error import false_creases
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh, measures
from qols_fenicsx.mesh.pieces import components
from qols_fenicsx.parallel import anywhere, collectively, from_first, gathered
from qols_fenicsx.quadrature.frames import Frames, lagrange, legendre, multi_indices, nodes
from qols_fenicsx.quadrature.points import Points, Rule
from qols_fenicsx.spaces.lagrange import facet_nodes, from_moments

# Normals that vary by less than this over each facet belong to planes.
_FLAT = 1e-6
# Curved cells are taken to miss the true normal by so many times their kinks, and by this angle.
_KINKS, _LEAST_DOUBT = 3.0, 1e-3
# How firmly a normal keeps to the average, beside the chords. A rim's average is one-sided.
_FIRM, _LOOSE_ON_A_RIM = 0.05, 10.0


class Normals(NamedTuple):
    """A normal that is continuous, except across real edges.

    Attributes:
        field: The normal, whose length is near one. It means nothing off the facets.
        doubt: The angle by which it may miss the true one. It is zero for planes.
        edge: The angle of the gentlest real edge between the facets.
    """

    field: BoundaryField
    doubt: float = 0.0
    edge: float = np.pi


def smooth_normals(hierarchy: Hierarchy, facets: BoundaryField) -> Normals:
    """The normal on some facets of the boundary. Collective."""
    if not facets:
        return Normals(facets)
    labelled, sides = hierarchy.labelled, np.sort(facets.sides)
    digests = gathered(labelled.comm, hashlib.sha256(sides.tobytes()).digest())
    return labelled.kept((Normals, *digests), lambda: _normals(hierarchy, sides))


def curvature(normal: Expr) -> Expr:
    """The derivative of such a normal along its facets, as a symmetric matrix."""
    n, unit = ufl.FacetNormal(ufl.domain.extract_unique_domain(normal)), ufl.Identity(len(normal))
    square = ufl.dot(normal, normal)
    along = unit - ufl.outer(normal, normal) / square
    return ufl.sym(along * ufl.grad(normal) * (unit - ufl.outer(n, n)) * along) / ufl.sqrt(square)


def _normals(hierarchy: Hierarchy, sides: np.ndarray) -> Normals:
    labelled, order = hierarchy.labelled, map_element(hierarchy.labelled.mesh).degree
    frames, dim = Frames(labelled), labelled.dim
    parents, corners = _first_facets(labelled, sides)
    keys, table, *angles = _on_first_mesh(hierarchy.initial, parents, order)
    places = (nodes(dim - 1, order) @ corners).reshape(-1, dim)
    basis = lagrange(dim - 1, order)(places)[0].T if len(sides) else np.empty(0)
    shape = len(sides), table.shape[1], table.shape[1]
    values = basis.reshape(shape) @ table[np.searchsorted(keys, parents)]

    # A function holds one side of each cell, so a cell's further sides go to further parts.
    cells, facets = frames.facets(sides)
    layers, parts = np.arange(len(sides)) - np.searchsorted(cells, cells), list[Part]()
    to_moments = np.linalg.inv(legendre(dim, order)(nodes(dim, order))[0])
    while anywhere(labelled.comm, own := layers == len(parts)):
        nodal = np.zeros((len(frames), len(to_moments), dim))
        nodal[cells[own, None], facet_nodes(dim, order)[facets[own]]] = values[own]
        normal = from_moments(frames, np.moveaxis(nodal, 2, 0) @ to_moments, "normal")
        parts.append(Part(sides[own], normal))
    return Normals(BoundaryField(labelled.mesh, tuple(parts)), *angles)


def _first_facets(labelled: LabelledMesh, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The name of the first mesh's facet that holds each side, and its vertices' places there.

    The places are barycentric, and all vertices are in the order of their names.
    """
    cuts = np.unique(np.sort(np.concatenate(gathered(labelled.comm, labelled.cuts))), axis=0)
    if not len(sides):
        return np.empty(0, np.uint64), np.empty((0, labelled.dim, labelled.dim))
    own, middles = np.sort(labelled.side_vertices(sides)), bisection_rule.name_of(cuts)
    names = np.unique(np.concatenate([own.ravel(), cuts.ravel(), middles]))
    ends = np.repeat(np.arange(len(names))[:, None], 2, axis=1)
    ends[np.searchsorted(names, middles)] = np.searchsorted(names, cuts)
    entries = np.full(ends.size, 0.5), (np.arange(ends.size) // 2, ends.ravel())
    step, rows = csr_array(entries, shape=(len(names),) * 2), np.searchsorted(names, own)
    weights = step[rows.ravel()]
    while ((earlier := weights @ step) != weights).nnz:
        weights = earlier
    dim, vertices = labelled.dim, np.arange(own.size).reshape(own.shape)
    first = sum(weights[column] for column in vertices.T).sorted_indices().indices.reshape(-1, dim)
    pairs = np.broadcast_arrays(vertices[:, :, None], first[:, None])
    corners = weights[pairs[0].ravel(), pairs[1].ravel()].reshape(-1, dim, dim)
    return bisection_rule.name_of(names[first]), corners


def _on_first_mesh(
    first: LabelledMesh, wanted: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """The sorted names of some facets, the normals at their nodes, and the `Normals`' angles."""
    comm, dim = first.comm, first.dim
    every = bisection_rule.name_of(first.side_vertices(first.boundary))
    sides = first.boundary[np.isin(every, np.concatenate(gathered(comm, wanted)))]
    at = Points(frames := Frames(first), Rule(nodes(dim - 1, order), np.ones(1)), sides)
    normals = np.broadcast_to(at.normal / at.measure, at.position.shape)
    mine = frames.names[at.cells[:, None], at.places], at.position.T.swapaxes(0, 1)
    parts = gathered(comm, (*mine, normals.T.swapaxes(0, 1)), root=0)
    creases, found = find_creases(first, None), None
    with collectively(comm):
        if creases is not None:
            names, points, normals = (np.concatenate(column) for column in zip(*parts, strict=True))
            keys, own = np.unique(bisection_rule.name_of(names), return_index=True)
            node, edge = _smooth_nodes(names[own], *creases, order)
            found = keys, *_averaged(node, points[own], normals[own], order), edge
    return from_first(comm, found)


def _smooth_nodes(
    names: np.ndarray, creases: Creases, panels: Panels, order: int
) -> tuple[np.ndarray, float]:
    """A number for each node of each facet, and the angle of the gentlest real edge.

    Facets share a number unless a real edge parts them.
    """
    places = names @ multi_indices(names.shape[1] - 1, order).T.astype(np.uint64)
    slots = np.unique(places.ravel(), return_inverse=True)[1]
    incidence = csr_array((np.ones(len(slots)), (np.arange(len(slots)), slots)))
    links = np.column_stack((incidence @ incidence.T).nonzero())
    pairs = np.sort(panels.of(bisection_rule.name_of(names))[links // places.shape[1]])
    joined, codes = creases.panels[false_creases(creases, panels, order)], (len(panels.sizes), 1)
    is_smooth = (pairs[:, 0] == pairs[:, 1]) | np.isin(pairs @ codes, joined @ codes)
    edges = creases.angles[np.isin(creases.panels @ codes, pairs[~is_smooth] @ codes)]
    numbers = components(links[is_smooth], len(slots)).reshape(places.shape)
    return numbers, float(np.abs(edges).min(initial=np.pi))


def _averaged(
    node: np.ndarray, points: np.ndarray, normals: np.ndarray, order: int
) -> tuple[np.ndarray, float]:
    """The normals at the facets' nodes, and the doubt. Max's weights are exact on a sphere."""
    dim, corners = points.shape[2], points[:, : points.shape[2]]
    squares = np.sum((corners[:, :, None] - corners[:, None]) ** 2, axis=3) + np.eye(dim)
    weights = (measures(corners)[:, None] / squares.prod(axis=2)) @ nodes(dim - 1, order).T
    means = np.zeros((node.max() + 1, dim))
    np.add.at(means, node, weights[..., None] * normals)
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    if np.ptp(means[node], axis=1).max() < _FLAT:
        return normals, 0.0
    tilt = float(np.sqrt(np.mean(np.sum((means[node] - normals) ** 2, axis=2))))
    if order > 1:
        return _fitted_to_quadrics(means[node], node, points, normals), _KINKS * tilt + _LEAST_DOUBT
    return _fitted_to_chords(means, node, corners)[node], tilt**2


def _fitted_to_quadrics(
    means: np.ndarray, node: np.ndarray, points: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Make the normal affine, as on a cylinder or a sphere, where that is within a face's kinks."""
    links = np.column_stack([np.repeat(node[:, 0], node.shape[1]), node.ravel()])
    faces, dim = components(links)[node[:, 0]], points.shape[2]
    for own in (faces == face for face in np.unique(faces)):
        x = np.insert((points[own] - points[own][0, 0]).reshape(-1, dim), dim, 1, axis=1)
        fitted = (x @ np.linalg.lstsq(x, means[own].reshape(-1, dim))[0]).reshape(means[own].shape)
        if np.linalg.norm(fitted - means[own]) <= _KINKS * np.linalg.norm(
            normals[own] - means[own]
        ):
            means[own] = fitted
    return means


def _fitted_to_chords(normals: np.ndarray, node: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Turn the normals at the vertices until their sum at the ends of each edge is normal to it.

    That holds on circles, cylinders and spheres, and to second order on any smooth surface.
    """
    dim = corners.shape[2]
    ridges = np.sort(node[:, bisection_rule.facets(dim - 1)]).reshape(-1, dim - 1)
    ridges, counts = np.unique(ridges, axis=0, return_counts=True)
    freedom = np.where(np.isin(range(len(normals)), ridges[counts == 1]), _LOOSE_ON_A_RIM, 1)
    edges = np.array([*combinations(range(dim), 2)])
    ends, chords = node[:, edges].reshape(-1, 2), np.diff(corners[:, edges], axis=2)
    chords = chords.reshape(-1, 1, dim) / np.linalg.norm(chords, axis=3).reshape(-1, 1, 1)
    for _ in range(2):
        slopes = np.vecdot(chords, normals[ends])
        turns = (chords - slopes[..., None] * normals[ends]) * freedom[ends, None]
        places = np.arange(turns.size) // (2 * dim), (dim * ends[..., None] + range(dim)).ravel()
        matrix = csr_array((turns.ravel(), places), shape=(len(ends), normals.size))
        change = lsqr(matrix, -slopes.sum(axis=1), damp=_FIRM, atol=1e-10, btol=1e-10)[0]
        normals = normals + freedom[:, None] * change.reshape(normals.shape)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return normals
