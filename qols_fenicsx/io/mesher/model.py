"""Opening a script or a shape in Gmsh, with its parts joined and numbered."""

from dataclasses import dataclass
from pathlib import Path

import gmsh

from qols_fenicsx.io.formats.records import PERIODIC
from qols_fenicsx.io.mesher import assembly, names
from qols_fenicsx.io.mesher.groups import (
    Entity,
    Label,
    labelled,
    physical_groups,
    script_warnings,
)
from qols_fenicsx.io.mesher.messages import PAINTED, Job, Joined, MeshingError


@dataclass
class Model:
    """What is known of the open model.

    Attributes:
        dim: Its dimension.
        labels: The numbers and names of its faces and parts.
        warnings: What the user must be told.
        source: What to open for another mesh of it.
        is_meshed: Whether it is a script that made the mesh itself.
    """

    dim: int
    labels: list[Label]
    warnings: list[str]
    source: Path | Joined
    is_meshed: bool = False

    @classmethod
    def open(cls, job: Job, folder: Path) -> "Model":
        """Open the source of a job."""
        if isinstance(job.source, Joined):
            return _restored(job.source, folder)
        if job.source.suffix.lower() == ".geo":
            return _script(job.source, keeps_mesh=job.size is None)
        return _shape(job.source, job, folder)


def _script(path: Path, keeps_mesh: bool) -> Model:
    gmsh.open(str(path))
    dim = _dimension()
    groups = physical_groups(dim, path.read_text(errors="replace"))
    is_meshed, warnings = keeps_mesh and len(gmsh.model.mesh.getElementTypes(dim)) > 0, []
    if not is_meshed:
        gmsh.model.mesh.clear()
        _check_faces_have_shapes()
        warnings = assembly.overlap_warnings(assembly.join(dim, groups))
    labels = labelled(dim, groups)
    warnings += [*script_warnings(dim, groups, labels), *assembly.gap_warnings(dim, labels)]
    faces = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    if faces != list(gmsh.model.mesh.getPeriodic(dim - 1, faces)):
        warnings.append(PERIODIC)
    return Model(dim, labels, warnings, path, is_meshed)


def _check_faces_have_shapes() -> None:
    try:
        for face in gmsh.model.getEntities(2):
            gmsh.model.getBoundingBox(*face)
    except Exception:  # Gmsh has no other way to tell that a face was nothing but its triangles.
        raise ValueError(
            "it merges triangles that cannot be meshed again. End the script with `Mesh 3;`, "
            "and give no size"
        ) from None


def _shape(path: Path, job: Job, folder: Path) -> Model:
    bodies = []
    if job.legend:
        _import(folder / PAINTED)
        bodies = names.painted_bodies(job.legend)

    def joined_within(tolerance: float) -> tuple[int, list[Label], list[Entity], list[str]]:
        dim = _import(path)
        groups = names.assembly_groups(dim)
        warnings = list(names.add_names(groups, bodies)) if job.legend else []
        gmsh.option.setNumber("Geometry.ToleranceBoolean", tolerance)
        overlaps = assembly.join(dim, groups)
        return dim, labelled(dim, groups), overlaps, warnings

    dim, labels, overlaps, warnings = joined_within(0)
    if job.merges:
        if len(gmsh.model.getEntities(dim)) < 2:
            raise MeshingError("it has no parts to merge")
        tolerance, before = assembly.merging_tolerance(overlaps), assembly.outlines(labels)
        dim, labels, overlaps, warnings = joined_within(tolerance)
        assembly.renumber(labels, before)
        warnings.append(
            f"its parts could not be meshed as they are, so faces within {tolerance:.2g} of each "
            "other were merged. The slivers between them are gone, and so are their numbers"
        )
    warnings += assembly.overlap_warnings(overlaps)
    warnings += assembly.gap_warnings(dim, labels)
    for label in labels:
        gmsh.model.addPhysicalGroup(label.dim, label.tags, name=str(label.number))
    gmsh.write(str(copy := folder / "joined.xao"))
    joined = Joined(copy.read_bytes(), {(x.dim, x.number): x.names for x in labels})
    # The first mesh is made of the same copy as all later ones.
    model = _restored(joined, folder)
    model.warnings = warnings
    return model


def _restored(joined: Joined, folder: Path) -> Model:
    (copy := folder / "joined.xao").write_bytes(joined.shape)
    gmsh.clear()
    gmsh.open(str(copy))
    labels = []
    for dim, group in gmsh.model.getPhysicalGroups():
        number = int(gmsh.model.getPhysicalName(dim, group))
        tags = list(map(int, gmsh.model.getEntitiesForPhysicalGroup(dim, group)))
        labels.append(Label(dim, number, tags, joined.names[dim, number]))
    return Model(_dimension(), labels, [], joined)


def _import(path: Path) -> int:
    gmsh.clear()
    gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
    gmsh.model.occ.synchronize()
    return _dimension()


def _dimension() -> int:
    if (dim := gmsh.model.getDimension()) < 2:
        raise ValueError("it holds no solids or surfaces: it may be cut off")
    return dim
