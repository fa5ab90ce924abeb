"""Where the surface of each material is not smooth.

That surface is split into smooth *panels*, which bisection does not change: flat ones on a straight
mesh, and else mostly the first mesh's facets. Two panels meet at a *crease*.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import map_element, map_nodes
from qols_fenicsx.mesh.labelled import LabelledMesh, measures
from qols_fenicsx.mesh.pieces import components
from qols_fenicsx.mesh.reference import cofactors
from qols_fenicsx.parallel import gathered

# Smaller angles are none: on a straight mesh, where files round coordinates, and on a curved one.
_FLAT, _SMOOTH = 2e-4, 1e-10
# Where normals are compared along an edge of a tetrahedron: Gauss's two points.
_ALONG = 0.5 + np.array([[1, -1], [-1, 1]]) / np.sqrt(12)


class Panels(NamedTuple):
    """For each panel: its size, and about the angle by which its normal turns.

    For each facet: its name, and the number of its panel.
    """

    sizes: np.ndarray
    turns: np.ndarray
    facets: np.ndarray
    numbers: np.ndarray

    def of(self, facets: np.ndarray) -> np.ndarray:
        """The panels of the facets with these names."""
        order = np.argsort(self.facets)
        return self.numbers[order[np.searchsorted(self.facets, facets, sorter=order)]]


class Creases(NamedTuple):
    """For each pair of panels that meet: the two, their hinge, and the angle, positive if convex.

    The length of a hinge is one in 2D, and its share is a half between two materials.
    """

    panels: np.ndarray
    axes: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray
    angles: np.ndarray


def find_creases(
    labelled: LabelledMesh, cell_tags: dmesh.MeshTags | None
) -> tuple[Creases, Panels] | None:
    """The creases and the panels of all ranks, on the first one. Collective."""
    materials = np.zeros(len(labelled.names), dtype=np.uint64)
    if cell_tags is not None:
        tagged, values = labelled.cell_values(cell_tags)
        materials[tagged] = bisection_rule.mix(values[tagged])
    facets, own = labelled.cell_facets.ravel(), materials.repeat(labelled.dim + 1)
    last = np.empty(facets.max(initial=-1) + 1, dtype=own.dtype)
    last[facets] = own
    is_surface = (np.bincount(facets) == 1) | (np.bincount(facets, own != last[facets]) > 0)
    sides = np.flatnonzero(is_surface[facets])
    names, points = labelled.side_vertices(sides), labelled.side_points(sides)
    mine = names, materials[labelled.cells_of(sides)], points, _normals(labelled, sides)
    if not (parts := gathered(labelled.comm, mine, root=0)):
        return None
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    # Sides between two ranks within one material cancel here.
    kept = _multiplicity(bisection_rule.name_of(columns[0]) + columns[1]) == 1
    names, materials, points, normals = (column[kept] for column in columns)
    return _creases(names, materials, points, normals, map_element(labelled.mesh).degree)


def _multiplicity(keys: np.ndarray) -> np.ndarray:
    _, slots, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[slots]


def _normals(labelled: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """Outward unit normals, as (side, its hinge, point from the lesser name on, 3)."""
    dim, element, (cells, local) = labelled.dim, map_element(labelled.mesh), labelled.pairs(sides).T
    hinges, along = bisection_rule.facets(dim - 1), _ALONG if dim == 3 else np.ones((1, 1))
    nodes = map_nodes(labelled.mesh)[cells]
    slopes = np.vstack([-np.ones(dim), np.eye(dim)])  # of the barycentric coordinates
    normals = np.zeros((len(sides), dim, len(along), 3))
    for facet, vertices in enumerate(bisection_rule.facets(dim)):
        points = along @ element.points[vertices[hinges]]
        gradients = element.tabulate(1, points.reshape(-1, dim))[1:, :, :, 0]
        gradients = gradients[:, :1] if element.degree == 1 else gradients
        own = nodes[local == facet]
        J = np.tensordot(own - own[:, :1], gradients, (1, 2)).transpose(1, 2, 0, 3)
        adjugate = cofactors(J)
        signs = np.sign(np.sum(J[0] * adjugate[0], axis=0))
        outward = np.moveaxis(-signs * np.tensordot(slopes[facet], adjugate, (0, 1)), 0, -1)
        shape = (1, 1, dim) if element.degree == 1 else points.shape
        normals[local == facet, ..., :dim] = outward.reshape(len(own), *shape)
    ends = labelled.side_vertices(sides)[:, hinges]
    is_reversed = ends[..., 0] > ends[..., -1]
    normals[is_reversed] = normals[is_reversed, ::-1]
    return normals / np.linalg.norm(normals, axis=3, keepdims=True)


def _creases(
    names: np.ndarray, materials: np.ndarray, points: np.ndarray, normals: np.ndarray, order: int
) -> tuple[Creases, Panels]:
    dim, sizes, centres = names.shape[1], measures(points), points.mean(axis=1)
    ridges = bisection_rule.facets(dim - 1)
    keys = (bisection_rule.name_of(names[:, ridges]) + materials[:, None]).ravel()
    hinges = np.flatnonzero(_multiplicity(keys) == 2)
    facets, local = np.divmod(hinges[np.argsort(keys[hinges])].reshape(-1, 2), dim)
    (a, b), (left, right) = facets.T, normals[facets.T, local.T]
    axes = np.cross(left, right)
    angles = np.arctan2(np.linalg.norm(axes, axis=2), np.vecdot(left, right)).mean(axis=1)
    lengths = measures(points[a[:, None], ridges[local[:, 0]]]) if dim == 3 else np.ones(len(a))
    rounding = 16 * np.spacing(np.abs(points[a]).max(axis=(1, 2))) * lengths / sizes[facets].min(1)
    is_smooth = angles < (_FLAT if order == 1 else _SMOOTH) + order**3 * rounding
    panel = components(facets[is_smooth], len(names))
    angles *= np.where(np.vecdot(left[:, 0], centres[a] - centres[b]) < 0, -1, 1)

    bent = np.flatnonzero(~is_smooth)
    pairs, first, crease = np.unique(
        np.sort(panel[facets[bent]]), axis=0, return_index=True, return_inverse=True
    )
    crease, first = crease.ravel(), bent[first]
    shares = (1 / _multiplicity(bisection_rule.name_of(names)))[facets[bent]].mean(axis=1)
    length = np.bincount(crease, lengths[bent])
    share = np.bincount(crease, shares * lengths[bent]) / length
    angle = np.bincount(crease, np.abs(angles * lengths)[bent]) / length
    creases = Creases(pairs, axes[first, 0], length, share, np.copysign(angle, angles[first]))
    panels = _panels(panel, sizes, normals.reshape(len(names), -1, 3))
    return creases, Panels(*panels, bisection_rule.name_of(names), panel)


def _panels(
    panel: np.ndarray, sizes: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The panels' sizes and turns, given each facet's panel, size and normals."""
    means = np.column_stack([np.bincount(panel, sizes * n) for n in normals.mean(axis=1).T])
    wholes = np.bincount(panel, sizes)
    away = np.linalg.norm(normals - (means / wholes[:, None])[panel, None], axis=2)
    turns = np.zeros(len(wholes))
    np.maximum.at(turns, panel, 2 * away.max(axis=1))
    return wholes, turns
