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


def run(folder: Path, source: str, size: float | None, order: int | None, legend: list) -> dict:
    """Write the mesh. Return the names of its groups, and warnings."""
    is_script = source.lower().endswith(".geo")
    dim = _load(source, is_script)
    groups = _physical_groups(dim) if is_script else _labels(dim, legend)
    warnings = [
        f"Gmsh did not find the shapes named {group.name!r}" for group in groups if not group.tags
    ]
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
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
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


def _labels(dim: int, legend: list) -> list[Group]:
    """The groups of shapes that have a colour of the legend, or are one part of an assembly."""
    entities = gmsh.model.getEntities(dim) + gmsh.model.getEntities(dim - 1)
    colours = {entity: list(gmsh.model.getColor(*entity)[:3]) for entity in entities}
    groups = [
        Group(d, {tag for (e, tag), seen in colours.items() if (e, seen) == (d, colour)}, name)
        for d, name, colour in legend
    ]
    for d, tag in entities:
        # A label is the path through the assembly: "Shapes/assembly/instance/part".
        path = gmsh.model.getEntityName(d, tag).split("/")
        groups += [Group(d, {tag}, name.strip()) for name in path[1:] if d == dim]
    return groups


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
