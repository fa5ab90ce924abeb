"""Finding the cells that hold points, and the points' reference coordinates there."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import hulls, map_element, map_nodes
from qols_fenicsx.mesh.reference import barycentric
from qols_fenicsx.parallel import largest, least_of

# How far outside a flat side, relative to the size of the mesh, a point still counts as on it.
_SLACK = 1e-10
# The same for a curved side, relative to its radius of curvature: by dimension, below order 4 and
# from there on. Coarse cells from Gmsh miss a circle or a sphere by nearly this much.
_CURVED_SLACK = {2: (2e-3, 2e-5), 3: (5e-3, 5e-4)}
# A curved cell stays within this share of its size from the box around its nodes.
_BULGE = 0.25
_NEWTON_STEPS, _PAIRS_AT_ONCE = 30, 20_000


class Located(NamedTuple):
    """Where some points are.

    Attributes:
        is_mine: For each point, whether it was given to this rank.
        cells: For those that were, the cell.
        reference: Their reference coordinates, once they are moved into it.
        outside: The points that no rank has.
    """

    is_mine: np.ndarray
    cells: np.ndarray
    reference: np.ndarray
    outside: np.ndarray


class PointSearch:
    """A search among the ranks' own cells. Collective.

    Args:
        mesh: The mesh.
        cells: This rank's cells to search, if not all.
        slack: How far outside them a point may lie, relative to the size of the mesh. By default
            it is round-off, and what curved cells miss of a smooth shape.
    """

    def __init__(self, mesh: dmesh.Mesh, cells: np.ndarray | None = None, slack: float = 0):
        self._comm, self._element, self._nodes = mesh.comm, map_element(mesh), map_nodes(mesh)
        dim, x, is_curved = mesh.topology.dim, mesh.geometry.x, self._element.degree > 1
        own = np.arange(len(self._nodes)) if cells is None else cells
        self._extent = max(largest(mesh.comm, row) + largest(mesh.comm, -row) for row in x.T)
        self._rounding = 8 * np.spacing(largest(mesh.comm, np.abs(x)))
        self._flat_slack = _SLACK * self._extent + self._rounding
        self._slack = max(slack * self._extent, self._flat_slack)
        self._curved_share = is_curved * _CURVED_SLACK[dim][self._element.degree >= 4]
        # The reach grows, since a far one takes in very many small cells.
        self._reaches = [0.0, self._flat_slack]
        if far := max(slack, self._curved_share) * self._extent:
            self._reaches += [far / 30, far] if slack else [far]
            mesh.topology.create_connectivity(dim - 1, dim)
            facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
            self._is_outer = np.isin(facets, dmesh.exterior_facet_indices(mesh.topology))
            if cells is not None:
                self._is_outer |= (
                    np.bincount(facets[own].ravel(), minlength=facets.size)[facets] == 1
                )
        boxes = hulls(mesh) if is_curved else mesh

        @cache
        def tree(reach: float, is_outer: bool) -> geometry.BoundingBoxTree | None:
            chosen = (own[self._is_outer[own].any(axis=1)] if is_outer else own).astype(np.int32)
            if not len(chosen):
                return None
            return geometry.bb_tree(boxes, dim, padding=reach, entities=chosen)

        self._tree = tree

    def __call__(self, x: np.ndarray) -> Located:
        """Give each point to the first rank with a nearest cell. All ranks give the same points."""
        cells, gaps, reference = np.zeros(len(x), np.int32), np.full(len(x), np.inf), 0.0 * x
        least, is_close = gaps.copy(), np.zeros(len(x), dtype=bool)
        for reach in self._reaches:
            if len(missed := np.flatnonzero(np.isinf(least))):
                for rows, *found in self._within(x[missed], reach):
                    is_nearer = found[1] < gaps[missed[rows]]
                    for column, values in zip(
                        (cells, gaps, reference, is_close), found, strict=True
                    ):
                        column[missed[rows[is_nearer]]] = values[is_nearer]
                least = least_of(self._comm, gaps)
        is_nearest = is_close & (gaps == least)
        ranks = least_of(self._comm, np.where(is_nearest, self._comm.rank, np.inf))
        is_mine = ranks == self._comm.rank
        return Located(is_mine, cells[is_mine], reference[is_mine], x[np.isinf(ranks)])

    def _within(self, x: np.ndarray, reach: float) -> Iterator[tuple[np.ndarray, ...]]:
        """In batches: rows of points, their cells, gaps and places, and whether they count."""
        dim, is_far = x.shape[1], reach > self._flat_slack
        if (tree := self._tree(reach, is_far)) is None:
            return
        boxes = geometry.compute_collisions_points(tree, np.pad(x, ((0, 0), (0, 3 - dim))))
        points, cells = np.repeat(np.arange(len(x)), np.diff(boxes.offsets)), boxes.array
        # The cell whose straight sides hold a point mostly has it, and Newton's method then runs
        # once for the point, and not once for each box around it.
        used, slots = np.unique(cells, return_inverse=True)
        corners = self._nodes[used, : dim + 1]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        straight = np.einsum("ni,nij->nj", x[points] - corners[slots, 0], inverses[slots])
        likeliest = _least(points, np.maximum(-straight.min(axis=1), straight.sum(axis=1) - 1))
        is_open = np.ones(len(x), dtype=bool)
        for pairs in (likeliest, np.delete(np.arange(len(points)), likeliest)):
            pairs = pairs[is_open[points[pairs]]]
            for start in range(0, len(pairs), _PAIRS_AT_ONCE):
                point, cell = (a[pairs[start : start + _PAIRS_AT_ONCE]] for a in (points, cells))
                nodes = self._nodes[cell]
                inside, gaps, beyond = _pulled_back(self._element, nodes, x[point])
                slack = self._slack
                if is_far and self._curved_share:
                    facets = np.where(self._is_outer[cell], beyond, -np.inf).argmax(axis=1)
                    slack = slack + self._curved_share * self._radii(nodes, facets)
                gaps[gaps > reach] = np.inf
                best = _least(point, gaps)
                is_open[point[gaps == 0]] = False
                yield point[best], cell[best], gaps[best], inside[best], (gaps <= slack)[best]

    def _radii(self, nodes: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """The radii of curvature of these facets of their cells, or zero where they are flat."""
        rows, dim = np.arange(len(nodes)), nodes.shape[2]
        nodes = nodes - nodes[:, :1]
        corners = nodes[rows[:, None], bisection_rule.facets(dim)[facets]]
        normals = _gradients(nodes[:, 1 : dim + 1].mT)[rows, facets]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        heights = np.abs(np.vecdot(nodes - corners[:, :1], normals[:, None]))
        bulges = np.max(heights * (barycentric(self._element.points).T[facets] == 0), axis=1)
        chords = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        radii = chords**2 / (8 * np.maximum(bulges, self._rounding))
        is_bent = (bulges > 16 * self._rounding) & (radii < 100 * self._extent)
        return is_bent * np.minimum(radii, self._extent)


def cells_around(mesh: dmesh.Mesh, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The owned cells near a point, with its reference coordinates in and distance from each."""
    element, nodes = map_element(mesh), map_nodes(mesh)
    cells = np.flatnonzero(_at_least(nodes, x) <= 0)
    if not len(cells):
        return cells, np.empty((0, len(x))), np.empty(0)
    inside = _pulled_back(element, nodes[cells], x)[0]
    mapped = element.tabulate(0, inside.copy())[0].mT @ (nodes[cells] - x)
    return cells, inside, np.linalg.norm(mapped[:, 0], axis=1)


def distances(
    mesh: dmesh.Mesh, x: np.ndarray, cells: np.ndarray, vertices: np.ndarray
) -> np.ndarray:
    """The distances of a point from simplices of cells, or infinity where another is nearer."""
    element, nodes = map_element(mesh), map_nodes(mesh)[cells] - x
    at_most = np.linalg.norm(nodes[np.arange(len(cells)), vertices[:, 0]], axis=1)
    near = np.flatnonzero(_at_least(nodes, 0 * x) <= at_most.min(initial=np.inf))
    nodes, corners = nodes[near], np.eye(len(x) + 1)[vertices[near], 1:]
    guesses, found = corners.mean(axis=1), np.full(len(cells), np.inf)
    # Gauss-Newton: the nearest point of the tangent simplex is the next guess.
    for step in range((24 if element.degree > 1 else 2) if len(near) else 0):
        place, *tangents = np.einsum("dcn,cni->dci", element.tabulate(1, guesses)[..., 0], nodes)
        found[near] = np.minimum(found[near], np.linalg.norm(place, axis=1))
        flat = place[:, None] + (corners - guesses[:, None]) @ np.stack(tangents, axis=1)
        # Far from a convex face, full steps would swing to and fro.
        damping = min(1, 2 / (step + 1)) if step > 3 else 1
        guesses += damping * (np.einsum("cv,cvi->ci", _nearest_weights(flat), corners) - guesses)
    return found


def _at_least(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A lower bound on each cell's distance from a point."""
    low, high = nodes.min(axis=1) - x, nodes.max(axis=1) - x
    return np.linalg.norm(np.clip(0, low, high), axis=1) - _BULGE * np.linalg.norm(
        high - low, axis=1
    )


def _least(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each point, the position of its least value."""
    order = np.lexsort((values, points))
    return order[np.flatnonzero(np.diff(points[order], prepend=-1))]


def _nearest_weights(corners: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of each straight simplex's nearest point to the origin."""
    count, width = corners.shape[:2]
    best, least = np.zeros((count, width)), np.full(count, np.inf)
    for size in range(1, width + 1):
        for first, *rest in combinations(range(width), size):
            weights = np.zeros((count, width))
            if rest:
                spans = corners[:, rest] - corners[:, first, None]
                weights[:, rest] = -(corners[:, first, None] @ np.linalg.pinv(spans))[:, 0]
            weights[:, first] = 1 - weights.sum(axis=1)
            distances = np.linalg.norm(np.einsum("cv,cvi->ci", weights, corners), axis=1)
            is_better = (weights >= 0).all(axis=1) & (distances < least)
            best[is_better], least[is_better] = weights[is_better], distances[is_better]
    return best


def _gradients(jacobians: np.ndarray) -> np.ndarray:
    """Those of the barycentric coordinates, as (cells, coordinate, direction)."""
    inverses = np.linalg.inv(jacobians)
    return np.concatenate([-inverses.sum(axis=1, keepdims=True), inverses], axis=1)


def _pulled_back(
    element: basix.finite_element.FiniteElement, nodes: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton's method, kept within the cell, where alone its map is known to be regular.

    Returns:
        The reference point that it ends at, the target's distance from the cell, and its signed
        distance beyond each facet.
    """
    # Offsets from one vertex keep their digits in a small cell far from the origin.
    targets, nodes = targets - nodes[:, 0], nodes - nodes[:, :1]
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
