"""A parser of Medit's .mesh text, as Mmg, FreeFEM and Gmsh write it.

meshio's stops at keywords that Mmg writes, and does not notice that a file is cut off.
"""

import re
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.records import (
    Elements,
    MeshFile,
    check_last_number,
    contents,
    decoded,
    no_end_mark,
    parse_numbers,
    require_simplices,
    whole,
)

# The dimension and the number of nodes of each keyword's elements.
_SIMPLICES = {
    **{"Edges": (1, 2), "Triangles": (2, 3), "Tetrahedra": (3, 4)},
    **{"EdgesP2": (1, 3), "TrianglesP2": (2, 6), "TetrahedraP2": (3, 10)},
}
_OTHERS = re.compile(r"Quadrilaterals|Hexah?edra|Prisms|Pyramids|Pentahedra", re.IGNORECASE)
_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w+)(?!\S)")
_END = re.compile(r"(?<!\S)End(?!\S)", re.IGNORECASE)
_SPELLINGS = {keyword.lower(): keyword for keyword in (*_SIMPLICES, "Dimension", "Vertices")}


def read_medit(path: Path) -> MeshFile:
    """Parse a Medit file, or raise a ValueError that says what is wrong with it."""
    text = decoded(contents(path))
    if text.startswith("MFEM"):
        raise ValueError("it is an MFEM mesh, but a .mesh file must be Medit's")
    text, *after_end = _END.split(re.sub(r'#.*|"[^"\n]*"', "", text), maxsplit=1)
    parts = _KEYWORD.split(text)
    keywords = [_SPELLINGS.get(keyword.lower(), keyword) for keyword in parts[1::2]]
    sections = list(zip(keywords, parts[2::2], strict=True))
    bodies = dict(sections)
    if not {"Dimension", "Vertices"} <= bodies.keys():
        raise ValueError("it is cut off, or is no Medit file: it lacks Dimension or Vertices")
    if keywords.count("Vertices") > 1:
        raise ValueError("it holds several meshes. Write one to a file of its own")
    if not after_end:
        check_last_number(text, "End")
    filled = [keyword for keyword, body in sections if body.strip() != "0"]
    require_simplices(kind[0].lower() for kind in map(_OTHERS.match, filled) if kind)
    if raised := [k for k in filled if re.fullmatch(r"T\w+P\d", k) and k not in _SIMPLICES]:
        raise ValueError(f"it has the section {raised[0]}, but only orders 1 and 2 are read")
    if bodies["Dimension"].strip() not in ("2", "3"):
        raise ValueError("its Dimension is neither 2 nor 3")

    points = _table("Vertices", bodies["Vertices"], int(bodies["Dimension"]) + 1)[:, :-1]
    elements = []
    for keyword, body in sections:
        if keyword in _SIMPLICES:
            dim, nodes = _SIMPLICES[keyword]
            rows = whole(_table(keyword, body, nodes + 1), keyword)
            block = Elements.of(dim, rows[:, :-1] - 1, rows[:, -1])
            if ordering := bodies.get(f"{keyword}Ordering"):
                block.nodes = block.nodes[:, _columns(f"{keyword}Ordering", ordering, block.layout)]
            elements.append(block)
    return MeshFile(points, elements, warnings=[] if after_end else [no_end_mark("End")])


def _columns(keyword: str, body: str, layout: np.ndarray) -> np.ndarray:
    """Where a layout's nodes are in a section that lists their barycentric coordinates."""
    matches = (layout[:, None] == _table(keyword, body, layout.shape[1])).all(axis=2)
    if matches.shape[1] != len(layout) or not matches.any(axis=1).all():
        raise ValueError(f"its {keyword} does not list each node once")
    return matches.argmax(axis=1)


def _table(keyword: str, body: str, width: int) -> np.ndarray:
    values = parse_numbers(body.upper().replace("D", "E"), keyword)
    if not len(values) or values[0] * width != len(values) - 1:
        raise ValueError(f"it is cut off, or the count of its {keyword} does not match their size")
    return values[1:].reshape(-1, width)
