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


def is_name(label: str) -> bool:
    """Whether a label was given by a user."""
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
    label = label.replace("\n", "").replace("''", "'")
    label = re.sub(
        r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\",
        lambda code: bytes.fromhex(code[1]).decode("utf-16-be", errors="replace"),
        label,
    )
    label = re.sub(r"\\X\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), label)
    label = re.sub(r"\\S\\(.)", lambda code: chr(ord(code[1]) + 128), label)
    return label.replace("\\\\", "\\").strip() if is_name(label) else ""
