"""The names and the unit in a STEP file, neither of which Gmsh reports.

Gmsh does report colours. So a copy of the file is painted, with a colour for each name.
"""

import re

_STRING = r"'((?:[^']|'')*)'"
_NAMED = re.compile(
    r"#(\d+)\s*=\s*(ADVANCED_FACE|FACE_SURFACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(\s*"
    + _STRING
)
_UNIT = re.compile(r"#(\d+)\s*=\s*\(([^;]*LENGTH_UNIT\s*\(\s*\)[^;]*);")
_CONTEXT = re.compile(r"#(\d+)\s*=\s*\([^;]*GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(\s*\(([^)]*)\)")
_STYLES = re.compile(
    r"\b(MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION|DRAUGHTING_MODEL)\b"
)
# What programs write where the user gave no name.
_NO_NAME = re.compile(
    r"\d*|NONE|SOLID|COMPOUND|SHELL|FACE|Shapes|=>.*|Open CASCADE STEP translator.*"
)
# A colour's red and green hold the number of a name, and its blue this mark.
_MARK = 77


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


def painted(text: str) -> tuple[str, list[tuple[int, str, list[int]]]]:
    """The text with its own colours replaced, and the dimension, name and colour of each shape."""
    shapes: dict[tuple[int, str], list[str]] = {}
    for number, kind, label in _NAMED.findall(text):
        if is_name(name := _unescaped(label)):
            shapes.setdefault((2 if "FACE" in kind else 3, name), []).append(number)
    context = _CONTEXT.search(text)
    if not shapes or not context:
        return text, []

    records: list[str] = []
    start = max(map(int, re.findall(r"#(\d+)\s*=", text))) + 1

    def add(record: str) -> str:
        records.append(f"#{start + len(records)}={record};\n")
        return f"#{start + len(records) - 1}"

    legend, items = [], []
    for index, ((dim, name), numbers) in enumerate(shapes.items()):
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
        items += [add(f"STYLED_ITEM('',({style}),#{number})") for number in numbers]
        legend.append((dim, name, colour))
    listed = ",\n".join(items)
    add(f"MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',({listed}),#{context[1]})")
    data, end, rest = _STYLES.sub("REPRESENTATION", text).rpartition("ENDSEC")
    return data + "".join(records) + end + rest, legend


def _unescaped(label: str) -> str:
    """A STEP string as plain text."""
    label = label.replace("\n", "").replace("''", "'")
    label = re.sub(
        r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\",
        lambda code: bytes.fromhex(code[1]).decode("utf-16-be", errors="replace"),
        label,
    )
    label = re.sub(r"\\X\\([0-9A-F]{2})", lambda code: chr(int(code[1], 16)), label)
    label = re.sub(r"\\S\\(.)", lambda code: chr(ord(code[1]) + 128), label)
    return label.replace("\\\\", "\\").strip()
