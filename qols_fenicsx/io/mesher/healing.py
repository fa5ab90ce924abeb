"""Mending the faults of a shape that leave Gmsh with a face that it cannot mesh."""

from math import comb
from pathlib import Path

import gmsh
import numpy as np

from qols_fenicsx.io.formats.step import StepFile
from qols_fenicsx.io.formats.step_assembly import Occurrence
from qols_fenicsx.io.mesher.groups import bounds_a_part
from qols_fenicsx.io.mesher.messages import MeshingError
from qols_fenicsx.io.mesher.names import import_unplaced
from qols_fenicsx.io.mesher.sizes import diagonal

# A curve is astray if it misses an end by these shares of its chord and of the model's diagonal.
_ASTRAY = 0.1, 1e-4
# A Bézier curve of this degree follows a quarter turn to within OpenCASCADE's tolerance.
_DEGREE = 15
# Healing may change a solid's volume by this share, which is below what its first mesh does.
_HARMLESS = 1e-4


def stray_curves() -> dict[int, np.ndarray]:
    """The curves of the open model that do not run between their own ends, and those ends."""
    found, least = {}, _ASTRAY[1] * diagonal()
    for _, curve in gmsh.model.getEntities(1):
        faces, vertices = gmsh.model.getAdjacencies(1, curve)
        if len(faces) == len(set(vertices)) == 2:
            ends = np.array([gmsh.model.getValue(0, vertex, []) for vertex in vertices])
            bounds = np.ravel(gmsh.model.getParametrizationBounds(1, curve))
            own = gmsh.model.getValue(1, curve, bounds).reshape(2, 1, 3)
            miss = np.linalg.norm(own - ends, axis=2).min(axis=0).max()
            if miss > max(_ASTRAY[0] * np.linalg.norm(ends[1] - ends[0]), least):
                found[curve] = ends
    return found


def mend_curves(file: StepFile, placed: list[Occurrence], folder: Path) -> int:
    """Give a file's stray edges the curves in which their faces meet, and tell how many."""
    units = {x.body: file.unit(x.representation)[1] for x in placed}
    edges = set(file.of_kind("EDGE_CURVE"))
    units = {edge: unit for body, unit in units.items() for edge in edges & file.reached([body])}
    vertices = {edge: file.refs(edge)[:2] for edge in units}
    given = np.array(
        [[units[e] * file.vector(file.refs(v)[0]) for v in own] for e, own in vertices.items()]
    )
    import_unplaced(file, placed, folder, [])
    count = 0
    for curve, ends in stray_curves().items():
        misses = np.minimum(*(np.abs(given - x).max(axis=(1, 2)) for x in (ends, ends[::-1])))
        (rows,) = np.nonzero(misses < 1e-3 * np.linalg.norm(ends[1] - ends[0]))
        if len(rows) == 1 and (poles := _intersection(curve, given[rows[0]])) is not None:
            edge = list(units)[rows[0]]
            points = [
                f"#{file.add(f"CARTESIAN_POINT('',({x:.15E},{y:.15E},{z:.15E}))")}"
                for x, y, z in poles / units[edge]
            ]
            bezier = file.add(
                f"B_SPLINE_CURVE_WITH_KNOTS('',{_DEGREE},({','.join(points)}),.UNSPECIFIED.,.F.,"
                f".F.,({len(points)},{len(points)}),(0.,1.),.UNSPECIFIED.)"
            )
            file.records[edge] = "EDGE_CURVE('',#{},#{},#{},.T.)".format(*vertices[edge], bezier)
            count += 1
    return count


def _intersection(curve: int, ends: np.ndarray) -> np.ndarray | None:
    """The poles of the curve in which a curve's faces meet, by Newton's method from the chord."""
    chord, k = ends[1] - ends[0], np.arange(_DEGREE + 1)
    t = (1 - np.cos(np.pi * k[:, None] / _DEGREE)) / 2
    x = ends[0] + t * chord
    for _ in range(20):
        rows, misses = np.zeros((len(x), 3, 3)), np.zeros((len(x), 3, 1))
        rows[:, 2] = chord / np.linalg.norm(chord)
        for i, face in enumerate(gmsh.model.getAdjacencies(1, curve)[0]):
            nearest, parameters = gmsh.model.getClosestPoint(2, face, x.ravel())
            rows[:, i] = gmsh.model.getNormal(face, parameters).reshape(-1, 3)
            misses[:, i, 0] = np.vecdot(rows[:, i], nearest.reshape(-1, 3) - x)
        x += (np.linalg.pinv(rows, 1e-6) @ misses)[..., 0]
    if np.abs(misses).max() > 1e-6 * np.linalg.norm(chord):
        return None
    return np.linalg.solve([comb(_DEGREE, i) for i in k] * t**k * (1 - t) ** (_DEGREE - k), x)


def heal(dim: int, tolerance: float) -> None:
    """Let OpenCASCADE take the edges and faces below this width out of each part."""
    occ = gmsh.model.occ
    sheets = {face for face in occ.getEntities(dim - 1) if not bounds_a_part(face)}
    for part in occ.getEntities(dim):
        before, others = occ.getMass(*part), set(occ.getEntities(dim)) - {part}
        occ.healShapes([part], tolerance, sewFaces=dim == 3, makeSolids=dim == 3)
        after = sum(occ.getMass(*new) for new in set(occ.getEntities(dim)) - others)
        if abs(after - before) > _HARMLESS * before:
            raise MeshingError("healing would change its shape")
    # What healing replaced is still there. Gmsh removes no face that bounds a part.
    occ.remove(sorted(set(occ.getEntities(dim - 1)) - sheets), recursive=True)
    occ.synchronize()


def align_rims(face: int) -> None:
    """Move the nodes on a face's curves to lie opposite each other, wherever it is a sliver.

    Segments that do not match cross each other, until they are about as short as √(width radius).
    """
    model, mesh = gmsh.model, gmsh.model.mesh
    rims = sorted(set(model.getAdjacencies(2, face)[1]))
    rims = [curve for curve in rims if len(mesh.getElementTypes(1, curve))]
    for curve in 2 * rims if len(rims) > 1 else ():
        others = np.concatenate([mesh.getNodes(1, c, True, False)[1] for c in rims if c != curve])
        bounds = np.ravel(model.getParametrizationBounds(1, curve))
        t = np.concatenate([mesh.getNodes(1, curve)[2], bounds])
        x = model.getValue(1, curve, np.sort(t)).reshape(-1, 3)
        steps = np.linalg.norm(np.diff(x, axis=0), axis=1)
        feet = model.getClosestPoint(1, curve, others)[0]  # Its parameters are left unset.
        opposite = model.getParametrization(1, curve, feet)
        widths = np.linalg.norm((feet - others).reshape(-1, 3), axis=1)
        # Ends stay, feet need only be distinct, and the old nodes fill the wide spaces between.
        kept, step = list(bounds), steps.min()
        places = model.getValue(1, curve, bounds).reshape(-1, 3)
        candidates = [
            (s, 2 * w + 1e-6 * step) for s, w in zip(opposite, widths, strict=True) if w < step / 8
        ]
        if not candidates or not step:
            continue
        for s, room in [*candidates, *((s, 0.6 * step) for s in t)]:
            place = model.getValue(1, curve, [s])
            if bounds[0] < s < bounds[1] and np.linalg.norm(places - place, axis=1).min() > room:
                kept, places = [*kept, s], np.vstack([places, place])
        segments = mesh.getElementsByType(1, curve)[1]
        inner = np.sort(kept)[1:-1]
        tags = mesh.getMaxNodeTag() + 1 + np.arange(len(inner))
        mesh.clear([(1, curve)])
        mesh.addNodes(1, curve, tags, model.getValue(1, curve, inner), inner)
        chain = np.concatenate([segments[:1], tags, segments[-1:]]).astype(int)
        mesh.addElementsByType(curve, 1, [], np.repeat(chain, 2)[1:-1])
