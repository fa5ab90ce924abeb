"""The groups of the open model, and the numbers by which users know its faces and solids."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import gmsh

type Entity = tuple[int, int]

_TYPED_NUMBER = re.compile(r'Physical\s+(\w+)\s*\(\s*(?:"[^"]*"\s*,\s*)?(\d+)\s*\)')
_DIMENSIONS = {"Line": 1, "Curve": 1, "Surface": 2, "Volume": 3}


@dataclass
class Group:
    """Entities of one dimension, with a name, a number or both."""

    dim: int
    tags: set[int]
    name: str
    number: int | None = None


@dataclass
class Label:
    """A number of the mesh's facets or cells, with the entities that have it and its names."""

    dim: int
    number: int
    tags: list[int]
    names: list[str | int]


def import_shapes(path: Path) -> None:
    """Make a STEP or BREP file the open model."""
    gmsh.clear()
    gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
    gmsh.model.occ.synchronize()


def bounds_a_part(entity: Entity) -> bool:
    """Whether an entity is on the boundary of one of a higher dimension."""
    return len(gmsh.model.getAdjacencies(*entity)[0]) > 0


def faces_of_parts(dim: int) -> list[int]:
    """The faces, or in 2D the curves, that bound the parts or lie inside them."""
    model = gmsh.model
    embedded = {e for part in model.getEntities(dim) for e in model.mesh.getEmbedded(*part)}
    return [e[1] for e in model.getEntities(dim - 1) if bounds_a_part(e) or e in embedded]


def physical_groups(dim: int, script: str) -> list[Group]:
    """A script's groups of parts and faces. Gmsh does not list the empty ones, but these do."""
    model = gmsh.model
    filled = set(model.getPhysicalGroups())
    typed = {
        (_DIMENSIONS.get(kind, 0), int(number)) for kind, number in _TYPED_NUMBER.findall(script)
    }
    # A group without a typed number has the next one after some other group's.
    named: set[Entity] = set()
    pending = [0, *(number for _, number in filled | typed)]
    while pending:
        number = pending.pop() + 1
        if found := {(d, number) for d in range(4) if model.getPhysicalName(d, number)} - named:
            named |= found
            pending.append(number)
    return [
        Group(
            d,
            set(map(int, model.getEntitiesForPhysicalGroup(d, n))) if (d, n) in filled else set(),
            model.getPhysicalName(d, n),
            n if (d, n) in filled | typed else None,
        )
        for d, n in sorted(filled | typed | named)
        if dim - 1 <= d <= dim
    ]


def labelled(dim: int, groups: list[Group]) -> list[Label]:
    """A number for every part and every face of one. Users' programs rely on these numbers."""
    labels = []
    parts = [tag for _, tag in gmsh.model.getEntities(dim)]
    for d, tags in ((dim - 1, faces_of_parts(dim)), (dim, parts)):
        own = [group for group in groups if group.dim == d and group.tags]
        numbered = {group.number: group for group in own if group.number}
        for number, group in numbered.items():
            labels.append(Label(d, number, sorted(group.tags), [group.name] if group.name else []))
        taken = set().union(*(group.tags for group in numbered.values()))
        rest = [tag for tag in tags if tag not in taken]
        # The number that a script gave to an empty group must not select something else.
        void = {g.number for g in groups if g.dim == d and g.number and not g.tags}
        start = max(numbered, default=0) + 1
        spare = max([start + len(rest) - 1, *void])
        for number, tag in enumerate(rest, start):
            if number in void:
                number = spare = spare + 1
            # The members of a group 0 have numbers of their own, and 0 is a key like a name.
            keys = {key for g in own if tag in g.tags for key in (g.name, g.number)} - {"", None}
            labels.append(Label(d, number, [tag], sorted(keys, key=str)))  # type: ignore[arg-type]
    return labels


def script_warnings(dim: int, groups: list[Group], labels: list[Label]) -> Iterator[str]:
    """What is amiss with a script's physical groups."""
    faces = set(faces_of_parts(dim))
    if empty := [group.name or group.number for group in groups if not group.tags]:
        yield f"the physical groups {empty} are empty, and select nothing"
    if stray := [g.name or g.number for g in groups if g.dim < dim and g.tags - faces]:
        yield f"elements of the groups {stray} are no facets of cells, and were dropped"
    own = {group.number for group in groups if group.dim == dim and group.tags}
    if own and (
        loose := [x.number for x in labels if x.dim == dim and not own & {x.number, *x.names}]
    ):
        yield (
            f"the parts that got the numbers {loose} are in no physical group. Gmsh would not "
            "save them, but they are kept: delete them in the script if they are unwanted"
        )
