"""A parser of VTK's legacy format, text and binary, up to version 5.1.

meshio's stops at arrays of text, and gives some types of integers the wrong size.
"""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import islice
from urllib.parse import unquote

import numpy as np

from qols_fenicsx.io.formats.records import decoded, joined, leading_rows, parse_numbers, whole
from qols_fenicsx.io.formats.vtk_grid import Grid

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
    **{"vtkidtype": "i4", "float": "f4", "double": "f8"},
}
# The lists of cells in POLYDATA, in the order of the cell data, with their cell types.
_POLYDATA = {"VERTICES": 2, "LINES": 4, "POLYGONS": 7, "TRIANGLE_STRIPS": 6}
# The attributes that state only a name and a type, with their numbers of components.
_COMPONENTS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}
_START = re.compile(
    rb"\s*#\s*vtk[^\n]*\n(?:[^\n]*\n)??\s*(ASCII|BINARY)\s+DATASET\s+(\w+)(?=\s)", re.I
)
_WORD, _LINE = re.compile(rb"\S+"), re.compile(rb"[^\n]*\n?")
_METADATA = re.compile(rb"\s*METADATA\s*?\n(?:COMPONENT_NAMES\s*?\n)?", re.I)
_CUT_OFF = "it is cut off, or its counts do not match its size"


def parse_legacy(data: bytes, is_wanted: Callable[[str], bool]) -> Grid:
    """The grid in a .vtk file, with those of its cell arrays whose names are wanted."""
    is_marked = data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if is_marked or b"\n" not in data:
        data = decoded(data).encode()
    if not (start := _START.match(data)):
        raise ValueError("it is cut off, or is no VTK file: it lacks the header of one")
    if (dataset := start[2].decode().upper()) not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise ValueError(f"it holds {dataset}, but an UNSTRUCTURED_GRID or POLYDATA is needed")
    stream = _Words(data, start.end(), is_binary=start[1].upper() == b"BINARY")

    points, types, lists, cell_data = None, None, {}, {}
    count, is_on_cells = 0, False
    while keyword := stream.word().upper():
        if keyword == "POINTS":
            points = stream.array(stream.count(), 3, stream.word())
        elif keyword == "CELLS" or keyword in _POLYDATA:
            lists[keyword] = _cells(stream)
        elif keyword == "CELL_TYPES":
            types = stream.integers(stream.count(), "int")
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            count, is_on_cells = stream.count(), keyword == "CELL_DATA"
        else:
            for name, values in _attributes(stream, keyword, count):
                if is_on_cells and values.shape[1] == 1 and is_wanted(name):
                    cell_data[name] = values[:, 0]
    if dataset == "POLYDATA":
        lists = {keyword: lists[keyword] for keyword in _POLYDATA if keyword in lists}
        types = joined(np.full(len(sizes), _POLYDATA[k]) for k, (sizes, _) in lists.items())
    if points is None or types is None or not lists:
        raise ValueError("it is cut off: it lacks its points, its cells or their types")
    sizes, nodes = map(joined, zip(*lists.values(), strict=True))
    is_open = not stream.is_binary and not data[-1:].isspace()
    warnings = ["its last line has no end: check that it is not cut off"] * is_open
    offsets = np.append(0, np.cumsum(sizes))
    return Grid(points.astype(np.float64), nodes, offsets, types, cell_data, warnings)


class _Words:
    """The words and arrays of a file, in order."""

    def __init__(self, data: bytes, position: int, is_binary: bool):
        self._data, self._position, self.is_binary = data, position, is_binary

    def word(self) -> str:
        """The next word, which is empty at the end of the file."""
        match = _WORD.search(self._data, self._position)
        self._position = match.end() if match else len(self._data)
        return decoded(match[0]) if match else ""

    def skip(self, keyword: str) -> bool:
        """Pass over a keyword, if it comes next."""
        before = self._position
        if self.word().upper() != keyword:
            self._position = before
        return self._position != before

    def count(self) -> int:
        if not (word := self.word()).isdecimal():
            raise ValueError(_CUT_OFF)
        return int(word)

    def rest_of_line(self) -> bytes:
        if not (line := _LINE.match(self._data, self._position)) or not line[0]:
            raise ValueError(_CUT_OFF)
        self._position = line.end()
        return line[0].strip()

    def integers(self, count: int, kind: str) -> np.ndarray:
        return whole(self.array(count, 1, kind).ravel(), "a list of cells")

    def array(self, rows: int, width: int, kind: str) -> np.ndarray:
        """The array that follows its header. One of text or of bits has no columns."""
        kind, count, values = kind.lower(), rows * width, np.empty((0, 0))
        if count > 8 * len(self._data):
            raise ValueError(_CUT_OFF)
        if kind in ("string", "utf8_string", "variant"):
            self.rest_of_line()
            for _ in range(count):
                self._skip_text(has_length=self.is_binary and kind != "variant")
        elif kind == "bit":
            self._numbers(-(-count // 8) if self.is_binary else count, np.dtype("u1"))
        elif kind in _TYPES:
            values = self._numbers(count, np.dtype(f">{_TYPES[kind]}")).reshape(rows, width)
        else:
            raise ValueError(f"it is cut off, or has an array of the unknown type {kind[:40]!r}")
        if metadata := _METADATA.match(self._data, self._position):
            # The names of components may be blank, and a blank line ends the section.
            self._position = metadata.end()
            for _ in range(width if b"NAMES" in metadata[0].upper() else 0):
                self.rest_of_line()
            while self._position < len(self._data) and self.rest_of_line():
                pass
        return values

    def _numbers(self, count: int, dtype: np.dtype) -> np.ndarray:
        if self.is_binary:
            self.rest_of_line()
            return np.frombuffer(self._bytes(count * dtype.itemsize), dtype)
        last = next(
            islice(_WORD.finditer(self._data, self._position), max(count - 1, 0), None), None
        )
        if count and last is None:
            raise ValueError(_CUT_OFF)
        text = self._bytes(last.end() - self._position if count and last else 0)
        values = parse_numbers(text, "an array, which may be cut off,")
        return values.astype(dtype) if dtype.kind == "f" else values

    def _bytes(self, count: int) -> bytes:
        start, self._position = self._position, self._position + count
        if self._position > len(self._data):
            raise ValueError(_CUT_OFF)
        return self._data[start : self._position]

    def _skip_text(self, has_length: bool) -> None:
        if not has_length:
            self.rest_of_line()
            return
        # The first two bits say whether the length takes 8, 4, 2 or 1 bytes.
        size, first = divmod(self._bytes(1)[0], 64)
        self._bytes(int.from_bytes(bytes([first]) + self._bytes((8 >> size) - 1)))


def _cells(stream: _Words) -> tuple[np.ndarray, np.ndarray]:
    """The number of nodes of each cell in a list, and all their nodes."""
    count, size = stream.count(), stream.count()
    if stream.skip("OFFSETS"):
        offsets = stream.integers(count, stream.word())
        if not stream.skip("CONNECTIVITY"):
            raise ValueError(_CUT_OFF)
        return np.diff(offsets), stream.integers(size, stream.word())
    # Before version 5, each cell's nodes follow their number.
    values, runs = stream.integers(size, "int"), []
    while len(values):
        if values[0] < 0 or not len(rows := leading_rows(values, 1 + values[0], slice(0, 1))):
            raise ValueError(_CUT_OFF)
        runs.append(rows)
        values = values[rows.size :]
    if sum(map(len, runs)) != count:
        raise ValueError(_CUT_OFF)
    return joined(rows[:, 0] for rows in runs), joined(rows[:, 1:].ravel() for rows in runs)


def _attributes(stream: _Words, keyword: str, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """The named arrays that follow a keyword, among the data of `count` points or cells."""
    name, colour = unquote(stream.word()), "unsigned_char" if stream.is_binary else "float"
    if keyword == "FIELD":
        for _ in range(stream.count()):
            if (name := unquote(stream.word())) != "NULL_ARRAY":
                width, rows = stream.count(), stream.count()
                yield name, stream.array(rows, width, stream.word())
    elif keyword == "SCALARS":
        kind, width = stream.word(), 1
        if not stream.skip("LOOKUP_TABLE"):
            width = stream.count()
            if not stream.skip("LOOKUP_TABLE"):
                raise ValueError(f"it is cut off, or its SCALARS {name!r} have no LOOKUP_TABLE")
        stream.word()
        yield name, stream.array(count, width, kind)
    elif keyword == "COLOR_SCALARS":  # VTK writes unsigned bytes so, in text as shares of 255.
        values = stream.array(count, stream.count(), colour)
        yield name, values if stream.is_binary else np.rint(255 * values)
    elif keyword == "LOOKUP_TABLE":
        stream.array(stream.count(), 4, colour)
    elif keyword == "TEXTURE_COORDINATES":
        stream.array(count, stream.count(), stream.word())
    elif keyword in _COMPONENTS:
        stream.array(count, _COMPONENTS[keyword], stream.word())
    else:
        raise ValueError(f"{_CUT_OFF}: {keyword[:40]!r} stands where a keyword belongs")
