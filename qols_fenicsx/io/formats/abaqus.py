"""A parser of the mesh in an Abaqus or CalculiX input deck, with its sets and surfaces.

meshio's knows few element types, reads no surfaces, and can give a set to the wrong elements.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from qols_fenicsx.io.formats.abaqus_elements import DISCRETE, DeckMesh
from qols_fenicsx.io.formats.abaqus_sets import DeckGroups
from qols_fenicsx.io.formats.deck import Card, Deck
from qols_fenicsx.io.formats.records import (
    Elements,
    MeshFile,
    parse_numbers,
)

_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


def read_abaqus(path: Path) -> MeshFile:
    """Parse an input deck, or raise a ValueError that says what is wrong with it."""
    deck = Deck(path)
    instance, scoped = _instance(deck.cards), list(_scoped(deck.cards))
    cards = [card for card, in_part in scoped if in_part or instance is None]
    mesh = DeckMesh(cards)
    owner = instance or next((card for card in deck.cards if card.keyword == "PART"), None)
    groups = DeckGroups(
        mesh, owner.parameters.get("NAME", "") if owner else "", instance is not None
    )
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


def _add_groups(file: MeshFile, mesh: DeckMesh, sets: dict[str, dict[str, np.ndarray]]) -> None:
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


def _warnings(cards: list[Card], mesh: DeckMesh, groups: DeckGroups) -> Iterator[str]:
    kinds = {card.required("TYPE").upper() for card in cards if card.keyword == "ELEMENT"}
    if any("AX" in kind for kind in kinds):
        yield "its elements are axisymmetric, but are read as a plane mesh"
    if discrete := sorted(filter(DISCRETE.match, kinds)):
        yield f"its elements of the types {discrete} are neither cells nor facets, and are ignored"
    if groups.undefined:
        yield f"the sets {list(groups.undefined)} list undefined labels, which are ignored"
    if groups.unread:
        yield f"the surfaces {groups.unread} are not given by elements or nodes, and are ignored"
    # The format has no end mark, so this is the one sign of a file that lost its last lines.
    used = np.unique(mesh.nodes[mesh.dims == mesh.dim])
    if idle := len(mesh.points) - np.count_nonzero(used >= 0):
        yield f"{idle} of its nodes are in no cell: check that it is not cut off"
