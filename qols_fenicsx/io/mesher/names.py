"""The names of a STEP file's parts, solids and faces, on the entities of the open model."""

from collections.abc import Iterator
from dataclasses import dataclass

import gmsh
import numpy as np

from qols_fenicsx.io.formats.step import Legend
from qols_fenicsx.io.mesher.groups import Entity, Group, bounds_a_part


@dataclass
class Body:
    """A solid, or a face of none, as it can be recognised wherever an assembly puts it.

    Attributes:
        entity: The body.
        part: The name of the part that it is in.
        faces: The tags of its faces.
        areas: Their areas.
        centre: Its centre of mass.
        names: Its own name and then those of its faces, if they are known.
    """

    entity: Entity
    part: str
    faces: list[int]
    areas: np.ndarray
    centre: np.ndarray
    names: tuple[str, ...] = ()

    def is_like(self, other: "Body") -> bool:
        """Whether the two could be copies of one body."""
        is_akin = (self.part, len(self.faces)) == (other.part, len(other.faces))
        return is_akin and np.allclose(self.areas, other.areas, rtol=1e-5, atol=0)


def assembly_groups(dim: int) -> list[Group]:
    """The groups of instances and parts, from labels such as "Shapes/assembly/instance/part"."""
    return [
        Group(dim, {tag}, name.strip())
        for _, tag in gmsh.model.getEntities(dim)
        for name in gmsh.model.getEntityName(dim, tag).split("/")[-2:]
    ]


def _bodies() -> Iterator[Body]:
    model = gmsh.model
    for entity in model.getEntities(3) + [e for e in model.getEntities(2) if not bounds_a_part(e)]:
        faces = (
            sorted(map(int, model.getAdjacencies(*entity)[1])) if entity[0] == 3 else [entity[1]]
        )
        areas = np.array([model.occ.getMass(2, face) for face in faces])
        part = model.getEntityName(*entity).rpartition("/")[2]
        yield Body(entity, part, faces, areas, np.array(model.occ.getCenterOfMass(*entity)))


def painted_bodies(legend: Legend) -> list[Body]:
    """The bodies of the open copy that `step.py` painted, with the names of their colours."""
    meanings = {tuple(colour): (name, set(solids)) for colour, name, solids in legend}
    bodies = list(_bodies())
    for body in bodies:
        colours = [tuple(gmsh.model.getColor(2, face)[:3]) for face in body.faces]
        if all(colour in meanings for colour in colours):
            names, solids = zip(*(meanings[colour] for colour in colours), strict=True)
            own = set.intersection(*filter(None, solids)) if any(solids) else {""}
            body.names = (*own, *names) if len(own) == 1 else ()
    return bodies


def add_names(groups: list[Group], models: list[Body]) -> Iterator[str]:
    """Give each body the names of its model. Among several models, its place may decide."""
    lost = 0
    for body in _bodies():
        options = [model for model in models if model.is_like(body)]
        if len({model.names for model in options}) > 1:
            slack = 1e-6 * np.sqrt(body.areas.sum())
            options = [m for m in options if np.linalg.norm(m.centre - body.centre) <= slack]
        if len({model.names for model in options}) != 1 or not options[0].names:
            lost += 1
            continue
        entities = [body.entity, *((2, face) for face in body.faces)]
        pairs = zip(entities, options[0].names, strict=True)
        groups += [Group(dim, {tag}, name) for (dim, tag), name in pairs if name]
    if lost:
        yield f"the names on {lost} of its bodies could not be told, so groups may lack them"
