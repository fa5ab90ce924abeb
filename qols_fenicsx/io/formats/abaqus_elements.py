"""The nodes and elements of an Abaqus or CalculiX input deck, and the labels of their faces."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qols_fenicsx.io.formats.contacts import neighbours, sides_of
from qols_fenicsx.io.formats.deck import Card
from qols_fenicsx.io.formats.records import (
    Elements,
    Labels,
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
DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|DCOUP|SPRING|DASHPOT|CONN[23]D|D?GAP|JOINT|ITS")
_SOLIDS = {5: "pyramids", 6: "prisms", 15: "prisms"}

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


class _Block(NamedTuple):
    """The elements of one card, with the labels of their nodes. Discrete ones have no nodes."""

    family: str
    dim: int
    labels: np.ndarray
    nodes: np.ndarray


class DeckMesh:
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
    if DISCRETE.match(kind):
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
