"""The program that `cad.py` runs: it joins, numbers and meshes a model with Gmsh.

It reads job.json in the folder that it is given, and writes mesh.msh and report.json there. It
imports nothing from the package, which would start MPI.
"""

import json
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np

type Entity = tuple[int, int]

_DEFAULT_ORDERS = {2: 4, 3: 3}
# The cells along a full turn of a surface, on each attempt at a valid mesh.
_PER_TURN = (6, 10, 15, 22, 33, 50)
# The fewest cells along an edge that is a full circle.
_PER_CIRCLE = 10
# No attempt follows one with more cells than this.
_MOST_CELLS = 50_000
# The default size is the diagonal of the bounding box over this.
_PER_DIAGONAL = 5
# A cell's least Jacobian determinant over its greatest: what is good, and what will do.
_GOOD, _VALID = 0.1, 0.01


@dataclass
class Group:
    """Entities of one dimension, with a name, a number or both."""

    dim: int
    tags: set[int]
    name: str
    number: int | None = None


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


def run(folder: Path, source: str, size: float | None, order: int | None, legend: list) -> dict:
    """Write the mesh. Return the names of its groups, and warnings."""
    is_script = source.lower().endswith(".geo")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    models = _models(folder / "painted.step", legend) if legend else []
    dim = _load(source, is_script)
    groups = _physical_groups(dim) if is_script else _assembly_groups(dim)
    warnings = list(_add_names(groups, models)) if legend else []
    stated = int(gmsh.option.getNumber("Mesh.ElementOrder"))
    order = order or (stated if stated > 1 else _DEFAULT_ORDERS[dim])
    if size is None and len(gmsh.model.mesh.getElementTypes(dim)):
        gmsh.model.mesh.setOrder(order)
    else:
        gmsh.model.mesh.clear()
        warnings += _join(dim, groups)
        _set_sizes(size)
        _mesh(dim, order)
    names, loose = _number(dim, [group for group in groups if group.tags])
    if loose and any(group.dim == dim and group.number for group in groups):
        warnings.append(
            f"the parts that got the numbers {loose} are in no physical group. Gmsh would not "
            "save them, but they are kept: delete them in the script if they are unwanted"
        )
    _set(MshFileVersion=4.1, Binary=1, SaveAll=0, SaveParametric=0, Format=10)
    gmsh.write(str(folder / "mesh.msh"))
    return {"names": names, "warnings": warnings}


def _set(**options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _load(source: str, is_script: bool) -> int:
    """Open the model, and return its dimension."""
    gmsh.clear()
    if is_script:
        gmsh.open(source)
    else:
        gmsh.model.occ.importShapes(source, highestDimOnly=False)
        gmsh.model.occ.synchronize()
    if (dim := gmsh.model.getDimension()) < 2:
        raise ValueError("it holds no solids or surfaces: it may be cut off")
    return dim


def _physical_groups(dim: int) -> list[Group]:
    model = gmsh.model
    return [
        Group(
            d,
            set(map(int, model.getEntitiesForPhysicalGroup(d, n))),
            model.getPhysicalName(d, n),
            n,
        )
        for d, n in model.getPhysicalGroups()
        if d >= dim - 1
    ]


def _assembly_groups(dim: int) -> list[Group]:
    """The groups of instances and parts, from labels such as "Shapes/assembly/instance/part"."""
    return [
        Group(dim, {tag}, name.strip())
        for _, tag in gmsh.model.getEntities(dim)
        for name in gmsh.model.getEntityName(dim, tag).split("/")[-2:]
    ]


def _bodies() -> Iterator[Body]:
    model = gmsh.model
    for entity in model.getEntities(3) + [e for e in model.getEntities(2) if not _bounds_a_part(e)]:
        faces = (
            sorted(map(int, model.getAdjacencies(*entity)[1])) if entity[0] == 3 else [entity[1]]
        )
        areas = np.array([model.occ.getMass(2, face) for face in faces])
        part = model.getEntityName(*entity).rpartition("/")[2]
        yield Body(entity, part, faces, areas, np.array(model.occ.getCenterOfMass(*entity)))


def _models(painted: Path, legend: list) -> list[Body]:
    """The bodies of the copy that `step.py` painted, with the names that its colours stand for."""
    _load(str(painted), is_script=False)
    meanings = {tuple(colour): (name, set(solids)) for colour, name, solids in legend}
    bodies = list(_bodies())
    for body in bodies:
        colours = [tuple(gmsh.model.getColor(2, face)[:3]) for face in body.faces]
        if all(colour in meanings for colour in colours):
            names, solids = zip(*(meanings[colour] for colour in colours), strict=True)
            own = set.intersection(*filter(None, solids)) if any(solids) else {""}
            body.names = (*own, *names) if len(own) == 1 else ()
    return bodies


def _add_names(groups: list[Group], models: list[Body]) -> Iterator[str]:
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


def _join(dim: int, groups: list[Group]) -> Iterator[str]:
    """Make OpenCASCADE's parts share the faces in which they touch, and move the groups along."""
    occ = gmsh.model.occ
    parts, faces = occ.getEntities(dim), occ.getEntities(dim - 1)
    if not parts or (len(parts) == 1 and all(map(_bounds_a_part, faces))):
        return
    # Removing the old shapes in the same call would lose the map of those that did not change.
    images = occ.fragment(parts, faces, removeObject=False, removeTool=False)[1]
    pieces = dict(zip(parts + faces, images, strict=True))
    kept = {piece for image in images for piece in image}
    occ.remove([entity for entity in parts + faces if entity not in kept], recursive=False)
    occ.synchronize()
    for group in groups:
        old = [(group.dim, tag) for tag in group.tags]
        group.tags = {tag for entity in old for _, tag in pieces.get(entity, [entity])}
    owners = Counter(piece for part in parts for piece in pieces[part])
    for piece in (piece for piece, count in owners.items() if count > 1):
        place = ", ".join(f"{x:.4g}" for x in occ.getCenterOfMass(*piece)[:dim])
        yield f"parts overlap near ({place}). The overlap is one part, in the groups of each"


def _bounds_a_part(entity: Entity) -> bool:
    return len(gmsh.model.getAdjacencies(*entity)[0]) > 0


def _set_sizes(size: float | None) -> None:
    """Choose coarse sizes, where neither the user nor the script gave any."""
    box = np.array(gmsh.model.getBoundingBox(-1, -1))
    coarse = float(np.linalg.norm(box[3:] - box[:3])) / _PER_DIAGONAL
    least, most = (gmsh.option.getNumber(f"Mesh.MeshSize{end}") for end in ("Min", "Max"))
    most = size or (most if most < 1e22 else max(coarse, least))
    at_points = gmsh.model.mesh.getSizes(gmsh.model.getEntities(0))
    if not least and not len(gmsh.model.mesh.field.list()):
        # Without a least size, the curvature at the tip of a cone asks for endless cells.
        least = min([most / 200, *at_points[at_points > 0]])
    _set(MeshSizeMax=most, MeshSizeMin=min(least, most), MeshSizeFromPoints=int(at_points.any()))


def _mesh(dim: int, order: int) -> None:
    """Mesh ever more finely along the curves, until no cell folds over."""
    turn, circle = (
        gmsh.option.getNumber(f"Mesh.{name}")
        for name in ("MeshSizeFromCurvature", "MinimumCirclePoints")
    )
    _set(MinimumCirclePoints=max(circle, _PER_CIRCLE + 1), ElementOrder=1, SecondOrderIncomplete=0)
    # An error that is raised while meshing leaves Gmsh locked.
    gmsh.option.setNumber("General.AbortOnError", 1)
    for attempt, per_turn in enumerate(_PER_TURN):
        gmsh.model.mesh.clear()
        _set(MeshSizeFromCurvature=max(turn, per_turn))
        fault = _generate(dim) or _curve(dim, order, _GOOD if attempt < 2 else _VALID)
        if not fault:
            return
        if sum(map(len, gmsh.model.mesh.getElements()[1])) > _MOST_CELLS:
            break
    raise ValueError(f"Gmsh found no valid mesh: {fault}")


def _generate(dim: int) -> str | None:
    """Make straight cells, or say why not."""
    gmsh.logger.start()
    gmsh.model.mesh.generate(dim)
    faults = [line for line in gmsh.logger.get() if line.startswith("Error")]
    gmsh.logger.stop()
    for entity in gmsh.model.getEntities(dim):
        if not len(gmsh.model.mesh.getElementTypes(*entity)):
            faults.append(f"the part {entity[1]} got no cells")
    return faults[0] if faults else None


def _curve(dim: int, order: int, least: float) -> str | None:
    """Raise the cells to this order and this quality, or say why not."""
    if order == 1:
        return None
    gmsh.model.mesh.setOrder(order)
    quality, place = _worst_cell(dim)
    if quality <= least and dim == 3:
        # This removes the flat tetrahedra along a surface, which are the first to fold.
        gmsh.model.mesh.setOrder(1)
        gmsh.model.mesh.optimize("Netgen")
        gmsh.model.mesh.setOrder(order)
        quality, place = _worst_cell(dim)
    if quality > least:
        return None
    return f"a curved cell folds over near ({place}). Give a smaller size, or order=1"


def _worst_cell(dim: int) -> tuple[float, str]:
    """The least ratio of a cell's extreme Jacobian determinants, and where that cell is."""
    cells = np.concatenate(gmsh.model.mesh.getElements(dim)[1])
    low, high = (
        gmsh.model.mesh.getElementQualities(cells, f"{end}DetJac") for end in ("min", "max")
    )
    # In 2D, a surface may face either way.
    ratios = np.where(low + high > 0, low, -high) / np.maximum(np.abs(low), np.abs(high))
    node = gmsh.model.mesh.getElement(cells[ratios.argmin()])[1][0]
    return ratios.min(), ", ".join(f"{x:.4g}" for x in gmsh.model.mesh.getNode(node)[0][:dim])


def _number(dim: int, groups: list[Group]) -> tuple[list[tuple[int, int, list[str]]], list[int]]:
    """Replace the physical groups, so that every part and every face of one has a number.

    Returns:
        The names of each dimension and number, and the numbers that were given to parts.
    """
    gmsh.model.removePhysicalGroups()
    parts = gmsh.model.getEntities(dim)
    embedded = {entity for part in parts for entity in gmsh.model.mesh.getEmbedded(*part)}
    faces = [e for e in gmsh.model.getEntities(dim - 1) if _bounds_a_part(e) or e in embedded]
    names, given = [], []
    for d, entities in ((dim - 1, faces), (dim, parts)):
        own = [group for group in groups if group.dim == d]
        numbered = {group.number: group for group in own if group.number}
        for number, group in numbered.items():
            gmsh.model.addPhysicalGroup(d, sorted(group.tags), number)
            names.append((d, number, [group.name] if group.name else []))
        taken = set().union(*(group.tags for group in numbered.values()))
        rest = [tag for _, tag in entities if tag not in taken]
        given = [max(numbered, default=0) + i for i in range(1, len(rest) + 1)]
        for number, tag in zip(given, rest, strict=True):
            gmsh.model.addPhysicalGroup(d, [tag], number)
            names.append((d, number, sorted({group.name for group in own if tag in group.tags})))
    return names, given


def main(folder: Path) -> None:
    """Do the job in this folder."""
    try:
        report = run(folder, **json.loads((folder / "job.json").read_text()))
    except ValueError as error:
        report = {"error": str(error)}
    except Exception as error:  # Gmsh raises nothing more specific.
        report = {"error": f"Gmsh says: {error}"}
    (folder / "report.json").write_text(json.dumps(report))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
