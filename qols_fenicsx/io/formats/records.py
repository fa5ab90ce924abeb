"""The records of a mesh file, whatever its format, and checked access to its numbers."""

import codecs
import gzip
import io
import xml.etree.ElementTree as ET
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qols_fenicsx.io.formats.layouts import layout
from qols_fenicsx.io.formats.limits import check_expansion

NO_GROUP = np.iinfo(np.int64).min
PERIODIC = "its periodicity is ignored: the paired sides are ordinary boundaries"


@dataclass
class Elements:
    """Simplices of one kind. One that is in several groups is listed once for each.

    Attributes:
        nodes: The rows of `MeshFile.points` of each element, corners first.
        layout: Where those nodes lie in the element.
        groups: The group number of each element, or `NO_GROUP`.
    """

    nodes: np.ndarray
    layout: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, dim: int, nodes: np.ndarray, groups: np.ndarray | int = NO_GROUP) -> "Elements":
        """Elements whose nodes are in VTK's order, which most formats share."""
        nodes = np.asarray(nodes, dtype=np.int64)
        return cls(nodes, layout(dim, nodes.shape[1]), np.full(len(nodes), groups, dtype=np.int64))

    @property
    def dim(self) -> int:
        """The dimension."""
        return self.layout.shape[1] - 1

    @property
    def order(self) -> int:
        """The polynomial degree of the elements' maps."""
        return int(self.layout[0, 0])

    @property
    def vertices(self) -> np.ndarray:
        """The nodes at the corners."""
        return self.nodes[:, : self.dim + 1]

    def grouped(self, groups: np.ndarray | int, rows: np.ndarray | None = None) -> "Elements":
        """These elements, or some of them, in other groups."""
        nodes = self.nodes if rows is None else self.nodes[rows]
        return Elements(nodes, self.layout, np.full(len(nodes), groups, dtype=np.int64))


@dataclass
class MeshFile:
    """What a parser found.

    Attributes:
        points: The coordinates of the nodes.
        elements: Elements of any dimension.
        names: The other keys of groups, such as names, by their dimension and number.
        warnings: What the user must be told.
        node_sets: Named nodes. They stand for the boundary facets that they hold.
        may_be_warped: Whether the format leaves open that nodes are at Gauss-Lobatto points.
    """

    points: np.ndarray
    elements: list[Elements]
    names: dict[tuple[int, int], list[Any]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    may_be_warped: bool = False

    @property
    def dim(self) -> int:
        """The highest dimension of an element."""
        return max((block.dim for block in self.elements if len(block.nodes)), default=0)

    def add_groups(self, groups: Iterable[tuple[str, Iterable[Elements]]]) -> None:
        """Add named groups that have no numbers. Each gets the next one of its dimensions."""
        highest = dict.fromkeys(range(4), 0)
        for dim, number in [
            *((b.dim, b.groups.max(initial=0)) for b in self.elements),
            *self.names,
        ]:
            highest[dim] = max(highest[dim], int(number))
        empty = []
        for name, blocks in groups:
            blocks = [block for block in blocks if len(block.nodes)]
            for dim in {block.dim for block in blocks}:
                highest[dim] += 1
                self.names[dim, highest[dim]] = [name]
            self.elements += [block.grouped(highest[block.dim]) for block in blocks]
            if not blocks:
                empty.append(name)
        if empty:
            self.warnings.append(f"the groups {empty} hold no cells or facets, and are ignored")


class Labels:
    """The numbers that a file gives to its nodes or to its elements, which are the `kind`."""

    def __init__(self, labels: np.ndarray, kind: str):
        self._order, self._kind = np.argsort(labels, kind="stable"), kind
        self._sorted = labels[self._order]
        if (twice := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise ValueError(f"it defines {kind} {twice[0]} twice")

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """The position of each wanted label, or -1 if there is no such label."""
        if not len(self._sorted):
            return np.full(wanted.shape, -1)
        slots = np.minimum(np.searchsorted(self._sorted, wanted), len(self._sorted) - 1)
        return np.where(self._sorted[slots] == wanted, self._order[slots], -1)

    def rows(self, wanted: np.ndarray) -> np.ndarray:
        """The position of each wanted label, which must exist."""
        if ((rows := self.find(wanted)) < 0).any():
            raise ValueError(f"it refers to the undefined {self._kind} {wanted[rows < 0][0]}")
        return rows

    def in_range(self, first: int, last: int, step: int) -> np.ndarray:
        """The positions of the labels among `first`, `first + step`, ..., `last`."""
        start, end = np.searchsorted(self._sorted, [first, last + 1])
        if (last - first) // step < end - start:
            rows = self.find(np.arange(first, last + 1, step))
            return rows[rows >= 0]
        return self._order[start:end][(self._sorted[start:end] - first) % step == 0]


def no_end_mark(mark: str) -> str:
    """The warning for a file that lacks its last keyword, although its counts are whole."""
    return f"it does not end in {mark}: check that it is not cut off"


def check_last_number(text: str | bytes, mark: str) -> None:
    """Raise if a text without its end mark stops in a word, since that may have lost digits."""
    if not text[-1:].isspace():
        raise ValueError(f"it is cut off: it lacks both {mark} and the end of its last line")


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Flat arrays of integers, of which there may be none, one after another."""
    return np.concatenate([np.empty(0, dtype=np.int64), *arrays])


def require_simplices(kinds: Iterable[str]) -> None:
    """Raise if a file has cells of these other kinds. Solids are named in place of their faces."""
    kinds = set(kinds)
    if named := kinds - {"quadrilaterals"} or kinds:
        raise ValueError(
            f"it holds {' and '.join(sorted(named))}, but triangles or tetrahedra are needed"
        )


def check_plane(points: np.ndarray, remedy: str) -> None:
    """Raise unless the nodes of triangles have a constant z."""
    extent = np.ptp(points, axis=0)
    slack = 1e-9 * extent.max() + 8 * np.spacing(np.abs(points).max(axis=0))
    if extent[2] <= slack[2]:
        return
    normal = np.linalg.svd(points - points[0], full_matrices=False)[2][-1]
    if np.ptp(points @ normal) > slack.max():
        raise ValueError(f"it is a surface in 3D, but must lie in a plane of constant z. {remedy}")
    place = f"parallel to the {'yz' if extent[0] < extent[1] else 'xz'} plane"
    place = place if extent.min() <= slack.max() else "in a tilted plane"
    raise ValueError(f"its triangles lie {place}: rotate them into the xy plane")


def plural(kind: str) -> str:
    """What to call cells of a type that is no simplex, given a format's name for it."""
    for starts, name in {
        ("qu", "shell", "pixel"): "quadrilaterals",
        ("he", "h2", "voxel"): "hexahedra",
        ("wedge", "prism", "pe", "p15", "p18"): "prisms",
        ("py", "p13"): "pyramids",
    }.items():
        if kind.lower().removeprefix("vtk_lagrange_").startswith(starts):
            return name
    return f"cells of the type '{kind}'"


def contents(path: Path) -> bytes:
    """The bytes of a file, unpacked if it is gzipped."""
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    packed, unpacked = io.BytesIO(data), io.BytesIO()
    try:
        with gzip.open(packed) as stream:
            while unpacked.write(stream.read(2**20)):
                check_expansion(unpacked.tell(), packed.tell())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"it is cut off or damaged ({error})") from None
    return unpacked.getvalue()


def decoded(data: bytes) -> str:
    """Text in UTF-8, UTF-16 or else Windows-1252, with plain line ends."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def parse_xml(path: Path) -> ET.Element:
    """The root of an XML file."""
    return xml_root(contents(path))


def xml_root(data: bytes) -> ET.Element:
    """The root of an XML text."""
    try:
        return ET.fromstring(data.lstrip())
    except (ET.ParseError, LookupError) as error:
        raise ValueError(f"it is cut off or is not XML ({error})") from None


def parse_numbers(text: bytes | str, where: str) -> np.ndarray:
    """All the numbers of a text, as floats."""
    line = text.decode("latin-1") if isinstance(text, bytes) else text
    line = line.replace("\n", " ").replace("\r", " ")
    if not line.strip():
        return np.empty(0)
    # Not `fromstring`, which in NumPy 2.0 returns what came before a fault.
    try:
        return np.loadtxt([line], comments=None, ndmin=1)
    except ValueError:
        raise ValueError(f"{where} holds text that is not a number") from None


def is_whole(values: np.ndarray) -> bool:
    """Whether all values are integers that a float holds exactly."""
    if values.dtype.kind in "iu":
        return True
    return bool(np.all((np.abs(values) <= 2.0**53) & (values == np.rint(values))))


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """The values as integers, which they must be."""
    if not is_whole(values):
        raise ValueError(f"{where} holds a fraction or too large a number where an integer belongs")
    return values.astype(np.int64)


def number_sets(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows so that those with equal entries agree. Also give each number's first row."""
    rows = np.sort(sets, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def leading_rows(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The first rows of a flat array that agree in their `header` columns.

    Lists of elements mix records of several widths, but in long runs, which this reads at once.
    The result is empty if not even one row is left.
    """
    # The cap keeps a file whose element types alternate from taking quadratic time.
    count = min(len(values) // width, 1024)
    rows = values[: count * width].reshape(count, width)
    differs = np.flatnonzero((rows[:, header] != rows[:1, header]).any(axis=1))
    return rows[: differs[0]] if len(differs) else rows
