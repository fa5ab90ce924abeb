"""The sets and surfaces of an Abaqus or CalculiX input deck."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from qols_fenicsx.io.formats.abaqus_elements import DeckMesh
from qols_fenicsx.io.formats.deck import Card
from qols_fenicsx.io.formats.limits import check_members
from qols_fenicsx.io.formats.records import (
    joined,
    parse_numbers,
    whole,
)

_LONGEST_RANGE = 10**7
_COMBINATIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}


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


class DeckGroups:
    """The sets and surfaces of a deck, as rows of its mesh."""

    def __init__(self, mesh: DeckMesh, instance: str, has_assembly: bool):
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
