"""Telling a faceted curve or surface from a polygon with real corners, and what the facets cost.

The surface of each material is split into flat *panels*, which bisection does not change. Two
panels meet at a *crease*. A curve shows as a run of like panels, joined by gentle creases.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import rule
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.mesh.pieces import components
from qols_fenicsx.parallel import from_first, gathered, total

# Smaller angles are the rounding of coordinates in a file.
_FLAT = 2e-4
# Chamfers turn by 45° and hexagons by 60°, but Gmsh gives a small circle seven equal sides.
_GENTLE, _GENTLE_IF_REGULAR = np.radians(40), np.radians(55)
# Panels are alike if their sizes differ by less than this factor.
_ALIKE = 3.0
# A doubly curved surface has at least this many panels. Fewer make a roof or a chamfered rim.
_FEWEST_PANELS = 8


class _Creases(NamedTuple):
    """For each pair of panels that meet: the two, their hinge, and the angle, positive if convex.

    The length of a hinge is one in 2D, and its share is a half between two materials.
    """

    panels: np.ndarray
    axes: np.ndarray
    lengths: np.ndarray
    shares: np.ndarray
    angles: np.ndarray


def faceting_error(labelled: LabelledMesh, cell_tags: dmesh.MeshTags | None = None) -> float:
    """Estimate the relative error that flat facets in place of a curve cause in integrals.

    It is the volume between the facets and the smooth surface that they suggest, over the volume
    of the domain; or the relative error in the size of that surface, if that is larger. Collective.

    Args:
        labelled: The mesh. Its refinements give the same result.
        cell_tags: The materials, whose interfaces then count like the boundary.

    Returns:
        The estimate, which is 0.0 for a curved mesh and for one whose corners look real.
    """
    if labelled.is_curved:
        return 0.0
    comm, dim = labelled.comm, labelled.dim
    materials = np.zeros(len(labelled.names), dtype=np.uint64)
    if cell_tags is not None:
        tagged, values = labelled.cell_values(cell_tags)
        materials[tagged] = rule.mix(values[tagged])
    keys = rule.name_of(labelled.names[:, rule.facets(dim)]) + materials[:, None]
    sides = np.flatnonzero(_multiplicity(keys.ravel()) == 1)
    cells, opposite = labelled.pairs(sides).T
    points = cell_points(labelled.mesh)
    apexes = np.pad(points[cells, opposite], ((0, 0), (0, 3 - dim)))
    mine = labelled.side_vertices(sides), materials[cells], labelled.side_points(sides), apexes
    parts, volume = gathered(comm, mine, root=0), total(comm, measures(points))
    error = (
        _error(*_creases(*map(np.concatenate, zip(*parts, strict=True))), volume) if parts else 0
    )
    return float(from_first(comm, error))


def _multiplicity(keys: np.ndarray) -> np.ndarray:
    _, slots, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[slots]


def _creases(
    names: np.ndarray, materials: np.ndarray, points: np.ndarray, apexes: np.ndarray
) -> tuple[_Creases, np.ndarray]:
    """The creases and the panels' sizes, given sides and the vertices opposite them."""
    # Sides between two ranks within one material cancel here.
    kept = _multiplicity(rule.name_of(names) + materials) == 1
    names, materials, points, apexes = (a[kept] for a in (names, materials, points, apexes))
    dim, sizes, centres = names.shape[1], measures(points), points.mean(axis=1)
    spans = points[:, 1:] - points[:, :1]
    normals = np.cross(spans[:, 0], spans[:, 1] if dim == 3 else [0, 0, 1])
    normals *= np.sign(np.vecdot(normals, centres - apexes))[:, None]

    ridges = rule.facets(dim - 1)
    keys = (rule.name_of(names[:, ridges]) + materials[:, None]).ravel()
    hinges = np.flatnonzero(_multiplicity(keys) == 2)
    facets, local = np.divmod(hinges[np.argsort(keys[hinges])].reshape(-1, 2), dim)
    a, b = facets.T
    axes = np.cross(normals[a], normals[b])
    angles = np.arctan2(np.linalg.norm(axes, axis=1), np.vecdot(normals[a], normals[b]))
    lengths = measures(points[a[:, None], ridges[local[:, 0]]]) if dim == 3 else np.ones(len(a))
    rounding = 16 * np.spacing(np.abs(points[a]).max(axis=(1, 2))) * lengths / sizes[facets].min(1)
    is_flat = angles < _FLAT + rounding
    panel = components(facets[is_flat], len(names))
    angles *= np.sign(np.vecdot(normals[a], centres[a] - centres[b]))

    bent = np.flatnonzero(~is_flat)
    pairs, first, crease = np.unique(
        np.sort(panel[facets[bent]]), axis=0, return_index=True, return_inverse=True
    )
    crease, first = crease.ravel(), bent[first]
    shares = (1 / _multiplicity(rule.name_of(names)))[facets[bent]].mean(axis=1)
    length = np.bincount(crease, lengths[bent])
    share = np.bincount(crease, shares * lengths[bent]) / length
    return _Creases(pairs, axes[first], length, share, angles[first]), np.bincount(panel, sizes)


def _error(creases: _Creases, sizes: np.ndarray, volume: float) -> float:
    on_curve = _on_curves(creases, sizes)
    if not on_curve.any():
        return 0.0
    is_triangle = np.bincount(creases.panels.ravel(), minlength=len(sizes)) == 3
    panels, _, lengths, shares, angles = (column[on_curve] for column in creases)
    widths = (sizes * (1 + is_triangle))[panels].min(axis=1) / lengths
    # An arc of angle θ over a chord of length w encloses θ w² / 12, and is longer by θ² / 24.
    gap = np.sum(shares * lengths * np.abs(angles) * widths**2) / 12
    return max(gap / volume, np.average(angles**2, weights=shares * lengths * widths) / 24)


def _on_curves(creases: _Creases, sizes: np.ndarray) -> np.ndarray:
    """Which creases belong to a faceted curve or surface."""
    ratios = sizes[creases.panels].max(axis=1) / sizes[creases.panels].min(axis=1)
    is_gentle = np.abs(creases.angles) < np.where(ratios < 1.01, _GENTLE_IF_REGULAR, _GENTLE)
    is_gentle &= creases.axes.any(axis=1)  # The two banks of a slit have no axis between them.
    panels, axes, _, _, angles = (column[is_gentle] for column in creases)

    def around_panels(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(sizes), *values.shape[1:]))
        np.add.at(sums, panels, values[:, None])
        return sums

    # A strip between parallel creases is rounded only if both turn the same way: no zigzag.
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    count = around_panels(np.ones(len(panels)))
    spread = np.linalg.norm(around_panels(axes[:, :, None] * axes[:, None]), axis=(1, 2))
    is_strip = spread > (1 - 1e-4) * count
    is_rounded = (count >= 2) & (~is_strip | (np.abs(around_panels(np.sign(angles))) == count))

    run = components(panels[is_rounded[panels].all(1) & (ratios[is_gentle] < _ALIKE)], len(sizes))
    members = np.bincount(run)
    is_curve = members >= np.where(np.bincount(run, is_strip) == members, 2, _FEWEST_PANELS)
    return is_gentle & is_curve[run[creases.panels]].any(axis=1)
