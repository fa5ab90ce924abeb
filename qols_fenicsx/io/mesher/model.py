"""Opening a script or a shape in Gmsh, with its parts joined and numbered."""

import re
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import gmsh

from qols_fenicsx.io.formats.records import PERIODIC
from qols_fenicsx.io.formats.step import StepFile
from qols_fenicsx.io.formats.step_assembly import occurrences
from qols_fenicsx.io.mesher import assembly, healing
from qols_fenicsx.io.mesher.groups import (
    Entity,
    Group,
    Label,
    import_shapes,
    labelled,
    physical_groups,
    script_warnings,
)
from qols_fenicsx.io.mesher.messages import Job, Joined, MeshingError
from qols_fenicsx.io.mesher.names import named_groups
from qols_fenicsx.io.mesher.sizes import diagonal

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_INCLUDE = re.compile(r'\b(?:Include|Merge)\s*"([^"]+\.geo)"')
# Commands whose effect ends with the entity that they name.
_TIED = re.compile(
    r"\b(Transfinite|Periodic|MeshAlgorithm|MeshSizeFromBoundary|Layers|"
    r"In\s+Surface|In\s+Volume)\b"
)


@dataclass
class OpenModel:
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
    def open(cls, job: Job, folder: Path) -> "OpenModel":
        """Open the source of a job."""
        if isinstance(job.source, Joined):
            return _restored(job.source, folder)
        if job.source.suffix.lower() == ".geo":
            return _script(job.source, keeps_mesh=job.size is None)
        return _shape(job.source, job, folder)


def _script(path: Path, keeps_mesh: bool) -> OpenModel:
    gmsh.open(str(path))
    dim, text = _dimension(), _with_includes(path, set())
    groups = physical_groups(dim, text)
    is_meshed, warnings = keeps_mesh and len(gmsh.model.mesh.getElementTypes(dim)) > 0, []
    if re.search(r"\bCompound\s+(Surface|Volume)", text):
        raise ValueError(
            "its Compound entities have no shape to curve the cells to. Remove that command, or "
            "read the mesh that Gmsh saves"
        )
    if not is_meshed:
        gmsh.model.mesh.clear()
        _check_faces_have_shapes()
        before = set(gmsh.model.getEntities(dim))
        warnings = assembly.overlap_warnings(assembly.join(dim, groups))
        if before != set(gmsh.model.getEntities(dim)) and (tied := set(_TIED.findall(text))):
            warnings.append(
                f"its parts were joined, and those that changed have lost what {sorted(tied)} "
                "said of them. Join them in the script, with `Coherence;` before those commands"
            )
    labels = labelled(dim, groups)
    warnings += [*script_warnings(dim, groups, labels), *assembly.gap_warnings(dim, labels)]
    faces = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    if faces != list(gmsh.model.mesh.getPeriodic(dim - 1, faces)):
        warnings.append(PERIODIC)
    return OpenModel(dim, labels, warnings, path, is_meshed)


def _with_includes(path: Path, seen: set[Path]) -> str:
    """The text of a script and of those that it includes by name, without comments."""
    if not path.is_file() or path.resolve() in seen:
        return ""
    seen.add(path.resolve())
    text = _COMMENT.sub("", path.read_text(errors="replace"))
    if text.rpartition("\n")[2].count(";") > 1:
        raise ValueError(f"Gmsh skips part of the last line of {path.name}: end it with a newline")
    return text + "".join(_with_includes(path.parent / x, seen) for x in _INCLUDE.findall(text))


def _check_faces_have_shapes() -> None:
    try:
        for face in gmsh.model.getEntities(2):
            gmsh.model.getBoundingBox(*face)
    except Exception:  # Gmsh has no other way to tell that a face was nothing but its triangles.
        raise ValueError(
            "it merges triangles that cannot be meshed again. End the script with `Mesh 3;`, "
            "and give no size"
        ) from None


def _shape(path: Path, job: Job, folder: Path) -> OpenModel:
    import_shapes(path)
    dim = _dimension()
    path, named, warnings = _step(path) if path.suffix == ".step" else (path, [], [])

    def joined_within(tolerance: float) -> tuple[list[Label], list[Entity]]:
        groups = deepcopy(named)
        gmsh.option.setNumber("Geometry.ToleranceBoolean", tolerance)
        overlaps = assembly.join(dim, groups)
        return labelled(dim, groups), overlaps

    labels, overlaps = joined_within(0)
    if job.merges:
        if len(gmsh.model.getEntities(dim)) < 2:
            raise MeshingError("it has no parts to merge")
        tolerance, before = assembly.merging_tolerance(overlaps), assembly.outlines(labels)
        import_shapes(path)
        labels, overlaps = joined_within(tolerance)
        assembly.renumber(labels, before)
        warnings.append(
            f"its parts could not be meshed as they are, so faces within {tolerance:.2g} of each "
            "other were merged. The slivers between them are gone, and so are their numbers"
        )
    if job.healing:
        tolerance, before = job.healing * diagonal(), assembly.outlines(labels)
        names, named = {(x.dim, x.number): x.names for x in labels}, []
        import_shapes(path)
        healing.heal(dim, tolerance)
        labels, overlaps = joined_within(0)
        assembly.renumber(labels, before)
        for label in labels:
            label.names = names.pop((label.dim, label.number), [])
        gone = f". The faces {[n for _, n in names]} are gone, and the others keep their numbers"
        warnings.append(
            "it could not be meshed as it is, so its edges and faces were healed to within "
            f"{tolerance:.2g}{gone if names else ''}"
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


def _restored(joined: Joined, folder: Path) -> OpenModel:
    (copy := folder / "joined.xao").write_bytes(joined.shape)
    gmsh.clear()
    gmsh.open(str(copy))
    labels = []
    for dim, group in gmsh.model.getPhysicalGroups():
        number = int(gmsh.model.getPhysicalName(dim, group))
        tags = list(map(int, gmsh.model.getEntitiesForPhysicalGroup(dim, group)))
        labels.append(Label(dim, number, tags, joined.names[dim, number]))
    return OpenModel(_dimension(), labels, [], joined)


def _step(path: Path) -> tuple[Path, list[Group], list[str]]:
    """The open STEP file or a mended copy that replaces it, its groups, and the warnings."""
    file, warnings = StepFile(path.read_text("utf-8")), []
    try:
        placed = occurrences(file)
        units = {unit for x in placed for unit, size in [file.unit(x.representation)] if size != 1}
    except (LookupError, ValueError, RecursionError):
        return path, [], ["its assembly is damaged, so it has no names. It is in millimetres"]
    if units:
        warnings.append(f"its lengths were converted from {sorted(units)} to millimetres")
    if placed and healing.stray_curves():
        if count := healing.mend_curves(file, placed, path.parent):
            (path := path.with_stem("mended")).write_text(file.text(file.records), "utf-8")
            warnings.append(
                f"{count} of its edges did not run between their own ends. They were healed, to "
                "follow the curves in which their faces meet"
            )
        import_shapes(path)
    groups, doubts = named_groups(file, placed, path)
    return path, groups, warnings + doubts


def _dimension() -> int:
    if (dim := gmsh.model.getDimension()) < 2:
        raise ValueError("it holds no solids or surfaces: it may be cut off")
    return dim
