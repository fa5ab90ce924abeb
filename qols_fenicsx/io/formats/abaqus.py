"""A parser of the mesh in an Abaqus or CalculiX input deck, with its sets and surfaces.

meshio's knows few element types, reads no surfaces, and can give a set to the wrong elements.
"""

import re
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from qols_fenicsx.io.formats.contacts import neighbours, sides_of
from qols_fenicsx.io.formats.deck import Card, Deck
from qols_fenicsx.io.formats.limits import check_members
from qols_fenicsx.io.formats.records import (
    Elements,
    Labels,
    MeshFile,
    joined,
    parse_numbers,
    require_simplices,
    whole,
)

# The dimension of each family of elements, and its types. The number of nodes follows the family.
_FAMILIES = {
    "solid": (3, re.compile(r"(?:(?:D|A|DC|EM)?C|Q)3D(\d+)")),
    "plane": (2, re.compile(r"(?:CPS|CPEG?|CG?AX|(?:D|A|EM)C2D|[DA]CAX)(\d)")),
    "shell": (2, re.compile(r"(?:STRI|D?S|R3D|M3D|SFM3D)(\d)")),
    "line": (1, re.compile(r"(?:T[23]D|R2D|DC1D)([23])")),
}
_BEAM = re.compile(r"(?:B|PIPE)[23]([123])")
_DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|DCOUP|SPRING|DASHPOT|CONN[23]D|D?GAP|JOINT|ITS")
_SOLIDS = {5: "pyramids", 6: "prisms", 15: "prisms"}
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_LONGEST_RANGE = 10**7

# A face is `_PLACES` times its element's row, plus its opposite corner or `_WHOLE`.
_PLACES, _WHOLE = 5, 4
_EDGES = {"E1": 2, "E2": 0, "E3": 1}
_BOTH_SIDES = dict.fromkeys(("SPOS", "SNEG"), _WHOLE)
# Abaqus calls a shell's edges E1 to E3. CalculiX counts its two sides first, and then the edges.
_FACES = {
    "solid": {"S1": 3, "S2": 2, "S3": 0, "S4": 1},
    "plane": {"S1": 2, "S2": 0, "S3": 1, "SN": _WHOLE, "SP": _WHOLE} | _EDGES | _BOTH_SIDES,
    "shell": {"S3": 2, "S4": 0, "S5": 1, "S1": _WHOLE, "S2": _WHOLE} | _EDGES | _BOTH_SIDES,
}
_COMBINATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


class _Block(NamedTuple):
    """The elements of one card, with the labels of their nodes. Discrete ones have no nodes."""

    family: str
    dim: int
    labels: np.ndarray
    nodes: np.ndarray


class _Sets:
    """Sets of nodes, elements or faces. Case does not matter, and a part has names of its own.

    Args:
        instance: The name that leads from the assembly into the part.
        entities: The number of the mesh's nodes and elements, which limits that of the members.
    """

    def __init__(self, instance: str, entities: int):
        self._instance, self._entities, self._count = instance, entities, 0
        self._members: dict[tuple[bool, str], list[np.ndarray]] = {}
        self._shown: dict[tuple[bool, str], str] = {}

    def counted(self, members: np.ndarray) -> np.ndarray:
        """Members that a name or a range stands for, unless they take the sum past its limit."""
        self._count += len(members)
        check_members(self._count, self._entities)
        return members

    def add(self, card: Card, name: str, members: np.ndarray, in_part: bool) -> None:
        """Add members to a set, which is made if need be."""
        self._members.setdefault((in_part, name.upper()), []).append(members)
        if "INTERNAL" not in card.parameters:
            self._shown.setdefault((in_part, name.upper()), name)

    def local(self, word: str) -> str:
        """A name or a label without the instance's name before it."""
        _, dot, rest = f".{word.upper()}".partition(f".{self._instance.upper()}.")
        return rest if dot and self._instance else word.upper()

    def find(self, word: str, in_part: bool) -> np.ndarray | None:
        """The members of a set, if there is one of this name."""
        for key in ((in_part, word.upper()), (True, self.local(word)), (False, word.upper())):
            if key in self._members:
                return self.counted(self._merged(key))
        return None

    def named(self) -> Iterator[tuple[str, np.ndarray]]:
        """The user's sets. One of a part takes the instance's name if the assembly has its own."""
        for (in_part, key), name in self._shown.items():
            prefix = f"{self._instance}." if in_part and (False, key) in self._shown else ""
            yield prefix + name, self._merged((in_part, key))

    def _merged(self, key: tuple[bool, str]) -> np.ndarray:
        return np.unique(joined(self._members[key]))


class _Mesh:
    """The nodes and elements of a deck. Both are known by their rows, in the order of the file."""

    def __init__(self, cards: list[Card]):
        tables = list(_node_tables(cards))
        blocks = [_elements(card) for card in cards if card.keyword == "ELEMENT"]
        require_simplices(
            "quadrilaterals" if dim == 2 else _SOLIDS.get(nodes.shape[1], "hexahedra")
            for _, dim, _, nodes in blocks
            if dim > 1 and nodes.shape[1] not in {2: (3, 6), 3: (4, 10)}[dim]
        )
        self.dim = max((block.dim for block in blocks if len(block.labels)), default=0)
        if self.dim < 2:
            raise ValueError("it has no triangles or tetrahedra: it is cut off, or is no mesh")
        table = np.concatenate([np.empty((0, 4)), *tables])
        self.points = table[:, 1:]
        self.labels = {
            "NSET": Labels(whole(table[:, 0], "*NODE"), "node"),
            "ELSET": Labels(joined(block.labels for block in blocks), "element"),
        }
        sizes = [len(block.labels) for block in blocks]
        # The rows that each *NODE and each *ELEMENT defines, card after card.
        self.defined = {
            keyword: iter(np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1]))
            for keyword, counts in (("NODE", [len(t) for t in tables]), ("ELEMENT", sizes))
        }
        self.families = np.repeat([block.family for block in blocks], sizes)
        self.dims = np.repeat([block.dim for block in blocks], sizes)
        self.widths = np.repeat([block.nodes.shape[1] for block in blocks], sizes)
        # The nodes of each element, padded with -1.
        self.nodes = np.full((sum(sizes), self.widths.max()), -1)
        listed = joined(block.nodes.ravel() for block in blocks)
        is_node = np.arange(self.nodes.shape[1]) < self.widths[:, None]
        self.nodes[is_node] = self.labels["NSET"].rows(listed)
        self._move_middle_nodes_last()

    def _move_middle_nodes_last(self) -> None:
        """Abaqus lists the middle node of a line second, and some programs last."""
        lines = (self.dims == 1) & (self.widths == 3)
        corners = joined(self.nodes[self.dims == dim, : dim + 1].ravel() for dim in (2, 3))
        nodes = self.nodes[lines, :3]
        order = np.argsort(~np.isin(nodes, corners), kind="stable")
        self.nodes[lines, :3] = np.take_along_axis(nodes, order, axis=1)

    def elements(self, rows: np.ndarray) -> list[Elements]:
        """These elements, without the discrete ones."""
        kinds = 100 * self.dims[rows] + self.widths[rows]
        return [
            Elements.of(kind // 100, self.nodes[rows[kinds == kind], : kind % 100])
            for kind in dict.fromkeys(kinds.tolist())
            if kind
        ]

    def faces(self, rows: np.ndarray, label: str, surface: str) -> Iterator[np.ndarray]:
        """The faces of these elements that a label of *SURFACE stands for."""
        for family in np.unique(self.families[rows]).tolist():
            own, known = rows[self.families[rows] == family], _FACES.get(family, {})
            if self.dims[own[0]] < self.dim:
                # The edges and ends of such elements are no facets.
                if known.get(label, _WHOLE) == _WHOLE and not label.startswith("E"):
                    yield _PLACES * own + _WHOLE
            elif label in known:
                yield _PLACES * own + known[label]
            elif (family, label) == ("shell", ""):
                yield _PLACES * own + _WHOLE
            elif label in ("", "EDGE", "INTERIOR"):
                cells, corners = np.nonzero(self._is_free[own] != (label == "INTERIOR"))
                yield _PLACES * own[cells] + corners
            else:
                raise ValueError(f"its surface {surface!r} must name faces among {list(known)}")

    def elements_of_faces(self, faces: np.ndarray) -> list[Elements]:
        """Faces as facets, and whole elements as themselves."""
        rows, places = np.divmod(faces, _PLACES)
        cells, corners = rows[places != _WHOLE], places[places != _WHOLE]
        sides = sides_of(self.nodes[cells, : self.dim + 1])
        facets = sides[(self.dim + 1) * np.arange(len(cells)) + corners]
        return [Elements.of(self.dim - 1, facets), *self.elements(rows[places == _WHOLE])]

    @cached_property
    def _is_free(self) -> np.ndarray:
        """For each element and corner, whether the opposite face is on the boundary."""
        is_free, is_cell = np.zeros((len(self.dims), self.dim + 1), bool), self.dims == self.dim
        others = neighbours(self.nodes[is_cell, : self.dim + 1])
        is_free[is_cell] = others.reshape(-1, self.dim + 1) < 0
        return is_free


class _Groups:
    """The sets and surfaces of a deck, as rows of its mesh."""

    def __init__(self, mesh: _Mesh, instance: str, has_assembly: bool):
        self._mesh, self._has_assembly = mesh, has_assembly
        self._entities = len(mesh.points) + len(mesh.nodes)
        self.sets = {
            kind: _Sets(instance, self._entities)
            for kind in ("NSET", "ELSET", "SURFACE", "NODE SURFACE")
        }
        self.undefined: dict[str, None] = {}
        self.unread: list[str] = []

    def read_set(self, card: Card, in_part: bool) -> None:
        """Take in a *NODE, *ELEMENT, *NSET or *ELSET."""
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        if kind != card.keyword:
            rows = next(self._mesh.defined[card.keyword]) if self._is_mesh(in_part) else joined([])
            if name := card.parameters.get(kind):
                self.sets[kind].add(card, name, rows, in_part)
            return
        name, is_inside = card.required(kind), in_part or "INSTANCE" in card.parameters
        if "GENERATE" in card.parameters:
            rows = joined(self._range(kind, row, is_inside) for row in card.rows())
        else:
            rows = self._listed(kind, [w for row in card.rows() for w in row], is_inside, name)
        if kind == "NSET" and "ELSET" in card.parameters:
            elements = self._listed("ELSET", [card.required("ELSET")], is_inside, name)
            nodes = self._mesh.nodes[elements]
            rows = joined([rows, nodes[nodes >= 0]])
        self.sets[kind].add(card, name, rows, in_part)

    def read_surface(self, card: Card, in_part: bool) -> None:
        """Take in a *SURFACE."""
        name, kind = card.required("NAME"), card.parameters.get("TYPE", "ELEMENT").upper()
        if "COMBINE" in card.parameters:
            self._combine(card, name, in_part)
        elif kind == "NODE":
            nodes = self._listed("NSET", [row[0] for row in card.rows()], in_part, name)
            self.sets["NODE SURFACE"].add(card, name, nodes, in_part)
        elif kind == "ELEMENT" and "CROP" not in card.parameters:
            words: dict[str, list[str]] = {}
            for word, label, *_ in ([*row, ""] for row in card.rows()):
                words.setdefault(label.upper(), []).append(word)
            faces: list[np.ndarray] = []
            for label, own in words.items():
                if "" in own:  # A blank stands for the whole model.
                    rows = self.sets["ELSET"].counted(np.arange(len(self._mesh.nodes)))
                else:
                    rows = self._listed("ELSET", own, in_part, name)
                faces += self._mesh.faces(rows, label, name)
            self.sets["SURFACE"].add(card, name, joined(faces), in_part)
        else:
            self.unread.append(name)

    def _combine(self, card: Card, name: str, in_part: bool) -> None:
        operation = _COMBINATIONS.get(card.parameters["COMBINE"].upper())
        words = [word for row in card.rows() for word in row]
        for sets in (self.sets["SURFACE"], self.sets["NODE SURFACE"]):
            found = [members for word in words if (members := sets.find(word, in_part)) is not None]
            if operation and words and len(found) == len(words):
                sets.add(card, name, reduce(operation, found), in_part)
                return
        self.unread.append(name)

    def _is_mesh(self, in_part: bool) -> bool:
        """What an assembly defines itself are reference points and connectors, with own labels."""
        return in_part or not self._has_assembly

    def _listed(self, kind: str, words: list[str], in_part: bool, owner: str) -> np.ndarray:
        """The rows that labels and the names of sets stand for."""
        sets, labels, parts = self.sets[kind], [], []
        for word in filter(None, words):
            if word.isdecimal():
                labels += [word] * self._is_mesh(in_part)
            elif (members := sets.find(word, in_part)) is not None:
                parts.append(members)
            elif sets.local(word).isdecimal():
                labels.append(sets.local(word))
            else:
                raise ValueError(f"it refers to the undefined set {word!r}: it may be cut off")
        rows = self._mesh.labels[kind].find(whole(np.array(labels, dtype=float), "a set"))
        if (rows < 0).any():
            self.undefined[owner] = None
        return joined([rows[rows >= 0], *parts])

    def _range(self, kind: str, row: list[str], in_part: bool) -> np.ndarray:
        """The rows of the labels that exist in a range."""
        values = whole(parse_numbers(" ".join(row), f"a range of *{kind}"), "a range").tolist()
        start, stop, step = [*values, 1][:3] if len(values) > 1 else (0, 0, 0)
        if step < 1 or stop < start or len(values) > 3:
            raise ValueError(f"its *{kind} has the impossible range {row}: it may be cut off")
        if (stop - start) // step >= _LONGEST_RANGE + self._entities:
            raise ValueError(
                f"its *{kind} has the range {row}, which is longer than the mesh by more than the "
                f"limit of {_LONGEST_RANGE:,} labels. End it at the last label"
            )
        if not self._is_mesh(in_part):
            return joined([])
        return self.sets[kind].counted(self._mesh.labels[kind].in_range(start, stop, step))


def read_abaqus(path: Path) -> MeshFile:
    """Parse an input deck, or raise a ValueError that says what is wrong with it."""
    deck = Deck(path)
    instance, scoped = _instance(deck.cards), list(_scoped(deck.cards))
    cards = [card for card, in_part in scoped if in_part or instance is None]
    mesh = _Mesh(cards)
    owner = instance or next((card for card in deck.cards if card.keyword == "PART"), None)
    groups = _Groups(mesh, owner.parameters.get("NAME", "") if owner else "", instance is not None)
    for card, in_part in scoped:
        if card.keyword in ("NODE", "ELEMENT", "NSET", "ELSET"):
            groups.read_set(card, in_part)
    for card, in_part in scoped:
        if card.keyword == "SURFACE":
            groups.read_surface(card, in_part)

    file = MeshFile(_placed(mesh.points, instance), mesh.elements(np.arange(len(mesh.nodes))))
    file.warnings += [*deck.warnings, *_warnings(cards, mesh, groups)]
    _add_groups(file, mesh, {kind: dict(sets.named()) for kind, sets in groups.sets.items()})
    return file


def _add_groups(file: MeshFile, mesh: _Mesh, sets: dict[str, dict[str, np.ndarray]]) -> None:
    """Add the sets, and then the surfaces. These may have the name of a set that differs."""

    def renamed(name: str) -> str:
        file.warnings.append(
            f"a set and a surface are called {name!r}, so the second is 'surface {name}'"
        )
        return f"surface {name}"

    named = [(name, mesh.elements(rows)) for name, rows in sets["ELSET"].items()]
    for name, faces in sets["SURFACE"].items():
        blocks = mesh.elements_of_faces(faces)
        if name in sets["ELSET"]:
            ours, theirs = _simplices(blocks), _simplices(mesh.elements(sets["ELSET"][name]))
            if any(ours[dim] != theirs[dim] for dim in ours.keys() & theirs.keys()):
                name = renamed(name)
        named.append((name, blocks))
    file.add_groups(named)
    file.node_sets |= sets["NSET"]
    for name, nodes in sets["NODE SURFACE"].items():
        is_taken = not np.array_equal(file.node_sets.get(name, nodes), nodes)
        file.node_sets[renamed(name) if is_taken else name] = nodes


def _simplices(blocks: list[Elements]) -> dict[int, set[frozenset[int]]]:
    found: dict[int, set[frozenset[int]]] = {}
    for block in (block for block in blocks if len(block.nodes)):
        found.setdefault(block.dim, set()).update(map(frozenset, block.vertices.tolist()))
    return found


def _scoped(cards: list[Card]) -> Iterator[tuple[Card, bool]]:
    """Each card, and whether it is within the part or its instance."""
    in_part = False
    for card in cards:
        is_mapped = card.keyword == "NODE" and card.parameters.get("SYSTEM", "R").upper() != "R"
        if card.lines and (card.keyword in _GENERATORS or is_mapped):
            raise ValueError(f"its *{card.keyword} generates or maps the mesh. List it in full")
        if card.keyword in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
            in_part = not card.keyword.startswith("END")
        yield card, in_part


def _instance(cards: list[Card]) -> Card | None:
    keywords = [card.keyword for card in cards]
    for scope in ("PART", "INSTANCE", "ASSEMBLY"):
        if keywords.count(scope) != keywords.count(f"END{scope}"):
            raise ValueError(f"it is cut off: *{scope} has no *END {scope}")
        if keywords.count(scope) > 1:
            raise ValueError("it assembles several parts, which share no nodes. Merge them in one")
    return cards[keywords.index("INSTANCE")] if "INSTANCE" in keywords else None


def _placed(points: np.ndarray, instance: Card | None) -> np.ndarray:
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


def _node_tables(cards: list[Card]) -> Iterator[np.ndarray]:
    """The rows of each *NODE, with global coordinates in place of those of the last *SYSTEM."""
    system = None
    for card in cards:
        if card.keyword == "SYSTEM":
            system = _system(card) if card.lines else None
        elif card.keyword == "NODE":
            table = _nodes(card)
            if system is not None:
                table[:, 1:] = system[0] + table[:, 1:] @ system[1]
            yield table


def _system(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, from up to three points: the origin, on x, and in the xy plane."""
    values = parse_numbers(" ".join(w or "0" for row in card.rows() for w in row), "*SYSTEM")
    if len(values) not in (3, 6, 9):
        raise ValueError("its *SYSTEM must give one, two or three points of three coordinates")
    origin, spans = values[:3], values[3:].reshape(-1, 3) - values[:3]
    x = spans[0] if len(spans) else np.array([1.0, 0, 0])
    z = np.cross(*spans) if len(spans) == 2 else np.array([0, 0, 1.0])
    axes = np.array([np.cross(np.cross(z, x), z), np.cross(z, x), z])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise ValueError("the points of its *SYSTEM do not determine three axes")
    return origin, axes / lengths


def _nodes(card: Card) -> np.ndarray:
    """A label and three coordinates for each node. Those left out are zero."""
    text = " ".join(word or "0" for row in card.rows() for word in [*row, "", "", ""][:4])
    values = parse_numbers(text.upper().replace("D", "E"), "*NODE")
    if len(values) != 4 * len(card.lines):
        raise ValueError("its *NODE has fields that no commas separate")
    return values.reshape(-1, 4)


def _elements(card: Card) -> _Block:
    kind = card.required("TYPE").upper()
    if _DISCRETE.match(kind):
        labels = parse_numbers(" ".join(row[0] for row in card.rows()), "*ELEMENT")
        return _Block("discrete", 0, whole(labels, "*ELEMENT"), np.empty((len(labels), 0), int))
    found = [
        (f, dim, int(m[1])) for f, (dim, types) in _FAMILIES.items() if (m := types.match(kind))
    ]
    if beam := _BEAM.match(kind):
        found = [("line", 1, 3 if beam[1] == "2" else 2)]
    if not found:
        require_simplices([f"elements of the type {kind}"])
    family, dim, nodes = found[0]
    values = whole(parse_numbers(" ".join(card.lines).replace(",", " "), "*ELEMENT"), "*ELEMENT")
    if len(values) % (1 + nodes):
        raise ValueError(f"it is cut off, or its {kind} elements do not have {nodes} nodes each")
    rows = values.reshape(-1, 1 + nodes)
    return _Block(family, dim, rows[:, 0], rows[:, 1:])


def _warnings(cards: list[Card], mesh: _Mesh, groups: _Groups) -> Iterator[str]:
    kinds = {card.required("TYPE").upper() for card in cards if card.keyword == "ELEMENT"}
    if any("AX" in kind for kind in kinds):
        yield "its elements are axisymmetric, but are read as a plane mesh"
    if discrete := sorted(filter(_DISCRETE.match, kinds)):
        yield f"its elements of the types {discrete} are neither cells nor facets, and are ignored"
    if groups.undefined:
        yield f"the sets {list(groups.undefined)} list undefined labels, which are ignored"
    if groups.unread:
        yield f"the surfaces {groups.unread} are not given by elements or nodes, and are ignored"
    # The format has no end mark, so this is the one sign of a file that lost its last lines.
    used = np.unique(mesh.nodes[mesh.dims == mesh.dim])
    if idle := len(mesh.points) - np.count_nonzero(used >= 0):
        yield f"{idle} of its nodes are in no cell: check that it is not cut off"
