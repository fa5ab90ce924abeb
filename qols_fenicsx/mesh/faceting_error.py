"""Telling the creases that meshing made from a part's real edges, and what they cost.

On a straight mesh, a curve shows as a run of like panels, joined by gentle creases. Curved cells
meet at slight kinks, which show how far they are from the smooth surface through their nodes.
"""

import numpy as np
from dolfinx import mesh as dmesh
from numpy.polynomial import Polynomial

from qols_fenicsx.mesh.creases import Creases, Panels, find_creases
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points, measures
from qols_fenicsx.mesh.pieces import components
from qols_fenicsx.parallel import from_first, total

# Chamfers turn by 45° and hexagons by 60°, but Gmsh gives a small circle seven equal sides.
_GENTLE, _GENTLE_IF_REGULAR = np.radians(40), np.radians(55)
# Panels are alike if their sizes differ by less than this factor.
_ALIKE = 3.0
# A doubly curved surface has at least this many panels. Fewer make a roof or a chamfered rim.
_FEWEST_PANELS = 8
# A crease between curved cells is real if it is over this share of the angle by which they turn.
_KINK = 0.2
# A panel that turns by no more than this is flat, whatever the mesh's order.
_BENT = 1e-6


def faceting_error(labelled: LabelledMesh, cell_tags: dmesh.MeshTags | None = None) -> float:
    """Estimate the relative error that facets in place of a smooth surface cause in integrals.

    It is the volume between the facets and the surface that they suggest, over the volume of the
    domain; or the relative error in the size of that surface, if that is larger. Collective.

    Args:
        labelled: The mesh. Its refinements give the same result, or on curved cells about that.
        cell_tags: The materials, whose interfaces then count like the boundary.

    Returns:
        The estimate, which is 0.0 if all creases look real.
    """
    comm, order = labelled.comm, map_element(labelled.mesh).degree
    volume = total(comm, measures(cell_points(labelled.mesh)))
    found = find_creases(labelled, cell_tags)
    return float(from_first(comm, _error(*found, order, volume) if found else 0))


def false_creases(creases: Creases, panels: Panels, order: int) -> np.ndarray:
    """Which creases were made by meshing a smooth surface with cells of this order."""
    turns = panels.turns[creases.panels].max(axis=1, initial=0)
    is_false = np.abs(creases.angles) < _KINK * np.minimum(turns, 1)
    if (is_flat := (turns <= _BENT) | (order == 1)).any():
        flat = Creases(*(column[is_flat] for column in creases))
        is_false[is_flat] = _on_curves(flat, panels.sizes)
    return is_false


def _error(creases: Creases, panels: Panels, order: int, volume: float) -> float:
    """The error of the runs of flat panels, plus that of the curved ones."""
    is_flat = (panels.turns[creases.panels] <= _BENT).all(axis=1) | (order == 1)
    is_triangle = np.bincount(creases.panels.ravel(), minlength=len(panels.sizes)) == 3
    kinds = [Creases(*(column[chosen] for column in creases)) for chosen in (is_flat, ~is_flat)]
    pairs = zip(kinds, (1, order), strict=True)
    return sum(_share(own, panels, is_triangle, k, volume) for own, k in pairs if len(own.angles))


def _share(
    creases: Creases, panels: Panels, is_triangle: np.ndarray, order: int, volume: float
) -> float:
    turns = np.abs(creases.angles) if order == 1 else panels.turns[creases.panels].max(axis=1)
    is_false = false_creases(creases, panels, order)
    if not is_false.any():
        return 0.0
    pairs, _, lengths, shares, angles = (column[is_false] for column in creases)
    widths = (panels.sizes * (1 + is_triangle))[pairs].min(axis=1) / lengths
    areas, gaps = shares * lengths * widths, _gap(order) * np.abs(angles) * widths
    # Moving an arc by δ lengthens it by δ times its turn. A chord wins half of that back.
    stretches = gaps * turns[is_false] / widths / (2 if order == 1 else 1)
    return max(areas @ gaps / volume, np.average(stretches, weights=areas))


def _gap(order: int) -> float:
    """The mean distance of a circle from its interpolant, over a facet's width and the kink."""
    # At an even order the leading error is odd, and shows in neither. The next one does.
    roots = [*np.linspace(0, 1, order + 1), *[0.5] * (1 - order % 2)]
    error = Polynomial.fromroots(roots)
    return abs(error.integ()(1) / (2 * error.deriv()(0)))


def _on_curves(creases: Creases, sizes: np.ndarray) -> np.ndarray:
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
