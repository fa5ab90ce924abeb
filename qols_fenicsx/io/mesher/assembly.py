"""Joining the parts of the open model where they touch, and finding where they nearly do."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, count, islice

import gmsh
import numpy as np

from qols_fenicsx.io.mesher.groups import Entity, Group, Label, bounds_a_part
from qols_fenicsx.io.mesher.messages import place
from qols_fenicsx.io.mesher.sizes import diagonal

# A gap or an overlap below this share of the model's diagonal is likely to be a slip.
_TINY = 1e-3
# Faces within this share of it may be meant to coincide.
_COINCIDENT = 1e-5
# Two entities may be the same if their centres and widths agree to this share of the width.
_ALIKE = 0.2
# OpenCASCADE takes points that are nearer than this for one.
_TOUCHING = 1e-7
_MOST_WARNINGS = 5
_FIELD_LISTS = {1: "CurvesList", 2: "SurfacesList", 3: "VolumesList"}


def join(dim: int, groups: list[Group]) -> list[Entity]:
    """Make OpenCASCADE's parts share the faces in which they touch, and move the groups along.

    Returns:
        The parts that are overlaps of others.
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
    return [piece for piece, number in owners.items() if number > 1]


def overlap_warnings(overlaps: list[Entity]) -> list[str]:
    """A warning for each overlap."""
    return [
        f"parts overlap near {place(gmsh.model.occ.getCenterOfMass(*part)[: part[0]])}, by about "
        f"{_thickness(part):.2g}. The overlap is one part, in the groups of each"
        for part in overlaps
    ]


def merging_tolerance(overlaps: list[Entity]) -> float:
    """The distance within which faces would have to be merged, to leave no slivers between them."""
    slivers = [t for t in map(_thickness, overlaps) if t < _TINY * diagonal()]
    return max([_COINCIDENT * diagonal(), *(2 * t for t in slivers)])


def _thickness(part: Entity) -> float:
    occ, faces = gmsh.model.occ, gmsh.model.getAdjacencies(*part)[1]
    return 2 * abs(occ.getMass(*part)) / sum(occ.getMass(part[0] - 1, face) for face in faces)


def outlines(labels: list[Label]) -> np.ndarray:
    """For labels of one entity each: its dimension, its number, its width and its centre."""
    occ = gmsh.model.occ
    return np.array(
        [
            [x.dim, x.number, abs(occ.getMass(x.dim, tag)) ** (1 / x.dim), *centre]
            for x in labels
            for tag in x.tags
            for centre in [occ.getCenterOfMass(x.dim, tag)]
        ]
    )


def renumber(labels: list[Label], before: np.ndarray) -> None:
    """Give the labels the numbers of the `outlines` that are most like theirs, or else new ones."""
    now = outlines(labels)
    misfits = np.linalg.norm(now[:, None, 2:] - before[:, 2:], axis=2) / now[:, 2:3]
    rows, columns = np.nonzero((now[:, :1] == before[:, 0]) & (misfits < _ALIKE))
    matches: dict[int, int] = {}
    for i in np.argsort(misfits[rows, columns], kind="stable"):
        if rows[i] not in matches and columns[i] not in matches.values():
            matches[rows[i]] = columns[i]
    fresh = count(int(before[:, 1].max()) + 1)
    for row, label in enumerate(labels):
        label.number = int(before[matches[row], 1]) if row in matches else next(fresh)


def _listed(field: int, dim: int) -> set[int]:
    """The entities of some dimension that a size field refers to."""
    try:
        return set(map(int, gmsh.model.mesh.field.getNumbers(field, _FIELD_LISTS[dim])))
    except Exception:  # The field has no such list, and Gmsh has no other way to tell.
        return set()


def gap_warnings(dim: int, labels: list[Label]) -> Iterator[str]:
    """Warnings about parts that share no face, but are apart by a thin and empty gap."""
    parts, reach = gmsh.model.occ.getEntities(dim), _TINY * diagonal()
    if len(parts) < 2:
        return
    keys = {tag: label.number for label in labels if label.dim == dim for tag in label.tags}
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
        others = [part for part in parts if part[1] not in (a, b)]
        if near and min(near)[0] > _TOUCHING:
            narrow = (gap for gap in sorted(near) if gap[0] < reach)
            unfilled = (gap for gap in narrow if not _is_filled(gap[1], others))
            gaps += [(gap, ends[:3], a, b) for gap, ends in islice(unfilled, 1)]
    for gap, point, a, b in sorted(gaps)[:_MOST_WARNINGS]:
        yield (
            f"the parts {keys[a]} and {keys[b]} are apart by {gap:.3g} near {place(point[:dim])}, "
            "so nothing passes between them there. If they are meant to touch, close the gap"
        )
    if len(gaps) > _MOST_WARNINGS:
        yield f"{len(gaps) - _MOST_WARNINGS} more pairs of parts are apart by less than {reach:.3g}"


def _distance(a: Entity, b: Entity) -> tuple[float, list[float]]:
    """The width of the gap between two entities, and the coordinates of its two ends."""
    distance, *ends = gmsh.model.occ.getDistance(*a, *b)
    return distance if distance >= 0 else np.inf, ends


def _is_filled(ends: list[float], parts: list[Entity]) -> bool:
    middle = np.reshape(ends, (2, 3)).mean(axis=0)
    return any(gmsh.model.isInside(*part, middle) for part in parts)
