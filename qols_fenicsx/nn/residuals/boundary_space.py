"""A linear test space in H(div), for the Dirichlet residual.

Its fields are ∇z with z = K₀(|x - y|) and poles y outside the polygon. As Δz = z, their inner
product in H(div) is the boundary integral ∮ zᵢ ∂ₙzⱼ. The supremum over all of H(div) is attained
at such a gradient, so nothing is lost by leaving other fields out.
"""

import math

import numpy as np
import scipy.special
import torch
from numpy.polynomial import legendre
from torch import Tensor

from ..geometry.outline import Outline
from ..geometry.patches import Patches, cross
from ..quadrature.corners import CornerGrading
from ..quadrature.rules import Cells, gauss
from .gram import orthonormal_basis

NODES = 10  # per panel, at which the residual is sampled
SHORTEST = 3e-8
MOST_PANELS = 1500
_FINE_NODES = 40  # integrate to 1e-10 if no pole is nearer than _NEAREST panel lengths
_NEAREST = 0.15


class TooManyPanels(ValueError):
    """The boundary is too intricate for this test space."""


def segments(outline: Outline, panels: Cells) -> Patches:
    """Panels, which are intervals of the polygon's sides, as segments in the plane."""
    sides = outline.sides[panels.patch]
    return Patches(
        sides.origins + panels.low * sides.edges[:, 0], panels.sides[:, None] * sides.edges
    )


def bisect(panels: Cells, marked: Tensor) -> Cells:
    """Halve the marked panels."""
    parts = panels.select(~marked), panels.select(marked).split(2)
    return Cells(*map(torch.cat, zip(*parts, strict=True)))


def graded_panels(corners: CornerGrading) -> Cells:
    """The panels that training starts with."""
    return resolve_poles(corners, grade(corners, Cells.whole(corners.outline.sides)))


def grade(corners: CornerGrading, panels: Cells) -> Cells:
    """Halve panels until none is longer than 1/6, or than its distance to a corner's core."""
    while True:
        pieces = segments(corners.outline, panels)
        distances = pieces.offsets(corners.points).norm(dim=1)
        near = pieces.measures[:, None] > (1.01 * distances).maximum(2 * corners.cores)
        marked = near.any(1) | (pieces.measures > 1 / 6)
        if not marked.any():
            return panels
        panels = bisect(panels, marked)


def resolve_poles(corners: CornerGrading, panels: Cells) -> Cells:
    """Halve panels until no pole is too near: in narrow notches, and beside short panels."""
    while len(panels.patch) <= MOST_PANELS:
        pieces = segments(corners.outline, panels)
        marked = _too_near(pieces, _poles(corners.outline, panels)).any(1)
        marked &= pieces.measures > 2 * corners.core
        if not marked.any():
            return panels
        panels = bisect(panels, marked)
    raise TooManyPanels(
        f"Gauss-Newton would need over {MOST_PANELS} boundary panels on this polygon: it has too "
        "many sides or re-entrant corners, or too narrow a notch. Use optimizer='adamw'."
    )


def _too_near(pieces: Patches, poles: Tensor) -> Tensor:
    return pieces.offsets(poles).norm(dim=1) < _NEAREST * pieces.measures[:, None]


def _poles(outline: Outline, panels: Cells) -> Tensor:
    """Three poles outside each panel, and one outside each convex corner."""
    pieces, sides = segments(outline, panels), outline.sides
    fractions = torch.tensor([1, 3, 5], dtype=torch.float64)[:, None] / 6
    feet = (pieces.origins[:, None] + fractions * pieces.edges).flatten(0, 1)
    directions = outline.normals[panels.patch].repeat_interleave(3, 0)
    lengths = pieces.measures.repeat_interleave(3)
    first = (panels.low[:, 0] == 0) & (outline.angles[panels.patch] < 0.9 * math.pi)
    bisectors = (outline.normals + outline.normals[outline.previous])[panels.patch[first]]
    feet = torch.cat([feet, pieces.origins[first]])
    directions = torch.cat([directions, bisectors / bisectors.norm(dim=1, keepdim=True)])
    lengths = torch.cat([lengths, pieces.measures[first]])
    # Go half a panel outwards, but only a third of the way across a notch.
    gaps, edges = sides.origins[:, None] - feet, sides.edges
    along_ray = cross(gaps, edges) / cross(directions, edges)
    along_side = cross(gaps, directions) / cross(directions, edges)
    hit = (along_side >= 0) & (along_side <= 1) & (along_ray > 1e-13)
    clearance = along_ray.masked_fill(~hit, math.inf).amin(0)
    return feet + (lengths / 2).minimum(clearance / 3)[:, None] * directions


def dual_norm(outline: Outline, panels: Cells, dirichlet: Tensor) -> Tensor:
    """The matrix Q for which |e Q| is the dual norm of a Dirichlet residual.

    Args:
        outline: The domain.
        panels: They cover its whole boundary.
        dirichlet: The mask of the panels on which e is given, at `NODES` Gauss points each.
    """
    poles = _poles(outline, panels)
    poles = poles[~_too_near(segments(outline, panels), poles).any(0)]
    poles = poles[~outline.shape.contains(poles)]  # as happens where two boxes touch in a point
    gram, parts = np.zeros((len(poles), len(poles))), []
    modes = legendre.legvander(legendre.leggauss(_FINE_NODES)[0], NODES - 1).T
    for chunk in torch.arange(len(panels.patch)).split(64):
        x, weights, side = gauss(outline.sides, panels.select(chunk), _FINE_NODES)
        dx, dy = ((x[:, axis, None] - poles[:, axis]).numpy() for axis in range(2))
        r, normal = np.hypot(dx, dy), (outline.normals[side] * weights[:, None]).numpy()
        flux = -scipy.special.k1(r) / r * (dx * normal[:, :1] + dy * normal[:, 1:])
        gram += scipy.special.k0(r).T @ flux
        parts.append(modes @ flux.reshape(len(chunk), _FINE_NODES, -1))

    # Pair the fields with the polynomial that interpolates e on each panel.
    moments = torch.from_numpy(np.concatenate(parts)) @ orthonormal_basis(
        torch.from_numpy(gram), 1e-9
    )
    matrix = (to_legendre() @ moments[dirichlet]).flatten(0, 1)
    if dirichlet.all():
        return matrix
    # Keep the fields whose normal component has no constant or linear part on Neumann panels.
    constraints = moments[~dirichlet, :2].flatten(0, 1)
    return matrix @ torch.linalg.svd(constraints).Vh[len(constraints) :].T


def to_legendre() -> Tensor:
    """The matrix M for which e M are the Legendre coefficients of values e at the nodes."""
    nodes = legendre.leggauss(NODES)[0]
    return torch.from_numpy(np.linalg.inv(legendre.legvander(nodes, NODES - 1)).T.copy())
