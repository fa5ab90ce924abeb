"""Finding the cell that holds a point, and the point's reference coordinates there."""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import hulls, map_element, map_nodes
from qols_fenicsx.mesh.reference import barycentric
from qols_fenicsx.parallel import largest

# How far outside a flat side, relative to the size of the mesh, a point still counts as on it.
_SLACK = 1e-10
# The same for a curved side, relative to its radius of curvature: by dimension, below order 4 and
# from there on. Coarse cells from Gmsh miss a circle or a sphere by nearly this much.
_CURVED_SLACK = {2: (2e-3, 2e-5), 3: (5e-3, 5e-4)}
_NEWTON_STEPS = 30
_PAIRS_AT_ONCE = 20_000


class Located(NamedTuple):
    """For each point, the owned cell that is nearest.

    Attributes:
        cells: The cell.
        gaps: The distance to it: zero inside, and infinite if no cell is near.
        reference: The reference coordinates of the point, once it is moved into the cell.
        is_close: Whether the point counts as lying in the cell.
    """

    cells: np.ndarray
    gaps: np.ndarray
    reference: np.ndarray
    is_close: np.ndarray


class Locator:
    """A search among this rank's own cells. Making one is collective, but using it is not.

    Args:
        mesh: The mesh.
        among: The cells to search, if not all.
    """

    def __init__(self, mesh: dmesh.Mesh, among: np.ndarray | None = None):
        self._dim, self._element = mesh.topology.dim, map_element(mesh)
        self._nodes, x = map_nodes(mesh), mesh.geometry.x
        self._hulls = mesh
        if self._element.degree > 1:
            self._hulls, self._is_outer = hulls(mesh), _outer_facets(mesh)[: len(self._nodes)]
            if among is not None:
                self._is_outer |= _lone_facets(mesh, among)[: len(self._nodes)]
        self._among = np.arange(len(self._nodes)) if among is None else among
        self._extent = max(largest(mesh.comm, row) + largest(mesh.comm, -row) for row in x.T)
        self._rounding = 8 * np.spacing(largest(mesh.comm, np.abs(x)))
        self._flat_slack = _SLACK * self._extent + self._rounding
        self._curved_share = _CURVED_SLACK[self._dim][self._element.degree >= 4]

    @property
    def reaches(self) -> list[float]:
        """Growing distances to search at, as a far reach takes in very many small cells."""
        curved = [self._curved_share * self._extent] if self._element.degree > 1 else []
        return [0.0, self._flat_slack, *curved]

    def nearest(self, x: np.ndarray, reach: float) -> Located:
        """Search around points, which have three coordinates each."""
        size, dim = len(x), self._dim
        found = Located(
            np.zeros(size, np.int32),
            np.full(size, np.inf),
            np.zeros((size, dim)),
            np.zeros(size, bool),
        )
        is_far = reach > self._flat_slack
        cells = self._among[self._is_outer[self._among].any(axis=1)] if is_far else self._among
        if not len(cells) or not size:
            return found
        tree = geometry.bb_tree(self._hulls, dim, padding=reach, entities=cells.astype(np.int32))
        boxes = geometry.compute_collisions_points(tree, x)
        points = np.repeat(np.arange(size), np.diff(boxes.offsets))
        for start in range(0, len(points), _PAIRS_AT_ONCE):
            point, cell = (a[start : start + _PAIRS_AT_ONCE] for a in (points, boxes.array))
            # Offsets from one vertex keep their digits in a small cell far from the origin.
            nodes = self._nodes[cell]
            target, nodes = x[point, :dim] - nodes[:, 0], nodes - nodes[:, :1]
            inside, gap, beyond = pulled_back(self._element, nodes, target)
            order = np.lexsort((gap, point))
            best = order[np.unique(point[order], return_index=True)[1]]
            best = best[(gap[best] <= reach) & (gap[best] < found.gaps[point[best]])]
            is_close = np.ones(len(best), dtype=bool)
            if is_far:
                facets = np.where(self._is_outer[cell[best]], beyond[best], -np.inf).argmax(axis=1)
                is_close = gap[best] <= self._slack(nodes[best], facets)
            for column, values in zip(
                found, (cell[best], gap[best], inside[best], is_close), strict=True
            ):
                column[point[best]] = values
        return found

    def _slack(self, nodes: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """How far beyond these facets of their cells a point may lie."""
        rows, dim = np.arange(len(nodes)), self._dim
        corners = nodes[rows[:, None], bisection_rule.facets(dim)[facets]]
        normals = _gradients(nodes[:, 1 : dim + 1].mT)[rows, facets]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        heights = np.abs(np.vecdot(nodes - corners[:, :1], normals[:, None]))
        bulges = np.max(heights * (barycentric(self._element.points).T[facets] == 0), axis=1)
        chords = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        radii = chords**2 / (8 * np.maximum(bulges, self._rounding))
        is_bent = (bulges > 16 * self._rounding) & (radii < 100 * self._extent)
        return self._flat_slack + is_bent * self._curved_share * np.minimum(radii, self._extent)


def cells_around(mesh: dmesh.Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owned cells near a point, with its reference coordinates in and distance from each."""
    nodes = map_nodes(mesh)
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    reach = (high - low).max(axis=1, keepdims=True) / 2
    cells = np.flatnonzero(((low - reach <= x) & (x <= high + reach)).all(axis=1))
    if not len(cells):
        return cells, np.empty((0, len(x))), np.empty(0)
    element, nodes = map_element(mesh), nodes[cells]
    targets, nodes = x - nodes[:, 0], nodes - nodes[:, :1]
    inside = pulled_back(element, nodes, targets)[0]
    mapped = np.einsum("nk,nkx->nx", element.tabulate(0, inside.copy())[0, :, :, 0], nodes)
    return cells, inside, np.linalg.norm(mapped - targets, axis=1)


def _outer_facets(mesh: dmesh.Mesh) -> np.ndarray:
    """For each cell and local facet, whether that lies on the boundary."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return np.isin(facets, dmesh.exterior_facet_indices(topology))


def _lone_facets(mesh: dmesh.Mesh, cells: np.ndarray) -> np.ndarray:
    """For each cell and local facet, whether just one of these cells has that."""
    dim = mesh.topology.dim
    facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return np.bincount(facets[cells].ravel(), minlength=facets.size)[facets] == 1


def _gradients(jacobians: np.ndarray) -> np.ndarray:
    """Those of the barycentric coordinates, as (cells, coordinate, direction)."""
    inverses = np.linalg.inv(jacobians)
    return np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1)


def pulled_back(
    element: basix.finite_element.FiniteElement, nodes: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method, kept within the cell, where alone its map is known to be regular.

    Returns:
        The reference point that it ends at, the target's distance from the cell, and its signed
        distance beyond each facet.
    """
    size, dim = targets.shape
    start = np.linalg.norm(nodes - targets[:, None], axis=2).argmin(axis=1)
    inside = barycentric(element.points)[start]
    gaps, beyond, active = np.zeros(size), np.zeros((size, dim + 1)), np.arange(size)
    for _ in range(_NEWTON_STEPS):
        mapped = (
            element.tabulate(1, inside[active, 1:].copy())[..., 0].swapaxes(0, 1) @ nodes[active]
        )
        misses, gradients = targets[active] - mapped[:, 0], _gradients(mapped[:, 1:].mT)
        free = inside[active] + np.vecdot(gradients, misses[:, None])
        beyond[active] = -free / np.linalg.norm(gradients, axis=2)
        gaps[active] = np.where(free.min(axis=1) < -1e-13, beyond[active].max(axis=1), 0)
        kept = free.clip(min=0)
        kept /= kept.sum(axis=1, keepdims=True)
        is_moving = (np.abs(kept - inside[active]).max(axis=1) > 1e-9) & (element.degree > 1)
        inside[active] = kept
        active, misses = active[is_moving], misses[is_moving]
        if not len(active):
            break
    gaps[active] = np.linalg.norm(misses, axis=1)
    return inside[:, 1:], gaps, beyond
