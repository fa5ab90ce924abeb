"""VTK's unstructured grids, .vtu and .vtk, through meshio."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qols_fenicsx.formats.attributes import as_tags, chosen, is_candidate
from qols_fenicsx.formats.records import Elements, MeshFile, plural, require_simplices

_DIMENSIONS = {
    "vertex": 0,
    **dict.fromkeys(("line", "line3", "line4", "VTK_LAGRANGE_CURVE"), 1),
    **dict.fromkeys(("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"), 2),
    **dict.fromkeys(("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"), 3),
}
# In version 5.1 of the legacy format, meshio reads "int" as 64 bits, and does not know the others.
_SIZED = {
    **{b"char": b"vtktypeint8", b"short": b"vtktypeint16", b"int": b"vtktypeint32"},
    **{b"unsigned_char": b"vtktypeuint8", b"unsigned_int": b"vtktypeuint32"},
    **{b"vtkIdType": b"vtktypeint32", b"long": b"vtktypeint64"},
}
_INTEGER_ARRAY = re.compile(rb"(?m)^(SCALARS \S+ |\S+ \d+ \d+ )(%s)\b" % b"|".join(_SIZED))


def read_vtk(path: Path, attributes: Sequence[str] | None) -> MeshFile:
    """Parse a VTK file, or raise a ValueError that says what is wrong with it.

    Args:
        path: The file.
        attributes: The names of the cell arrays that hold tags, or None to find them.
    """
    kind, data = path.suffix.lower()[1:], path.read_bytes()
    count = _count_in_xml(data) if kind == "vtu" else _count_in_legacy(data)
    mesh = _parsed(_eased(data), kind)
    require_simplices(plural(block.type) for block in mesh.cells if block.type not in _DIMENSIONS)
    if sum(map(len, mesh.cells)) != count:
        raise ValueError("it holds strips, polylines or other cells that are no simplices")
    blocks = [Elements.of(_DIMENSIONS[block.type], block.data) for block in mesh.cells]
    file = MeshFile(mesh.points.astype(np.float64), blocks, may_be_warped=True)
    found = []
    for name, parts in mesh.cell_data.items():
        if is_candidate(name, attributes) and (values := np.concatenate(parts)).size == count:
            found += as_tags(name, values.ravel(), blocks)
    file.elements = blocks + chosen(found, file.dim, attributes)
    return file


def _count_in_xml(data: bytes) -> int:
    if b"</VTKFile>" not in data[-200:]:
        raise ValueError("it is cut off, or is no VTK file: it does not end in </VTKFile>")
    counts = re.findall(rb"""<Piece\s[^>]*NumberOfCells=["']\s*(\d+)""", data)
    if len(counts) != 1:  # Of several, meshio would keep the last alone.
        raise ValueError(f"it has {len(counts)} pieces, but one is needed. Merge them in ParaView")
    return int(counts[0])


def _count_in_legacy(data: bytes) -> int:
    dataset = re.search(rb"DATASET\s+(\w+)\s", data[:1000])
    if dataset and dataset[1] != b"UNSTRUCTURED_GRID":
        raise ValueError(f"it holds {dataset[1].decode()}, but an UNSTRUCTURED_GRID is needed")
    count = re.search(rb"CELL_TYPES\s+(\d+)\s", data)
    if not count or (b"ASCII" in data[:1000] and not data[-1:].isspace()):
        raise ValueError("it is cut off, or is no VTK file: it lacks CELL_TYPES or a last line end")
    return int(count[1])


def _eased(data: bytes) -> bytes:
    """The same mesh without the habits of other programs at which meshio stops."""
    # DOLFINx states the version 2.2, which changes nothing for simplices.
    data = re.sub(rb'(<VTKFile[^>]*version=)"2\.\d"', rb'\1"1.0"', data, count=1)
    if data.startswith(b"# vtk DataFile Version 5.1"):
        data = _INTEGER_ARRAY.sub(lambda header: header[1] + _SIZED[header[2]], data)
    return data + b"\n"  # Gmsh writes none after binary data.


def _parsed(data: bytes, kind: str) -> Any:
    try:
        import meshio
    except ImportError as error:
        raise ImportError(f'Reading .{kind} files needs meshio: pip install ".[cad]".') from error
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"mesh.{kind}")).write_bytes(data)
        # Not `meshio.read`, which ends the program on a fault. These raise errors of any class.
        try:
            return getattr(meshio, kind).read(str(copy))
        except Exception as error:
            raise ValueError(f"it is cut off or damaged: meshio says {error!r}") from None
