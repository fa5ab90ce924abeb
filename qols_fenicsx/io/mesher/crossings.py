"""Where the straight triangles of a model's faces run into each other, as in thin curved walls."""

import numpy as np

from qols_fenicsx.io.formats.records import number_sets
from qols_fenicsx.io.mesher import modes
from qols_fenicsx.io.mesher.triangulation import Triangulation, positions


def crossing_facets(mesh: Triangulation) -> np.ndarray:
    """The triangles that pierce another or are pierced, or share a chord with another face's."""
    triangles = mesh.simplices[2].vertices
    edges = triangles[:, modes.pairs(2)].reshape(-1, 2)
    numbers, first = number_sets(edges)
    is_bad = (np.bincount(numbers) > 2) & (positions(edges[first], mesh.simplices[1].vertices) < 0)
    edge, triangle = _piercings(mesh.points, edges[first], triangles)
    is_bad[edge] = True
    twins = number_sets(triangles)[0]
    doubled = np.flatnonzero(np.bincount(twins)[twins] > 1)
    return np.unique(np.concatenate([np.flatnonzero(is_bad[numbers]) // 3, triangle, doubled]))


def _piercings(
    points: np.ndarray, edges: np.ndarray, triangles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of an edge and a triangle that meet, though they share no vertex."""
    ends, corners = points[edges], points[triangles]
    edge, triangle = _meeting_boxes(ends, corners)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    heights = np.einsum("nvi,ni->vn", ends[edge] - corners[triangle, :1], normals[triangle])
    slack = 1e-12 * np.abs(points).max()
    keep = (heights.min(axis=0) < -slack) & (heights.max(axis=0) > slack)
    edge, triangle = edge[keep], triangle[keep]
    rays = corners[triangle] - ends[edge, :1]
    steps = ends[edge, 1] - ends[edge, 0]
    sides = np.einsum("nvi,ni->vn", np.cross(rays, np.roll(rays, 1, axis=1)), steps)
    keep = (sides >= 0).all(axis=0) | (sides <= 0).all(axis=0)
    keep &= (edges[edge, :, None] != triangles[triangle, None]).all(axis=(1, 2))
    return edge[keep], triangle[keep]


def _meeting_boxes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The pairs from two sets of simplices whose bounding boxes meet, as two rows."""
    depth = max(len(first), len(second)).bit_length()
    (order_a, tree_a), (order_b, tree_b) = _box_tree(first, depth), _box_tree(second, depth)
    a: np.ndarray = np.zeros(1, dtype=np.int64)
    b = a
    for boxes_a, boxes_b in zip(tree_a, tree_b, strict=True):
        a, b = (2 * a[:, None] + [0, 0, 1, 1]).ravel(), (2 * b[:, None] + [0, 1, 0, 1]).ravel()
        for axis in range(3):
            keep = (boxes_a[axis, a] <= boxes_b[axis + 3, b]) & (
                boxes_b[axis, b] <= boxes_a[axis + 3, a]
            )
            a, b = a[keep], b[keep]
    return np.stack([order_a[a], order_b[b]])


def _box_tree(corners: np.ndarray, depth: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """An order of the simplices, and the boxes around its halves, its quarters and so on.

    A box is a column of three least and three greatest coordinates, or of NaN if it is empty.
    """
    boxes = np.full((6, 2**depth), np.nan)
    order = np.arange(2**depth)
    boxes[:, : len(corners)] = np.hstack([corners.min(axis=1), corners.max(axis=1)]).T
    tree = []
    for level in range(depth):
        centres = (boxes[:3] + boxes[3:])[:, order].reshape(3, 2**level, -1)
        extents = np.fmax.reduce(centres, axis=2) - np.fmin.reduce(centres, axis=2)
        along = centres[extents.argmax(axis=0), np.arange(2**level)]
        order = np.take_along_axis(order.reshape(along.shape), along.argsort(axis=1), 1).ravel()
        halves = boxes[:, order].reshape(6, 2 ** (level + 1), -1)
        tree.append(np.vstack([np.fmin.reduce(halves[:3], 2), np.fmax.reduce(halves[3:], 2)]))
    return order, tree
