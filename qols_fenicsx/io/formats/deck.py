"""The syntax of an Abaqus or CalculiX input deck: keyword lines, data lines and included files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from qols_fenicsx.io.formats.limits import check_expansion
from qols_fenicsx.io.formats.records import contents, decoded

_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE")
_FLAGS = ("GENERATE", "INTERNAL", "UNSORTED")
_PARAMETERS = (*_FLAGS, "COMBINE", "ELSET", "INPUT", "INSTANCE", "NAME", "NSET", "SYSTEM", "TYPE")
_DEEPEST_INCLUDE, _MOST_INCLUDES = 10, 10_000


@dataclass
class Card:
    """A keyword line, and the lines of data that follow it.

    Attributes:
        keyword: In upper case and without blanks.
        parameters: The values, by their full names in upper case.
        lines: The data.
    """

    keyword: str
    parameters: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> list[list[str]]:
        """The fields of each line."""
        return [_fields(line.rstrip(", \t")) for line in self.lines]

    def required(self, name: str) -> str:
        """A parameter that the keyword cannot do without."""
        if not self.parameters.get(name):
            raise ValueError(f"its *{self.keyword} lacks {name}: it may be cut off")
        return self.parameters[name]


class Deck:
    """The cards of a job, with those of included files in their place.

    Attributes:
        cards: The first has no keyword, and holds whatever comes before one.
        warnings: What the user must be told.
    """

    def __init__(self, path: Path):
        self.cards = [Card("", {})]
        self.warnings: list[str] = []
        self._folder = path.parent
        self._seen: set[Path] = set()
        self._includes = self._expanded = self._stored = 0
        self._read(path, 0)

    def _read(self, path: Path, depth: int) -> None:
        text = decoded(contents(path))
        self._expanded += len(text)
        if path.resolve() not in self._seen:
            self._seen.add(path.resolve())
            self._stored += len(text)
        check_expansion(self._expanded, self._stored)
        for line in _statements(text):
            if not line.startswith("*"):
                self.cards[-1].lines.append(line)
                continue
            card = _card(line)
            if card.keyword != "INCLUDE":
                self.cards.append(card)
            if card.keyword == "INCLUDE" or (
                card.keyword in _MESH_KEYWORDS and "INPUT" in card.parameters
            ):
                self._include(card.required("INPUT"), path, depth + 1)
        last = text.rpartition("\n")[2].strip().upper()
        if last and not last.startswith(("**", "*END")):
            if last.startswith("*") or self.cards[-1].keyword in _MESH_KEYWORDS:
                self.warnings.append(
                    f"the last line of {path.name} has no end: check that it is not cut off"
                )

    def _include(self, name: str, parent: Path, depth: int) -> None:
        self._includes += 1
        if depth > _DEEPEST_INCLUDE or self._includes > _MOST_INCLUDES:
            raise ValueError(
                f"it includes itself, or more than the limit of {_MOST_INCLUDES:,} files "
                f"in {_DEEPEST_INCLUDE} levels"
            )
        # Both solvers look in the job's folder, whichever file names the other.
        places = [folder / name.replace("\\", "/") for folder in (self._folder, parent.parent)]
        if not (found := [place for place in places if place.is_file()]):
            raise ValueError(f"it includes {places[0]}, which is missing")
        self._read(found[0], depth)


def _statements(text: str) -> Iterator[str]:
    """The lines that are not comments, with each keyword line joined to its continuations."""
    held = ""
    for line in map(str.strip, text.split("\n")):
        if not line or line.startswith("**"):
            continue
        # A comma at the end announces more parameters, but some programs put one before the data.
        if held.startswith("*") and held.endswith(",") and _has_parameters(line):
            held += line
            continue
        if held:
            yield held
        held = line
    if held:
        yield held


def _has_parameters(line: str) -> bool:
    return not line.startswith("*") and ("=" in line or _fields(line)[0].upper() in _FLAGS)


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    words = re.findall(r'((?:"[^"]*"|[^,])*),', line + ",")
    return [word.replace('"', "").strip() for word in words]


def _card(line: str) -> Card:
    keyword, *parameters = _fields(line[1:])
    pairs = (parameter.partition("=") for parameter in parameters if parameter)
    values = {_full_name(name): value.strip() for name, _, value in pairs}
    return Card("".join(keyword.upper().split()), values)


def _full_name(parameter: str) -> str:
    """Abaqus takes any start of a name that is not ambiguous, such as GEN for GENERATE."""
    start = "".join(parameter.upper().split())
    names = [name for name in _PARAMETERS if name.startswith(start) or start.startswith(name)]
    return names[0] if len(names) == 1 else start
