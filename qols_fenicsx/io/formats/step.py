"""The names and the unit in a STEP file, neither of which Gmsh reports.

Gmsh does report the colours of faces, though outside an assembly alone can they be trusted. So a
copy of the file is taken apart, and its faces are painted with colours that stand for the names.
"""

import re

_STRING = r"'((?:[^']|'')*)'"
_FACE = re.compile(rf"#(\d+)\s*=\s*(?:ADVANCED_FACE|FACE_SURFACE)\s*\(\s*{_STRING}")
_SOLID = re.compile(rf"(?:MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(\s*{_STRING}\s*,\s*#(\d+)")
_SHELL = re.compile(rf"#(\d+)\s*=\s*CLOSED_SHELL\s*\(\s*{_STRING}\s*,\s*\(([^)]*)")
_UNIT = re.compile(r"#(\d+)\s*=\s*\(([^;]*LENGTH_UNIT\s*\(\s*\)[^;]*);")
_CONTEXT = re.compile(r"#(\d+)\s*=\s*\([^;]*GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(\s*\(([^)]*)\)")
_STYLES_AND_ASSEMBLY = re.compile(
    r"#\d+\s*=\s*(\w*STYLED_ITEM|MECHANICAL_DESIGN_GEOM\w+|DRAUGHTING_MODEL"
    r"|NEXT_ASSEMBLY_USAGE_OCCURRENCE|CONTEXT_DEPENDENT_SHAPE_REPRESENTATION)"
    rf"(?:[^;']|{_STRING})*+;"
)
# What programs write where the user gave no name.
_NO_NAME = re.compile(
    r"\d*|NONE|SOLID|COMPOUND|SHELL|FACE|Shapes|=>.*|Open CASCADE STEP translator.*"
)
_PART = re.compile(rf"(\bPRODUCT|NEXT_ASSEMBLY_USAGE_OCCURRENCE)\s*\((?:[^;']|{_STRING})*+;")
_PART_NAME = re.compile(rf"\bPRODUCT\s*\(\s*{_STRING}\s*,\s*{_STRING}")
_ESCAPE = re.compile(
    r"\\X([24])\\((?:[0-9A-F]{4})+)\\X0\\|\\X\\([0-9A-F]{2})|\\S\\(.)|\\P([A-I])\\|\\\\"
)
# Gmsh joins the names of an assembly by slashes, so this stands in for those within a name.
_SLASH = "<slash>"
# A colour's red and green hold its number, and its blue this mark.
_MARK = 77

# For each colour: the name of its faces, and the names of the solids that they enclose.
type Legend = list[tuple[list[int], str, tuple[str, ...]]]


def check_complete(text: str) -> None:
    """Raise unless this is the text of a whole STEP file."""
    if "ISO-10303-21" not in text[:1000]:
        raise ValueError("it does not begin with ISO-10303-21, so it is not a STEP file")
    if "END-ISO-10303-21" not in text:
        raise ValueError("it is cut off: END-ISO-10303-21 is missing")


def without_slashes(text: str) -> str:
    """The text with a stand-in for each slash in the names of parts and instances."""

    def masked(record: re.Match) -> str:
        return re.sub(_STRING, lambda string: string[0].replace("/", _SLASH), record[0])

    return _PART.sub(masked, text)


def part_numbers(text: str) -> set[str]:
    """The names of parts that are all digits. Elsewhere, such a name is a program's counter."""
    return {name for own, label in _PART_NAME.findall(text) if (name := label or own).isdigit()}


def given_names(labels: list[str], numbers: set[str]) -> list[str]:
    """Those of Gmsh's labels that a user gave, as they were given."""
    return [x.replace(_SLASH, "/") for x in labels if _is_name(x) or x in numbers]


def _is_name(label: str) -> bool:
    return not _NO_NAME.fullmatch(label.strip())


def other_units(text: str) -> list[str]:
    """The units of length, other than millimetres, that the shapes are given in."""
    used = {n for _, units in _CONTEXT.findall(text) for n in re.findall(r"\d+", units)}
    names = set()
    for number, record in _UNIT.findall(text):
        name = re.search(rf"CONVERSION_BASED_UNIT\s*\(\s*{_STRING}|SI_UNIT\s*\(([^)]*)", record)
        if name and number in used:
            names.add(re.sub(r"[^a-z]", "", (name[1] or name[2] or "").lower()))
    return sorted(names - {"millimetre", "millimeter", "mm"})


def painted(text: str) -> tuple[str, Legend]:
    """The painted copy, and what its colours stand for. A file without names has no legend."""
    shells = {number: re.findall(r"\d+", faces) for number, _, faces in _SHELL.findall(text)}
    solids: dict[str, tuple[str, ...]] = {}
    for label, shell in _SOLID.findall(text):
        for face in shells.get(shell, ()):
            solids[face] = (*solids.get(face, ()), _name(label))
    kinds: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for face, label in _FACE.findall(text):
        kinds.setdefault((_name(label), solids.get(face, ())), []).append(face)
    context = _CONTEXT.search(text)
    if not context or not any(name or any(owners) for name, owners in kinds):
        return text, []

    records: list[str] = []
    start = max(map(int, re.findall(r"#(\d+)\s*=", text))) + 1

    def add(record: str) -> str:
        records.append(f"#{start + len(records)}={record};\n")
        return f"#{start + len(records) - 1}"

    legend, items = [], []
    for index, (kind, faces) in enumerate(kinds.items()):
        colour = [*divmod(index, 256), _MARK]
        style = add(f"COLOUR_RGB('',{','.join(f'{value / 255:.9f}' for value in colour)})")
        for wrapper in (
            "FILL_AREA_STYLE_COLOUR('',{})",
            "FILL_AREA_STYLE('',({}))",
            "SURFACE_STYLE_FILL_AREA({})",
            "SURFACE_SIDE_STYLE('',({}))",
            "SURFACE_STYLE_USAGE(.BOTH.,{})",
            "PRESENTATION_STYLE_ASSIGNMENT(({}))",
        ):
            style = add(wrapper.format(style))
        items += [add(f"STYLED_ITEM('',({style}),#{face})") for face in faces]
        legend.append((colour, *kind))
    listed = ",\n".join(items)
    add(f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',({listed}),#{context[1]})")
    data, end, rest = _STYLES_AND_ASSEMBLY.sub("", text).rpartition("ENDSEC")
    return data + "".join(records) + end + rest, legend


def _name(label: str) -> str:
    """A STEP string as plain text, which is empty unless a user gave it."""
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

    label = _ESCAPE.sub(decoded, label.replace("\n", "").replace("''", "'"))
    return label.strip() if _is_name(label) else ""
