"""The bodies of a STEP file, with the names and the places that its assembly gives them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qols_fenicsx.io.formats.step import StepFile, is_name

_BODIES = ("MANIFOLD_SOLID_BREP", "BREP_WITH_VOIDS", "FACETED_BREP", "SHELL_BASED_SURFACE_MODEL")


class Occurrence(NamedTuple):
    """A body in one of its places.

    Attributes:
        body: Its record.
        representation: The record that lists it, and has its unit.
        names: The names of its part and of that part's instance.
        motion: The 4 by 4 matrix that puts it there, in millimetres, or NaN if that is not known.
    """

    body: int
    representation: int
    names: frozenset[str]
    motion: np.ndarray


def occurrences(file: StepFile) -> list[Occurrence]:
    """Every body in every place."""
    refs, bodies, mapped = file.refs, set(file.of_kind(*_BODIES)), set(file.of_kind("MAPPED_ITEM"))
    shapes, links, usages_in = defaultdict(list), defaultdict(list), defaultdict(list)
    for shape, representation in map(refs, file.of_kind("SHAPE_DEFINITION_REPRESENTATION")):
        shapes[refs(shape)[0]].append(representation)
    placements = {
        refs(shape)[0]: relation
        for relation, shape in map(refs, file.of_kind("CONTEXT_DEPENDENT_SHAPE_REPRESENTATION"))
    }
    for relation in set(file.of_kind("SHAPE_REPRESENTATION_RELATIONSHIP")) - {*placements.values()}:
        first, second = refs(relation)[:2]
        links[first].append(second)
        links[second].append(first)
    parts = {usage: refs(usage)[1] for usage in file.of_kind("NEXT_ASSEMBLY_USAGE_OCCURRENCE")}
    for usage in parts.keys() & placements:
        usages_in[refs(usage)[0]].append(usage)
    usage_of = {item: u for u in parts for own in shapes[u] for item in refs(own) if item in mapped}
    products = file.of_kind("PRODUCT_DEFINITION", "PRODUCT_DEFINITION_WITH_ASSOCIATED_DOCUMENTS")
    owners = {representation: part for part in products for representation in shapes[part]}

    def linked(representations: list[int]) -> list[int]:
        found = list(representations)
        for representation in found:
            found += set(links[representation]) - set(found)
        return found

    def visit(
        part: int | None, own: list[int], names: frozenset[str], motion: np.ndarray
    ) -> Iterator[Occurrence]:
        for representation in linked(own):
            for item in dict.fromkeys(refs(representation)):
                if item in bodies:
                    yield Occurrence(item, representation, names, motion)
                elif item in mapped:
                    source, target = refs(item)
                    origin, inner = refs(source)
                    move = _move(file, (origin, inner), (target, representation))
                    child = owners.get(inner)
                    given = _names(file, child, usage_of.get(item)) if child else names
                    yield from visit(child, [inner], given, motion @ move)
        for usage in usages_in[part] if part else ():
            child = parts[usage]
            move = _placement(file, placements[usage], linked(shapes[child]))
            yield from visit(child, shapes[child], _names(file, child, usage), motion @ move)

    roots = sorted(set(products) - set(parts.values()))
    return [x for p in roots for x in visit(p, shapes[p], _names(file, p, None), np.eye(4))]


def _names(file: StepFile, part: int, usage: int | None) -> frozenset[str]:
    """Of several labels, the last counts. Only a part's may be a number, and not a counter."""
    product = file.refs(file.refs(part)[0])[0]
    own = next(filter(None, reversed(file.strings(product)[:2])), "")
    instance = next(filter(None, reversed(file.strings(usage)[:3])), "") if usage else ""
    return frozenset(filter(is_name, (own, instance))) | ({own} if own.isdigit() else set())


def _placement(file: StepFile, relation: int, own: list[int]) -> np.ndarray:
    """The motion of a part with its own representations. Programs write pairs in either order."""
    first, second, *transformation = file.refs(relation)
    if not transformation:
        return np.eye(4)
    origin, target = file.refs(transformation[0])[:2]
    here, there = file.refs(first), file.refs(second)
    if origin in there and target in here and not (origin in here and target in there):
        origin, target = target, origin
    ends = (origin, first), (target, second)
    return _move(file, *(ends[::-1] if second in own and first not in own else ends))


def _move(file: StepFile, *ends: tuple[int, int]) -> np.ndarray:
    """The motion from one frame to another, each given with its representation."""
    frames = np.array([np.eye(4), np.eye(4)])
    for frame, (placement, representation) in zip(frames, ends, strict=True):
        if not file.records[placement].startswith("AXIS2_PLACEMENT_3D("):
            return np.full((4, 4), np.nan)
        given = file.records[placement].rstrip(")").split(",")[1:]
        origin, z, x = (
            default if text == "$" else file.vector(int(text[1:]))
            for text, default in zip(given, np.eye(3)[[0, 2, 0]], strict=True)
        )
        with np.errstate(invalid="ignore"):
            axes = np.column_stack([np.cross(np.cross(z, x), z), np.cross(z, x), z])
            frame[:3, :3] = axes / np.linalg.norm(axes, axis=0)
        frame[:3, 3] = origin * file.unit(representation)[1]
    return frames[1] @ np.linalg.inv(frames[0])
