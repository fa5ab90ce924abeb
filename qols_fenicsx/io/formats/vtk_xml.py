"""A parser of VTK's XML format for unstructured grids, in all its encodings.

meshio's stops at arrays of text and at LZ4, and unpacks whatever a file asks for.
"""

import base64
import binascii
import lzma
import re
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Callable

import numpy as np

from qols_fenicsx.io.formats.limits import check_expansion
from qols_fenicsx.io.formats.records import no_end_mark, parse_numbers, whole, xml_root
from qols_fenicsx.io.formats.vtk_grid import Grid

_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_APPENDED = re.compile(rb"(<AppendedData\b[^>]*>)\s*_")
_CUT_OFF = "it is cut off, or an array is shorter than it says"


def parse_vtu(data: bytes, is_wanted: Callable[[str], bool]) -> Grid:
    """The grid in a .vtu file, with those of its cell arrays whose names are wanted."""
    warnings, appended = [], memoryview(b"")
    if start := _APPENDED.search(data):  # What follows is not XML.
        root = xml_root(data[: start.end(1)] + b"</AppendedData></VTKFile>")
        appended = memoryview(data)[start.end() :]
        if b"</VTKFile>" not in data[-200:]:
            warnings.append(no_end_mark("</VTKFile>"))
    else:
        root = xml_root(data)
    if root.tag != "VTKFile" or root.get("type") != "UnstructuredGrid":
        raise ValueError(
            f"it holds {root.get('type', root.tag)}, but an UnstructuredGrid is needed"
        )
    pieces = [p for p in root.findall("*/Piece") if p.get("NumberOfCells", "").strip() != "0"]
    if len(pieces) != 1:
        raise ValueError(f"it has {len(pieces)} pieces, but one is needed. Merge them in ParaView")
    piece, arrays = pieces[0], _Arrays(root, appended, len(data))

    points = arrays.read(piece.find("Points/DataArray"), "points").astype(np.float64)
    connectivity, ends, types = (
        whole(arrays.read(piece.find(f"Cells/DataArray[@Name='{name}']"), name), name)
        for name in ("connectivity", "offsets", "types")
    )
    stated = [piece.get(f"NumberOf{what}", "") for what in ("Points", "Cells")]
    if parse_numbers(" ".join(stated), "<Piece>").tolist() != [len(points) / 3, len(types)]:
        raise ValueError("the counts of its points and cells do not match their size")
    cell_data = {
        name: arrays.read(array, name)
        for array in piece.findall("CellData/DataArray")
        if is_wanted(name := array.get("Name", ""))
        and array.get("NumberOfComponents", "").strip() in ("", "1")
        and _NUMBERS.fullmatch(array.get("type", ""))
    }
    return Grid(points.reshape(-1, 3), connectivity, np.append(0, ends), types, cell_data, warnings)


class _Stream:
    """Binary data that are read in order, from raw bytes or from base64."""

    def __init__(self, data: memoryview, is_base64: bool):
        self._rest, self._is_base64, self._spare = data, is_base64, b""

    def take(self, count: int) -> bytes:
        """The next bytes. Writers encode a header with its data or apart from them."""
        if not self._is_base64:
            taken, self._rest = bytes(self._rest[:count]), self._rest[count:]
        else:
            letters = 4 * -((len(self._spare) - count) // 3)
            text, self._rest = bytes(self._rest[:letters]), self._rest[letters:]
            try:
                taken = self._spare + base64.b64decode(text, validate=True)
            except binascii.Error:
                raise ValueError(_CUT_OFF) from None
            taken, self._spare = taken[:count], taken[count:]
        if len(taken) < count:
            raise ValueError(_CUT_OFF)
        return taken


class _Arrays:
    """The decoder of a file's <DataArray> elements."""

    def __init__(self, root: ET.Element, appended: memoryview, file_size: int):
        self._appended, self._file_size = appended, file_size
        self._is_raw = root.find("AppendedData[@encoding='raw']") is not None
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._header = np.dtype(
            self._order + ("u8" if root.get("header_type") == "UInt64" else "u4")
        )
        self._compressor = root.get("compressor")

    def read(self, array: ET.Element | None, name: str) -> np.ndarray:
        """The flattened numbers of an array."""
        if array is None or not _NUMBERS.fullmatch(array.get("type", "")):
            raise ValueError(f"it has no array of numbers for its {name}")
        text = " ".join([array.text or "", *(child.tail or "" for child in array)])
        dtype, form = np.dtype(array.attrib["type"].lower()), array.get("format", "ascii").lower()
        if form == "ascii":
            values = parse_numbers(text, f"its array {name!r}")
            return values.astype(dtype) if dtype.kind == "f" else values
        if form == "binary":
            stream = _Stream(memoryview("".join(text.split()).encode()), is_base64=True)
        elif (offset := array.get("offset", "").strip()).isdecimal():
            stream = _Stream(self._appended[int(offset) :], is_base64=not self._is_raw)
        else:
            raise ValueError(f"its array {name!r} has neither data nor an offset")
        data = self._unpacked(stream) if self._compressor else stream.take(*self._sizes(stream, 1))
        return np.frombuffer(data, dtype.newbyteorder(self._order))  # type: ignore[arg-type]

    def _sizes(self, stream: _Stream, count: int) -> list[int]:
        return np.frombuffer(stream.take(count * self._header.itemsize), self._header).tolist()

    def _unpacked(self, stream: _Stream) -> bytes:
        if self._compressor not in _DECOMPRESSORS:
            raise ValueError(f"it is packed by {self._compressor}, but zlib, LZMA or LZ4 is needed")
        count, full, last = self._sizes(stream, 3)
        packed = self._sizes(stream, count)
        sizes = [*[full] * (count - 1), last or full][:count]
        check_expansion(sum(sizes), self._file_size)
        blocks = []
        for stored, size in zip(packed, sizes, strict=True):
            try:
                blocks.append(_DECOMPRESSORS[self._compressor](stream.take(stored), size + 1))
            except (zlib.error, lzma.LZMAError, IndexError) as error:
                raise ValueError(f"its packed data are damaged ({error})") from None
            if len(blocks[-1]) != size:
                raise ValueError("its packed data do not have the size that they state")
        return b"".join(blocks)


def _lz4(data: bytes, limit: int) -> bytes:
    """Unpack an LZ4 block: literal bytes alternate with copies of what came before."""
    result, position = bytearray(), 0

    def length(nibble: int) -> int:
        nonlocal position
        total, has_more = nibble, nibble == 15
        while has_more:
            total, has_more = total + data[position], data[position] == 255
            position += 1
        return total

    while len(result) < limit:
        token, position = data[position], position + 1
        literals = length(token >> 4)
        result += data[position : position + literals]
        position += literals + 2
        if position > len(data):
            break
        distance = data[position - 2] | data[position - 1] << 8
        if not 0 < distance <= len(result):
            raise IndexError("a copy starts outside the block")
        count, start = min(length(token & 15) + 4, limit), len(result) - distance
        # A copy that runs into itself repeats its start.
        result += (result[start : start + count] * (count // distance + 1))[:count]
    return bytes(result)


# Each unpacks a block, and stops at a number of bytes.
_DECOMPRESSORS: dict[str | None, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda data, limit: zlib.decompressobj().decompress(data, limit),
    "vtkLZMADataCompressor": lambda data, limit: lzma.LZMADecompressor().decompress(data, limit),
    "vtkLZ4DataCompressor": _lz4,
}
