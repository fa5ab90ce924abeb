"""Joining the parts of the open model where they touch, and finding where they nearly do."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations

import gmsh
import numpy as np

from qols_fenicsx.formats.mesher.groups import Entity, Group, Label, bounds_a_part
from qols_fenicsx.formats.mesher.messages import place
from qols_fenicsx.formats.mesher.sizes import diagonal

# A gap below this share of the model's diagonal is likely to be a slip.
_TINY = 1e-3
_MOST_WARNINGS = 5
_FIELD_LISTS = {1: "CurvesList", 2: "SurfacesList", 3: "VolumesList"}


def join(dim: int, groups: list[Group]) -> list[str]:
    """Make OpenCASCADE's parts share the faces in which they touch, and move the groups along.

    Returns:
        Warnings.
    """
    occ = gmsh.model.occ
    parts, faces = occ.getEntities(dim), occ.getEntities(dim - 1)
    if not parts or (len(parts) == 1 and all(map(bounds_a_part, faces))):
        return []
    # Removing the old shapes in the same call would lose the map of those that did not change.
    images = occ.fragment(parts, faces, removeObject=False, removeTool=False)[1]
    pieces = dict(zip(parts + faces, images, strict=True))
    kept = {piece for image in images for piece in image}
    occ.remove([entity for entity in parts + faces if entity not in kept], recursive=False)
    occ.synchronize()

    def moved(d: int, tags: set[int]) -> set[int]:
        return {new for tag in tags for _, new in pieces.get((d, tag), [(d, tag)])}

    for group in groups:
        group.tags = moved(group.dim, group.tags)
    for field in gmsh.model.mesh.field.list():
        for d in (dim - 1, dim):
            if tags := _listed(field, d):
                gmsh.model.mesh.field.setNumbers(field, _FIELD_LISTS[d], sorted(moved(d, tags)))
    owners = Counter(piece for part in parts for piece in pieces[part])
    return [
        f"parts overlap near {place(occ.getCenterOfMass(*piece)[:dim])}. "
        "The overlap is one part, in the groups of each"
        for piece, count in owners.items()
        if count > 1
    ]


def _listed(field: int, dim: int) -> set[int]:
    """The entities of some dimension that a size field refers to."""
    try:
        return set(map(int, gmsh.model.mesh.field.getNumbers(field, _FIELD_LISTS[dim])))
    except Exception:  # The field has no such list, and Gmsh has no other way to tell.
        return set()


def gap_warnings(dim: int, labels: list[Label]) -> Iterator[str]:
    """Warnings about parts that share no face, but are apart by very little."""
    parts, reach = gmsh.model.occ.getEntities(dim), _TINY * diagonal()
    if len(parts) < 2:
        return
    keys = {
        tag: repr(label.names[-1]) if label.names else str(label.number)
        for label in labels
        if label.dim == dim
        for tag in label.tags
    }
    faces = {tag: set(map(int, gmsh.model.getAdjacencies(dim, tag)[1])) for _, tag in parts}
    boxes = {f: gmsh.model.getBoundingBox(dim - 1, f) for own in faces.values() for f in own}
    stacks = {tag: np.array([boxes[face] for face in sorted(own)]) for tag, own in faces.items()}
    gaps = []
    for a, b in combinations(faces, 2):
        if faces[a] & faces[b]:
            continue
        first, second = stacks[a][:, None], stacks[b]
        overlap = np.minimum(first[..., 3:], second[:, 3:]) - np.maximum(
            first[..., :3], second[:, :3]
        )
        rows, columns = np.nonzero(overlap.min(axis=2) > -reach)
        # The faces whose boxes have most in common are the likeliest to face each other.
        order = np.argsort(-np.sort(overlap[rows, columns])[:, 1], kind="stable")[:20]
        near = [
            _distance((dim - 1, sorted(faces[a])[rows[i]]), (dim - 1, sorted(faces[b])[columns[i]]))
            for i in order
        ]
        if near and 1e-4 * reach * _TINY < min(near)[0] < reach:
            gaps.append((*min(near), a, b))
    for gap, point, a, b in sorted(gaps)[:_MOST_WARNINGS]:
        yield (
            f"the parts {keys[a]} and {keys[b]} are apart by {gap:.3g} near {place(point[:dim])}, "
            "so nothing passes between them there. If they are meant to touch, close the gap"
        )
    if len(gaps) > _MOST_WARNINGS:
        yield f"{len(gaps) - _MOST_WARNINGS} more pairs of parts are apart by less than {reach:.3g}"


def _distance(a: Entity, b: Entity) -> tuple[float, list[float]]:
    distance, *points = gmsh.model.occ.getDistance(*a, *b)
    return distance if distance >= 0 else np.inf, points[:3]
