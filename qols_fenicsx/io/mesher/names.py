"""The names of a STEP file's parts, bodies and faces, on the entities of the open model.

Gmsh hands out labels by bounding boxes, which two bodies may share. It does tell the colours of
faces outside an assembly. So the bodies are read once more, unplaced, and with each face painted in
the number of its record. A body is then known by the areas and the places of all its faces.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import compress, product
from pathlib import Path

import gmsh
import numpy as np

from qols_fenicsx.io.formats.step import StepFile, is_name
from qols_fenicsx.io.formats.step_assembly import Occurrence
from qols_fenicsx.io.mesher.groups import Entity, Group, bounds_a_part, import_shapes

# OpenCASCADE's integrals over two copies of a face agree to this share of the body's size.
_SAME = 1e-5

# A name, and what has it: the part, the body, or a face by its place in the body.
type Name = tuple[str, int]
_PART, _BODY = -2, -1


@dataclass
class MeasuredBody:
    """A solid, or a face of none, with the tags, the areas and the centroids of its faces."""

    entity: Entity
    faces: list[int]
    areas: np.ndarray
    centres: np.ndarray

    def is_at(self, other: "MeasuredBody", motions: np.ndarray) -> np.ndarray:
        """Whether each motion takes another body to this one. An unknown motion may."""
        area = np.abs(self.areas).sum()
        if (
            len(self.faces) != len(other.faces)
            or np.abs(self.areas - other.areas).max() > _SAME * area
        ):
            return np.zeros(len(motions), dtype=bool)
        moved = other.centres @ motions[:, :3, :3].mT + motions[:, None, :3, 3]
        return ~(np.abs(moved - self.centres) > _SAME * np.sqrt(area)).any(axis=(1, 2))


def named_groups(
    file: StepFile, placed: list[Occurrence], path: Path
) -> tuple[list[Group], list[str]]:
    """The groups of the file, which is open, but for those in any doubt. Also the warnings."""
    faces, dim = file.of_kind("ADVANCED_FACE", "FACE_SURFACE", "FACE"), gmsh.model.getDimension()
    own = {n: "".join(file.strings(n)[:1]) for n in [*faces, *(x.body for x in placed)]}
    own = {number: name for number, name in own.items() if is_name(name)}
    given = [x.names | {own.get(x.body, "")} - {""} for x in placed]
    wanted, solids = set(own.values()).union(*given), gmsh.model.getEntities(3)
    if not wanted or (len(placed) == len(solids) > 0 and all(x == wanted for x in given)):
        if not own.keys() & faces:
            return [Group(3, {tag for _, tag in solids}, name) for name in wanted], []

    bodies = list(_bodies())
    options: list[list[set[Name]]] = [[] for _ in bodies]
    parts = {body: file.reached([body]) for body in {x.body for x in placed}}
    import_unplaced(file, placed, path.parent, faces)
    for model in _bodies():
        colours = [gmsh.model.getColor(2, face) for face in model.faces]
        records = [faces[r << 16 | g << 8 | b] if opacity else 0 for r, g, b, opacity in colours]
        known = set(records) - {0}
        places = [x for x in placed if known and known <= parts[x.body]]
        motions = np.reshape([x.motion for x in places], (-1, 4, 4))
        on_faces = {(own[n], i) for i, n in enumerate(records) if n in own}
        for body, found in zip(bodies, options, strict=True):
            for x in compress(places, body.is_at(model, motions)):
                found.append({*on_faces, (own.get(x.body, ""), _BODY), *product(x.names, [_PART])})
    import_shapes(path)

    groups, doubtful = [], {""}
    for body, found in zip(bodies, options, strict=True):
        for name, slot in set().union(*found):
            if any((name, slot) not in option for option in found):
                doubtful.add(name)
            elif slot != _PART or body.entity[0] == dim:
                d, tag = body.entity if slot < 0 else (2, body.faces[slot])
                groups.append(Group(d, {tag}, name))
    groups = [group for group in groups if group.name not in doubtful]
    if lost := sorted(wanted - {group.name for group in groups}):
        return groups, [f"the names {lost} could not be placed for certain, so they are no keys"]
    if count := sum(not x and b.entity[0] == dim for b, x in zip(bodies, options, strict=True)):
        return groups, [f"{count} of its bodies were not recognised, so its groups may lack them"]
    return groups, []


def import_unplaced(
    file: StepFile, placed: list[Occurrence], folder: Path, painted: list[int]
) -> None:
    """Open each body where its part has it. A painted face's colour is its place in the list."""
    file = copy(file)
    file.records = dict(file.records)
    application = file.add("APPLICATION_CONTEXT('')")
    trade = file.add(f"PRODUCT_CONTEXT('',#{application},'')")
    definition = file.add(f"PRODUCT_DEFINITION_CONTEXT('',#{application},'')")
    roots, styles = [], []
    for body, context in {x.body: file.refs(x.representation)[-1] for x in placed}.items():
        # Gmsh passes over the colours of a sheet that stands alone.
        point = file.add("CARTESIAN_POINT('',(0.,0.,0.))", "GEOMETRIC_SET('',({}))")
        shape = file.add(f"SHAPE_REPRESENTATION('',(#{body},#{point}),#{context})")
        records = (
            f"PRODUCT('','','',(#{trade}))",
            "PRODUCT_DEFINITION_FORMATION('','',{})",
            f"PRODUCT_DEFINITION('','',{{}},#{definition})",
            "PRODUCT_DEFINITION_SHAPE('','',{})",
            f"SHAPE_DEFINITION_REPRESENTATION({{}},#{shape})",
        )
        roots.append(file.add(*records))
    for index, face in enumerate(painted):
        style = (
            f"COLOUR_RGB('',{','.join(f'{byte / 255:.9f}' for byte in index.to_bytes(3))})",
            "FILL_AREA_STYLE_COLOUR('',{})",
            "FILL_AREA_STYLE('',({}))",
            "SURFACE_STYLE_FILL_AREA({})",
            "SURFACE_SIDE_STYLE('',({}))",
            "SURFACE_STYLE_USAGE(.BOTH.,{})",
            "PRESENTATION_STYLE_ASSIGNMENT(({}))",
            f"STYLED_ITEM('',({{}}),#{face})",
        )
        styles.append(f"#{file.add(*style)}")
    if styles:
        kind = "MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION"
        roots.append(file.add(f"{kind}('',({','.join(styles)}),#{context})"))
    (path := folder / "unplaced.step").write_text(file.text(sorted(file.reached(roots))), "utf-8")
    import_shapes(path)


def _bodies() -> Iterator[MeasuredBody]:
    model = gmsh.model
    for dim, tag in model.getEntities(3) + [
        e for e in model.getEntities(2) if not bounds_a_part(e)
    ]:
        faces = sorted(map(int, model.getAdjacencies(3, tag)[1])) if dim == 3 else [tag]
        areas = np.array([model.occ.getMass(2, face) for face in faces])
        centres = np.array([model.occ.getCenterOfMass(2, face) for face in faces])
        yield MeasuredBody((dim, tag), faces, areas, centres)
