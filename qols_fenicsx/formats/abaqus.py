"""A parser of the mesh in an Abaqus or CalculiX input file.

meshio's knows few element types, reads no surfaces, and can give a set to the wrong elements.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from qols_fenicsx.formats.records import (
    Elements,
    MeshFile,
    contents,
    decoded,
    parse_numbers,
    require_simplices,
    rows_of,
    whole,
)

# The families of element types by dimension. The number of nodes follows the family.
_FAMILIES = {
    3: re.compile(r"(?:D|A|DC)?C3D(\d+)"),
    2: re.compile(r"(?:CPS|CPEG?|CAX|[DA]C2D|[DA]CAX|STRI|D?S|R3D|M3D|SFM3D)(\d)"),
    1: re.compile(r"(?:T[23]D|R2D|DC1D)([23])"),
}
_BEAM = re.compile(r"B[23]([123])")
_SOLIDS = {5: "pyramids", 6: "prisms", 15: "prisms"}
# The corners of the faces S1, S2, ... of a cell.
_FACES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 1), (1, 2), (2, 0)],
    3: [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
_DEEPEST_INCLUDE = 10


@dataclass
class _Card:
    """A keyword line, and the lines of data that follow it."""

    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """The fields of each line."""
        return [[w.strip(' \t"') for w in line.rstrip(", \t").split(",")] for line in self.lines]

    def option(self, name: str) -> str:
        """An option that the keyword cannot do without."""
        if not self.options.get(name):
            raise ValueError(f"its *{self.keyword} lacks {name}: it may be cut off")
        return self.options[name]


class _Sets:
    """Sets of nodes or elements by label. Case does not matter, and a part has its own names."""

    def __init__(self) -> None:
        self._members: dict[tuple[bool, str], list[np.ndarray]] = {}
        self._shown: dict[tuple[bool, str], str] = {}

    def add(self, card: _Card, name: str, members: np.ndarray, in_part: bool) -> None:
        """Add members to a set, which is made if need be."""
        self._members.setdefault((in_part, name.upper()), []).append(members)
        if "INTERNAL" not in card.options:
            self._shown.setdefault((in_part, name.upper()), name)

    def find(self, word: str, in_part: bool) -> np.ndarray:
        """What a field stands for: a label, or a set. Either may follow an instance's name."""
        bare = word.rpartition(".")[2]
        if bare.isdecimal():
            return whole(parse_numbers(bare, "a set"), "a set")
        for key in ((in_part, word.upper()), (True, bare.upper())):
            if key in self._members:
                return np.concatenate(self._members[key])
        raise ValueError(f"it refers to the undefined set {word!r}")

    def named(self, instance: str) -> Iterator[tuple[str, np.ndarray]]:
        """The user's sets. One of a part takes the instance's name if the assembly has its own."""
        for (in_part, key), name in self._shown.items():
            prefix = f"{instance}." if in_part and (False, key) in self._shown else ""
            yield prefix + name, np.concatenate(self._members[in_part, key])


def read_abaqus(path: Path) -> MeshFile:
    """Parse an input file, or raise a ValueError that says what is wrong with it."""
    cards = _cards(path)
    instance = _instance(cards)
    nodes, blocks, surfaces = [np.empty((0, 4))], [], []
    sets = {"NSET": _Sets(), "ELSET": _Sets()}
    in_part = False
    for card in cards:
        if card.keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            in_part = not card.keyword.startswith("END")
        # What an assembly defines itself are reference points and connectors, with own labels.
        is_mesh = in_part or instance is None
        if card.keyword == "NODE" and is_mesh:
            nodes.append(_nodes(card))
            kind, members = "NSET", whole(nodes[-1][:, 0], "*NODE")
        elif card.keyword == "ELEMENT" and is_mesh:
            blocks.append(_elements(card))
            kind, members = "ELSET", blocks[-1][1][:, 0]
        elif card.keyword in sets:
            kind, members = card.keyword, _members(card, sets[card.keyword], in_part, is_mesh)
        elif card.keyword == "SURFACE" and card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            faces = [(sets["ELSET"].find(row[0], in_part), row[1:]) for row in card.rows()]
            surfaces.append((card, faces))
            continue
        else:
            continue
        if name := card.options.get(kind):
            sets[kind].add(card, name, members, in_part)
    require_simplices(
        "quadrilaterals" if dim == 2 else _SOLIDS.get(rows.shape[1] - 1, "hexahedra")
        for dim, rows in blocks
        if rows.shape[1] - 1 not in {1: (2, 3), 2: (3, 6), 3: (4, 10)}[dim]
    )
    if not any(dim > 1 and len(rows) for dim, rows in blocks):
        raise ValueError("it has no triangles or tetrahedra: it is cut off, or is no Abaqus mesh")

    table = np.concatenate(nodes)
    labels = whole(table[:, 0], "*NODE")
    elements = _linked(blocks, labels)
    file = MeshFile(_placed(table[:, 1:], instance), list(elements))
    numbers, prefix = (
        [rows[:, 0] for _, rows in blocks],
        instance.option("NAME") if instance else "",
    )
    for name, members in sets["ELSET"].named(prefix):
        rows_of(np.concatenate(numbers), members, "element")
        chosen = (np.isin(own, members) for own in numbers)
        file.add_group(name, [b.grouped(0, r) for b, r in zip(elements, chosen, strict=True)])
    for card, faces in surfaces:
        if "INTERNAL" not in card.options:
            file.add_group(card.option("NAME"), _faces(card, faces, elements, numbers, file.dim))
    for name, members in sets["NSET"].named(prefix):
        file.node_sets[name] = rows_of(labels, members, "node")
    file.warnings += _doubts(cards, file)
    return file


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    """The lines that are not comments, with those of included files in their place."""
    text = decoded(contents(path))
    last = text.rpartition("\n")[2].strip()
    if last and not last.upper().startswith(("**", "*END")):
        raise ValueError(f"it is cut off, or {path.name} lacks the end of its last line")
    # A keyword line that ends in a comma goes on, if an option follows.
    for line in re.sub(r"(?m)^(\*[^*\n].*,)[ \t]*\n(?=[^*\n]*=)", r"\1", text).split("\n"):
        if (line := line.strip()) and not line.startswith("**"):
            source = re.match(r"(?i)\*(?:include|node|element)\s*,.*\binput\s*=([^,]*)", line)
            if not line.upper().startswith("*INCLUDE"):
                yield line
            if source:
                other = path.parent / source[1].strip(' "')
                if depth == _DEEPEST_INCLUDE or not other.is_file():
                    raise ValueError(f"it includes {other}, which is missing or includes itself")
                yield from _lines(other, depth + 1)


def _cards(path: Path) -> list[_Card]:
    cards = [_Card("", {})]
    for line in _lines(path):
        if line.startswith("*"):
            keyword, *options = re.findall(r'(?:"[^"]*"|[^,])+', line[1:]) or [""]
            pairs = (option.partition("=") for option in options)
            values = {name.strip().upper(): value.strip(' \t"') for name, _, value in pairs}
            cards.append(_Card(" ".join(keyword.upper().split()), values))
        else:
            cards[-1].lines.append(line)
    for card in cards:
        if card.lines and (card.keyword in _GENERATORS or card.options.get("SYSTEM", "R") != "R"):
            raise ValueError(f"its *{card.keyword} generates or maps the mesh. List it in full")
    return cards


def _instance(cards: list[_Card]) -> _Card | None:
    keywords = [card.keyword for card in cards]
    for scope in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(scope) != keywords.count(f"END {scope}"):
            raise ValueError(f"it is cut off: *{scope} has no *END {scope}")
        if keywords.count(scope) > 1:
            raise ValueError("it assembles several parts, which share no nodes. Merge them in one")
    return cards[keywords.index("INSTANCE")] if "INSTANCE" in keywords else None


def _placed(points: np.ndarray, instance: _Card | None) -> np.ndarray:
    """The points after an instance's translation and then its rotation."""
    values = parse_numbers(
        " ".join(instance.lines if instance else ()).replace(",", " "), "*INSTANCE"
    )
    if len(values) not in (0, 3, 10):
        raise ValueError("its *INSTANCE has neither a translation nor a rotation as its data")
    points = points + values[:3] if len(values) else points
    if len(values) == 10:
        origin, axis = values[3:6], values[6:9] - values[3:6]
        turn = Rotation.from_rotvec(np.radians(values[9]) * axis / np.linalg.norm(axis))
        points = origin + turn.apply(points - origin)
    return points


def _nodes(card: _Card) -> np.ndarray:
    """A label and three coordinates for each node. Those left out are zero."""
    text = " ".join(word or "0" for row in card.rows() for word in [*row, "", "", ""][:4])
    values = parse_numbers(text.upper().replace("D", "E"), "*NODE")
    if len(values) != 4 * len(card.lines):
        raise ValueError("its *NODE has fields that no commas separate")
    return values.reshape(-1, 4)


def _elements(card: _Card) -> tuple[int, np.ndarray]:
    """The dimension, and the label and the nodes of each element."""
    kind = card.option("TYPE").upper()
    sizes = {dim: int(m[1]) for dim, family in _FAMILIES.items() if (m := family.match(kind))}
    if beam := _BEAM.match(kind):
        sizes = {1: 3 if beam[1] == "2" else 2}
    if not sizes:
        require_simplices([f"elements of the type {kind}"])
    dim, nodes = sizes.popitem()
    values = whole(parse_numbers(" ".join(card.lines).replace(",", " "), "*ELEMENT"), "*ELEMENT")
    if len(values) % (1 + nodes):
        raise ValueError(f"it is cut off, or its {kind} elements do not have {nodes} nodes each")
    return dim, values.reshape(-1, 1 + nodes)


def _members(card: _Card, sets: _Sets, in_part: bool, is_mesh: bool) -> np.ndarray:
    card.option(card.keyword)
    parts = [np.empty(0, dtype=np.int64)]
    for row in card.rows():
        if not all(word.isdecimal() for word in row):
            parts += [
                sets.find(word, in_part or "INSTANCE" in card.options) for word in row if word
            ]
        elif is_mesh or "INSTANCE" in card.options:
            labels = whole(np.array(row, dtype=float), "a set")
            if "GENERATE" in card.options:
                start, stop, step = [*labels.tolist(), 1, 0][:3]
                if step < 1 or not 0 <= stop - start < 10**8:
                    raise ValueError(f"its *{card.keyword} has the impossible range {row}")
                labels = np.arange(start, stop + 1, step)
            parts.append(labels)
    return np.concatenate(parts)


def _linked(blocks: list[tuple[int, np.ndarray]], labels: np.ndarray) -> list[Elements]:
    """The elements, with rows in place of the labels of their nodes."""
    corners = [rows[:, 1 : dim + 2].ravel() for dim, rows in blocks if dim > 1]
    elements = []
    for dim, rows in blocks:
        nodes = rows[:, 1:]
        if dim == 1 and nodes.shape[1] == 3 and corners:
            # Abaqus lists the middle node second, and some programs last.
            is_middle = ~np.isin(nodes, np.concatenate(corners))
            nodes = np.take_along_axis(nodes, np.argsort(is_middle, kind="stable"), axis=1)
        elements.append(Elements.of(dim, rows_of(labels, nodes, "node")))
    return elements


def _faces(
    card: _Card, faces: list, elements: list[Elements], numbers: list[np.ndarray], dim: int
) -> Iterator[Elements]:
    """The facets of a *SURFACE: faces of cells, or elements that are facets themselves."""
    known = {f"S{i}": corners for i, corners in enumerate(_FACES.get(dim, ()), 1)}
    merged: dict[str, list[np.ndarray]] = {}
    for members, face in faces:
        merged.setdefault("".join(face).upper(), []).append(members)
    for face, parts in merged.items():
        rows_of(np.concatenate(numbers), members := np.concatenate(parts), "element")
        for block, own in zip(elements, numbers, strict=True):
            if block.dim < dim:
                yield block.grouped(0, np.isin(own, members))
            elif len(cells := block.vertices[np.isin(own, members)]):
                if face not in known:
                    name = card.option("NAME")
                    raise ValueError(f"its surface {name!r} must name faces among {list(known)}")
                yield Elements.of(dim - 1, cells[:, known[face]])


def _doubts(cards: list[_Card], file: MeshFile) -> Iterator[str]:
    kinds = [card.option("TYPE").upper() for card in cards if card.keyword == "ELEMENT"]
    if any("CAX" in kind for kind in kinds):
        yield "its elements are axisymmetric, but are read as a plane mesh"
    # The format has no end mark, so this is the one sign of a file that lost its last lines.
    used = np.concatenate([b.nodes.ravel() for b in file.elements if b.dim == file.dim])
    if idle := len(file.points) - len(np.unique(used)):
        yield f"{idle} of its nodes are in no cell: check that it is not cut off"
