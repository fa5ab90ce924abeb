"""A parser of Gmsh's MSH 2.2 and 4.1 formats, text and binary.

Gmsh's own module needs graphics libraries and runs any file that is not a mesh as a script. meshio
keeps only the first number of an entity that is in several groups, and allocates whatever a count
asks for.
"""

import codecs
import re
from collections.abc import Iterator
from math import comb
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.layouts import edge_layout, layout
from qols_fenicsx.io.formats.limits import check_members
from qols_fenicsx.io.formats.records import (
    NO_GROUP,
    PERIODIC,
    Elements,
    Labels,
    MeshFile,
    check_last_number,
    decoded,
    leading_rows,
    no_end_mark,
    parse_numbers,
    require_simplices,
    whole,
)

# Gmsh's element types, by dimension and then by order: from 1, and from 3 for incomplete cells.
_COMPLETE = {
    0: (15,),
    1: (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    2: (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    3: (4, 11, 29, 30, 31, 71, 72, 73, 74, 75),
}
_INCOMPLETE = {2: (20, 22, 24), 3: (137, 32, 33)}
_SIMPLICES = {
    kind: layout(dim, comb(order + dim, dim), "gmsh")
    for dim, kinds in _COMPLETE.items()
    for order, kind in enumerate(kinds, 1)
} | {
    kind: edge_layout(dim, order)
    for dim, kinds in _INCOMPLETE.items()
    for order, kind in enumerate(kinds, 3)
}
# Quadrilaterals are read past, by their numbers of nodes, since they may be the faces of solids.
_QUADRILATERALS = {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
_SOLIDS = {
    **dict.fromkeys((5, 12, 17, 92, 93, 94, 99, 100, 101), "hexahedra"),
    **dict.fromkeys((6, 13, 18, 90, 91, 106, 111, 112, 113), "prisms"),
    **dict.fromkeys((7, 14, 19, 118, 119, 120, 125, 126, 127), "pyramids"),
}
_INT, _SIZE, _REAL = np.dtype("<i4"), np.dtype("<i8"), np.dtype("<f8")
_SECTION_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'\s*(?:([0-3])\s+)?(\d+)\s+"(.*)"\s*')
_ANY_DIMENSION = -1  # MSH 2.0 names a number, whichever dimensions have it.

Nodes = tuple[np.ndarray, np.ndarray]
EntityGroups = dict[tuple[int, int], list[int]]
# Gmsh's element type, the elements' nodes, and their groups.
Block = tuple[int, np.ndarray, np.ndarray]


def read_msh(path: Path) -> MeshFile:
    """Parse a Gmsh file, or raise a ValueError that says what is wrong with it."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")
    if b"$MeshFormat" not in data:
        raise ValueError(_other_format(data))

    version, binary = 0, False
    nodes: list[Nodes] = []
    blocks: list[Block] = []
    names: dict[tuple[int, int], list[str]] = {}
    entities: EntityGroups = {}
    warnings = []
    for name, body, is_closed in _sections(data):
        if not is_closed:
            if name != "Elements":
                raise ValueError(f"it is cut off: ${name} has no $End{name}")
            if not binary:
                check_last_number(body, "$EndElements")
            warnings.append(no_end_mark("$EndElements"))
        if name == "MeshFormat":
            version, binary = _format(body)
        elif name == "PhysicalNames":
            names |= _names(body)
        elif name == "PartitionedEntities":
            raise ValueError("it is partitioned. Save it whole: it is distributed on reading")
        elif name == "Periodic" and body.strip(b"0\0 \t\r\n"):
            warnings.append(PERIODIC)
        elif name in ("Entities", "Nodes", "ParametricNodes", "Elements"):
            if not version:
                raise ValueError(f"${name} comes before $MeshFormat")
            section = _Section(name, body, binary)
            if name == "Entities":
                entities = _entities(section)
            elif name == "Nodes":
                nodes += _nodes_2(section) if version == 2 else _nodes_4(section)
            elif name == "ParametricNodes":
                nodes += _parametric_nodes_2(section)
            else:
                blocks += _elements_2(section) if version == 2 else _elements_4(section, entities)
            section.finish()
    if not nodes or not blocks:
        raise ValueError("it has no nodes or no elements: it is cut off, or was saved unmeshed")
    require_simplices("quadrilaterals" for kind, _, _ in blocks if kind in _QUADRILATERALS)
    file = MeshFile(*_renumbered(nodes, blocks), names, warnings)
    for block in file.elements:
        for number in np.unique(block.groups).tolist():
            if (_ANY_DIMENSION, number) in names:
                names[block.dim, number] = names[_ANY_DIMENSION, number]
    file.names = {key: own for key, own in names.items() if key[0] != _ANY_DIMENSION}
    if file.dim == 2 and any(dim == 3 for dim, _ in entities):
        warnings.append(
            "its model has a volume, but only a surface was saved, which is read as a 2D mesh. "
            "For the solid, mesh it in 3D and put it in a Physical Volume"
        )
    return file


def _other_format(data: bytes) -> str:
    """What a file without a $MeshFormat section is instead."""
    if re.match(rb"\s*\(\d+\s", data):
        return (
            "it is an ANSYS Fluent mesh, which is what meshio writes to .msh by default. "
            'Write it with file_format="gmsh22"'
        )
    if re.match(rb"\s*\$NOD\s", data):
        return "it is in MSH format 1. Save it as version 4.1 or 2.2"
    return "it has no $MeshFormat section, so it is not a Gmsh MSH 2.2 or 4.1 file"


class _Section:
    """The numbers of one section, read in order, and never more than it holds."""

    def __init__(self, name: str, body: bytes, binary: bool):
        self.name, self.binary = f"${name}", binary
        self._rest = np.frombuffer(body, np.uint8) if binary else parse_numbers(body, self.name)

    def take(self, count: int, dtype: np.dtype) -> np.ndarray:
        """The next numbers, which a binary file stores as `dtype`."""
        size = count * dtype.itemsize if self.binary else count
        if not 0 <= size <= len(self._rest):
            raise self.miscounted()
        values, self._rest = self._rest[:size], self._rest[size:]
        if self.binary:
            values = values.view(dtype)
        return whole(values, self.name) if dtype.kind == "i" else values

    def one(self, dtype: np.dtype) -> int:
        return int(self.take(1, dtype)[0])

    def count_line(self) -> int:
        """The count that opens a section of MSH 2, which is text in binary files too."""
        if not self.binary:
            return self.one(_INT)
        line = re.match(rb"\s*(\d+)\s*?\n", self._rest[:64].tobytes())
        if not line:
            raise self.miscounted()
        self._rest = self._rest[line.end() :]
        return int(line[1])

    def remaining_integers(self) -> np.ndarray:
        return self.take(len(self._rest) // (_INT.itemsize if self.binary else 1), _INT)

    def finish(self) -> None:
        if self._rest.tobytes().strip() if self.binary else len(self._rest):
            raise self.miscounted()

    def miscounted(self) -> ValueError:
        return ValueError(f"it is cut off, or the counts in {self.name} do not match its size")


def _sections(data: bytes) -> Iterator[tuple[str, bytes, bool]]:
    """The name and the body of each section, and whether it has its end mark."""
    position = 0
    while start := _SECTION_START.search(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        end = data.find(closing, start.end())
        if end < 0:
            yield name, data[start.end() :], False
            return
        yield name, data[start.end() : end], True
        position = end + len(closing)


def _format(body: bytes) -> tuple[int, bool]:
    """The major version, and whether the file is binary."""
    line = re.match(rb"\s*(\d+\.?\d*)\s+([01])\s+(\d+)\s*?\n", body)
    if not line:
        raise ValueError("its $MeshFormat section is damaged")
    version, binary = float(line[1]), line[2] == b"1"
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise ValueError(f"it is in MSH format {version:g}. Save it as version 4.1 or 2.2")
    if binary and (line[3] != b"8" or not body.startswith(b"\1\0\0\0", line.end())):
        raise ValueError("its binary data are not 64-bit little-endian. Save it as text")
    return int(version), binary


def _names(body: bytes) -> dict[tuple[int, int], list[str]]:
    names = {}
    for line in decoded(body).strip().split("\n")[1:]:
        if match := _NAME.fullmatch(line):
            if match[3]:
                names[int(match[1] or _ANY_DIMENSION), int(match[2])] = [match[3]]
        elif line.strip():
            raise ValueError(f"$PhysicalNames has the malformed line {line.strip()[:80]!r}")
    return names


def _node_count(kind: int) -> int:
    if kind not in _SIMPLICES and kind not in _QUADRILATERALS:
        require_simplices([_SOLIDS.get(kind, f"elements of Gmsh's type {kind}")])
    return _QUADRILATERALS.get(kind) or len(_SIMPLICES[kind])


def _nodes_2(section: _Section) -> Iterator[Nodes]:
    count = section.count_line()
    if section.binary:
        records = section.take(count, np.dtype([("tag", _INT), ("x", _REAL, 3)]))
        yield records["tag"], records["x"]
    else:
        records = section.take(4 * count, _REAL).reshape(count, 4)
        yield whole(records[:, 0], section.name), records[:, 1:]


def _parametric_nodes_2(section: _Section) -> Iterator[Nodes]:
    for _ in range(section.count_line()):
        yield section.take(1, _INT), section.take(3, _REAL)[None]
        dim, _ = section.take(2, _INT).tolist()
        section.take(dim if dim in (1, 2) else 0, _REAL)


def _elements_2(section: _Section) -> Iterator[Block]:
    missing = section.count_line()
    values = section.remaining_integers()
    while len(values) >= 3:
        # Text has "number type tag-count" before each element's tags. Binary has "type count
        # tag-count" before a block, and the number before each element's tags.
        first, second, tags = values[:3].tolist()
        kind, count = (first, second) if section.binary else (second, 1)
        nodes = _node_count(kind)
        width = tags + nodes
        if count < 1 or not 0 <= tags < len(values):
            raise section.miscounted()
        if not section.binary:
            rows = leading_rows(values, 3 + width, slice(1, 3))
        elif count == 1:
            rows = leading_rows(values, 4 + width, slice(0, 3))
        elif 3 + count * (1 + width) <= len(values):
            values = values[3:]
            rows = values[: count * (1 + width)].reshape(count, 1 + width)
        else:
            raise section.miscounted()
        if not len(rows):
            raise section.miscounted()
        values, missing = values[rows.size :], missing - len(rows)
        groups = np.abs(rows[:, -width]) if tags else np.zeros(len(rows), dtype=np.int64)
        yield kind, rows[:, -nodes:], np.where(groups == 0, NO_GROUP, groups)
    if missing or len(values):
        raise section.miscounted()


def _entities(section: _Section) -> EntityGroups:
    groups = {}
    for dim, count in enumerate(section.take(4, _SIZE)):
        for _ in range(count):
            tag = section.one(_INT)
            section.take(6 if dim else 3, _REAL)
            # A sign on a group number only gives the entity's orientation within the group.
            groups[dim, tag] = np.abs(section.take(section.one(_SIZE), _INT)).tolist()
            if dim:
                section.take(section.one(_SIZE), _INT)
    return groups


def _blocks_4(section: _Section) -> Iterator[tuple[int, int, int, int]]:
    """The header of each block: the entity's dimension and tag, a type, and a count."""
    blocks, missing, _, _ = section.take(4, _SIZE).tolist()
    for _ in range(blocks):
        dim, entity, kind = section.take(3, _INT).tolist()
        count = section.one(_SIZE)
        missing -= count
        yield dim, entity, kind, count
    if missing:
        raise section.miscounted()


def _nodes_4(section: _Section) -> Iterator[Nodes]:
    for dim, _, parametric, count in _blocks_4(section):
        tags = section.take(count, _SIZE)
        width = 3 + max(dim, 0) * bool(parametric)
        yield tags, section.take(count * width, _REAL).reshape(count, width)[:, :3]


def _elements_4(section: _Section, entities: EntityGroups) -> Iterator[Block]:
    members, elements = 0, 0
    for dim, entity, kind, count in _blocks_4(section):
        nodes = _node_count(kind)
        rows = section.take(count * (1 + nodes), _SIZE).reshape(count, 1 + nodes)
        groups = entities.get((dim, entity)) or [NO_GROUP]
        members, elements = members + max(count, 1) * len(groups), elements + count
        check_members(members, elements)
        for group in groups:
            yield kind, rows[:, 1:], np.full(count, group)


def _renumbered(nodes: list[Nodes], blocks: list[Block]) -> tuple[np.ndarray, list[Elements]]:
    """The points in the order of their tags, and a block of each type that refers to these rows."""
    tags, points = (np.concatenate(arrays) for arrays in zip(*nodes, strict=True))
    order = np.argsort(tags)
    labels, elements = Labels(tags[order], "node"), []
    for kind in dict.fromkeys(block[0] for block in blocks):
        listed, groups = map(
            np.concatenate, zip(*(b[1:] for b in blocks if b[0] == kind), strict=True)
        )
        elements.append(Elements(labels.rows(listed), _SIMPLICES[kind], groups))
    return points[order], elements
