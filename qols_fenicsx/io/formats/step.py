"""The records of a STEP file (ISO 10303-21), which hold names and units that Gmsh does not tell."""

import re
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

# As in OpenCASCADE, an apostrophe ends a string only where a value can end.
_STRING_OR_COMMENT = re.compile(r"'(?>''|.)*?'(?=\s*(?:[,)]|/\*))|/\*.*?\*/")
_STRING = re.compile(r"'(\d+)'")
# What programs write where the user gave no name.
_NO_NAME = re.compile(
    r"\d*|NONE|SOLID|COMPOUND|SHELL|FACE|Shapes|=>.*|Open CASCADE STEP translator.*"
)
_ESCAPE = re.compile(
    r"\\X([24])\\((?:[0-9A-F]{4})+)\\X0\\|\\X\\([0-9A-F]{2})|\\S\\(.)|\\P([A-I])\\|\\\\"
)
_METRES = {"KILO": 1e3, "DECI": 0.1, "CENTI": 1e-2, "MILLI": 1e-3, "MICRO": 1e-6, "NANO": 1e-9}


def check_complete(text: str) -> None:
    """Raise unless this is the text of a whole STEP file."""
    if "ISO-10303-21" not in text[:1000]:
        raise ValueError("it does not begin with ISO-10303-21, so it is not a STEP file")
    if "END-ISO-10303-21" not in text:
        raise ValueError("it is cut off: END-ISO-10303-21 is missing")


class StepFile:
    """The records of a file.

    Attributes:
        records: By number, their text without spaces. A number in quotes stands for each string.
    """

    def __init__(self, text: str):
        self._strings: list[str] = []

        def masked(match: re.Match) -> str:
            self._strings.append(match[0])
            return f"'{len(self._strings) - 1}'" if match[0][0] == "'" else ""

        text = "".join(_STRING_OR_COMMENT.sub(masked, text.replace("\n", "")).split())
        self._header = text.partition("ENDSEC;")[0]
        self.records = {int(n): record for n, record in re.findall(r"#(\d+)=([^;]*);", text)}
        self._last = max(self.records, default=0)
        self._kinds = defaultdict(list)
        for number, record in self.records.items():
            simple = record.partition("(")[0]
            for kind in [simple] if simple else re.findall(r"(\w+)\(", record):
                self._kinds[kind].append(number)

    def of_kind(self, *kinds: str) -> list[int]:
        """The records of these kinds."""
        return [number for kind in kinds for number in self._kinds[kind]]

    def refs(self, number: int) -> list[int]:
        """The records that a record refers to, in its order."""
        return list(map(int, re.findall(r"#(\d+)", self.records.get(number, ""))))

    def reached(self, numbers: Iterable[int]) -> set[int]:
        """Some records, and all that they depend on."""
        found: set[int] = set()
        new = set(numbers)
        while new:
            found |= new
            new = {other for number in new for other in self.refs(number)} - found
        return found & self.records.keys()

    def strings(self, number: int) -> list[str]:
        """A record's strings, as plain text."""
        return [_plain(self._strings[int(i)]) for i in _STRING.findall(self.records[number])]

    def vector(self, number: int) -> np.ndarray:
        """The coordinates of a point or a direction."""
        return np.array(self.records[number].rpartition("(")[2].rstrip(")").split(","), float)

    def unit(self, representation: int) -> tuple[str, float]:
        """The name of a representation's unit of length, and its millimetres."""
        units = self.refs(self.refs(representation)[-1])
        found = [self._unit(n) for n in units if "LENGTH_UNIT(" in self.records.get(n, "")]
        return found[0] if found else ("millimetre", 1.0)

    def _unit(self, number: int) -> tuple[str, float]:
        if si := re.search(r"SI_UNIT\(\W*(\w*)\W*,", self.records[number]):
            return f"{si[1].lower()}metre", 1e3 * _METRES.get(si[1], 1.0 if not si[1] else np.nan)
        measure = self.refs(number)[0]
        factor = re.search(r"\(([-+.\dEe]+)[,)]", self.records[measure])
        size = float(factor[1] if factor else "nan") * self._unit(self.refs(measure)[-1])[1]
        return self.strings(number)[0].lower(), size

    def add(self, *records: str) -> int:
        """Add records, in each of which `{}` refers to the one before. Give the last's number."""
        for record in records:
            self.records[self._last + 1] = record.format(f"#{self._last}")
            self._last += 1
        return self._last

    def text(self, numbers: Iterable[int]) -> str:
        """A file of some records."""
        data = "".join(f"#{n}={self.records[n]};" for n in numbers)
        text = f"{self._header}ENDSEC;DATA;{data}ENDSEC;END-ISO-10303-21;".replace(";", ";\n")
        return _STRING.sub(lambda string: self._strings[int(string[1])], text)


def is_name(label: str) -> bool:
    """Whether a user gave this label."""
    return not _NO_NAME.fullmatch(label)


def _plain(string: str) -> str:
    page = "iso8859-1"

    def decoded(escape: re.Match) -> str:
        nonlocal page
        width, wide, byte, shifted, letter = escape.groups()
        if wide:
            return bytes.fromhex(wide).decode(f"utf-{8 * int(width)}-be", errors="replace")
        if shifted:
            return bytes([ord(shifted) % 128 + 128]).decode(page, errors="replace")
        if letter:
            page = f"iso8859-{ord(letter) - ord('A') + 1}"
            return ""
        return chr(int(byte, 16)) if byte else "\\"

    return _ESCAPE.sub(decoded, string[1:-1].replace("''", "'")).strip()
