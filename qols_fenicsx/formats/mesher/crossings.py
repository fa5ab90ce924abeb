"""Where the straight triangles of a model's faces run into each other, as in thin curved walls."""

import numpy as np
from scipy import spatial

from qols_fenicsx.formats.mesher import modes
from qols_fenicsx.formats.mesher.triangulation import Triangulation, positions
from qols_fenicsx.formats.records import number_sets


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
    edge, triangle = np.concatenate([_near(ends, corners), _near(corners, ends)[::-1]], axis=1)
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


def _near(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """Pairs of simplices whose boxes meet, as two rows: all in which the first box is larger."""
    lows, highs = ([f(x, axis=1) for x in (larger, smaller)] for f in (np.min, np.max))
    tree = spatial.KDTree((lows[1] + highs[1]) / 2)
    radii = (highs[0] - lows[0]).max(axis=1)
    found = tree.query_ball_point((lows[0] + highs[0]) / 2, radii, p=np.inf)
    a = np.repeat(np.arange(len(larger)), [len(row) for row in found])
    b = np.concatenate(found).astype(np.int64)
    return np.stack([a, b])[:, ((lows[0][a] <= highs[1][b]) & (lows[1][b] <= highs[0][a])).all(1)]
