"""The facets of a straight mesh, laid onto the model by maps of a high degree.

Gmsh spaces the nodes on the model's curves evenly. The edges across a face are projected onto it
and spaced as on a circle, and each facet is blended from its edges and projected in turn.
"""

from dataclasses import dataclass

import gmsh
import numpy as np

from qols_fenicsx.io.formats.records import number_sets
from qols_fenicsx.io.mesher import modes
from qols_fenicsx.io.mesher.triangulation import (
    Triangulation,
    elements,
    nodes,
    positions,
)

# Two curves that meet at a smaller angle than this, in radians, count as one.
_SMOOTH = 0.35
# Gmsh takes a curve's parameter from here on for a fault. So large a one is its length.
_LONG = 1e6
_STEPS = 8
# The faces whose first parameter is an angle about an axis. Gmsh has no name for a trimmed one.
_REVOLVED = ("Cone", "Torus", "Surface of Revolution", "Unknown")


@dataclass
class BoundaryMaps:
    """The maps of a mesh's segments on the model's curves, and of its facets.

    Each is an array of coefficients, as (simplices, coefficients, 3). In 2D they are the same.
    """

    degree: int
    segments: np.ndarray
    facets: np.ndarray

    @classmethod
    def of(cls, mesh: Triangulation, degree: int) -> "BoundaryMaps":
        """Lay Gmsh's present mesh onto the model. Gmsh loses it, and `mesh` may gain vertices."""
        segments = _on_curves(mesh, degree)
        if mesh.dim == 2:
            return cls(degree, segments, segments)
        for _ in range(3):
            if not _split_ears(mesh, segments, degree):
                break
        return cls(degree, segments, _on_faces(mesh, segments, degree))

    def is_curved(self) -> bool:
        """Whether any facet is not straight."""
        return bool(self.segments[:, 2:].any() or self.facets[:, 3:].any())


def is_straight(dim: int, tag: int) -> bool:
    """Whether the mesh of a curve or face is all there is to its shape."""
    return gmsh.model.getType(dim, tag).startswith(("Line", "Plane", "Discrete"))


def _on_curves(mesh: Triangulation, degree: int) -> np.ndarray:
    for dim in range(mesh.dim, 1, -1):
        gmsh.model.mesh.clear(gmsh.model.getEntities(dim))
    segments = mesh.simplices[1]
    maps = np.zeros((len(segments.tags), degree + 1, 3))
    maps[:, :2] = mesh.points[segments.vertices]
    for _, curve in gmsh.model.getEntities(1):
        if is_straight(1, curve):
            gmsh.model.mesh.clear([(1, curve)])
        elif np.abs(bounds := gmsh.model.getParametrizationBounds(1, curve)).max() >= _LONG:
            t = np.sort(np.append(gmsh.model.mesh.getNodes(1, curve)[2], bounds))
            t = np.column_stack([t[:-1], t[1:]]) @ modes.lattice(1, degree).T / degree
            own = gmsh.model.getValue(1, curve, t.ravel()).reshape(*t.shape, 3)
            if (rows := segments.tags == curve).any():
                maps[rows, 2:] = modes.fitted(own, 1, degree)[:, 2:]
            gmsh.model.mesh.clear([(1, curve)])
    gmsh.model.mesh.setOrder(degree)
    (tags, points), bent = nodes(), elements(1, degree + 1)
    own = points[np.searchsorted(tags, bent[np.isin(bent.tags, segments.tags)].vertices)]
    maps[np.isin(segments.tags, bent.tags)] = modes.fitted(own, 1, degree)
    return maps


def _split_ears(mesh: Triangulation, segments: np.ndarray, degree: int) -> int:
    """Halve the triangles with two edges on one smooth curve, whose angle would be straight."""
    ends, facets = mesh.simplices[1].vertices, mesh.simplices[2]
    tangents = modes.derivatives(degree, np.eye(2))[0] * [[1], [-1]] @ segments
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    turns = np.concatenate([np.roll(facets.vertices, shift, axis=1) for shift in range(3)])
    sides = np.column_stack([positions(turns[:, [0, other]], ends) for other in (1, 2)])
    rows = np.flatnonzero((sides >= 0).all(axis=1) & (positions(turns[:, 1:], ends) < 0))
    away = tangents[sides[rows], (ends[sides[rows], 1] == turns[rows, :1]).astype(int)]
    rows = rows[np.sum(away[:, 0] * away[:, 1], axis=1) < -np.cos(_SMOOTH)]
    if not len(rows):
        return 0
    chords = turns[rows, 1:]
    middles = _projected(mesh.points[chords].mean(axis=1), np.tile(facets.tags, 3)[rows])
    return mesh.split(chords, middles)


def _on_faces(mesh: Triangulation, segments: np.ndarray, degree: int) -> np.ndarray:
    ends, facets = mesh.simplices[1].vertices, mesh.simplices[2]
    is_curved = np.isin(facets.tags, [t for t in np.unique(facets.tags) if not is_straight(2, t)])
    curved = facets[is_curved]
    edges = curved.vertices[:, modes.pairs(2)].reshape(-1, 2)
    across = number_sets(edges)[1]
    across = across[positions(edges[across], ends) < 0]
    arcs = _arcs(mesh.points[edges[across]], curved.tags[across // 3], degree)

    count, numbers = modes.numbered(degree, facets.vertices, edges[across], ends)
    values = np.zeros((count, 3))
    values[numbers[1]], values[numbers[2]] = arcs, segments
    values[numbers[0][:, :3]] = mesh.points[facets.vertices]
    maps = values[numbers[0]]
    places = modes.at_nodes(2, degree, degree) @ maps[is_curved]
    inside = slice(3 * degree, None)
    places[:, inside] = _projected(places[:, inside], curved.tags)
    maps[is_curved, inside] = modes.fitted(places, 2, degree)[:, inside]
    return maps


def _arcs(ends: np.ndarray, faces: np.ndarray, degree: int) -> np.ndarray:
    """The maps of curves on the faces between these ends, at nearly constant speed."""
    middles, halves = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2
    rises = _projected(middles, faces) - middles
    lengths = np.linalg.norm(halves, axis=1, keepdims=True)
    rises -= halves * np.sum(rises * halves, axis=1, keepdims=True) / lengths**2
    # Half the angle of the circular arc through the three points.
    angles = 2 * np.arctan(np.linalg.norm(rises, axis=1, keepdims=True) / lengths) + 1e-4
    turned = angles * np.linspace(-1, 1, degree + 1)[1:-1]
    along = np.sin(turned) / np.sin(angles)
    up = 1 - (np.sin(turned / 2) / np.sin(angles / 2)) ** 2
    guesses = middles[:, None] + along[..., None] * halves[:, None] + up[..., None] * rises[:, None]
    inner = _projected(guesses, faces)
    for face in np.unique(faces):
        if gmsh.model.getType(2, face) in _REVOLVED:
            rows = np.flatnonzero(faces == face)
            lines = _parameter_lines(face, ends[rows], degree)
            # At an apex, or where the parameters are no angles, such a line goes astray.
            is_sound = (
                np.linalg.norm(lines - inner[rows], axis=2).max(axis=1) < lengths[rows, 0] / 3
            )
            inner[rows[is_sound]] = lines[is_sound]
    return modes.fitted(np.concatenate([ends, inner], axis=1), 1, degree)


def _parameter_lines(face: int, ends: np.ndarray, degree: int) -> np.ndarray:
    """The inner nodes of lines that are straight in a face's parameters, the short way round.

    Unlike the shortest curves, these stay within a narrow band such as a chamfer.
    """
    parameters = gmsh.model.getClosestPoint(2, face, ends.ravel())[1].reshape(-1, 2, 2)
    steps = parameters[:, 1] - parameters[:, 0]
    is_angle = [True, gmsh.model.getType(2, face) in ("Torus", "Unknown")]
    steps = np.where(is_angle, (steps + np.pi) % (2 * np.pi) - np.pi, steps)
    # An apex has no angle of its own.
    speeds = gmsh.model.getDerivative(2, face, parameters.ravel()).reshape(-1, 2, 6)[..., :3]
    speeds = np.linalg.norm(speeds, axis=2)
    is_apex = speeds < 1e-3 * speeds[:, ::-1]
    parameters[is_apex[:, 0], 0, 0] = parameters[is_apex[:, 0], 1, 0]
    steps[is_apex.any(axis=1), 0] = 0
    inner = parameters[:, :1] + np.linspace(0, 1, degree + 1)[1:-1, None] * steps[:, None]
    return gmsh.model.getValue(2, face, inner.ravel()).reshape(len(ends), -1, 3)


def _projected(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The nearest points on the faces, given one face for each entry of the first axis."""
    result = points.copy()
    for face in np.unique(faces):
        if not is_straight(2, face):
            given = points[faces == face]
            nearest, uv = gmsh.model.getClosestPoint(2, face, given.ravel())
            # The built-in kernel gives up on a model of micrometres. Gauss-Newton has no scale.
            for _ in range(_STEPS if gmsh.model.getType(2, face) == "Surface" else 0):
                tangents = gmsh.model.getDerivative(2, face, uv).reshape(-1, 2, 3)
                steps = (given.ravel() - nearest).reshape(-1, 1, 3) @ np.linalg.pinv(tangents, 1e-6)
                uv = np.clip(uv + steps.ravel(), 0, 1)
                nearest = gmsh.model.getValue(2, face, uv)
            result[faces == face] = nearest.reshape(given.shape)
    return result
