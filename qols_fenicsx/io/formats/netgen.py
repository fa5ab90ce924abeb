"""A parser of Netgen's .vol text.

meshio's refuses the files of recent versions, and keeps only one of the faces that share a name.
"""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.records import (
    PERIODIC,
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

# By dimension and number of nodes: Netgen's nodes in VTK's order.
_ORDERS = {
    (2, 3): [0, 1, 2],
    (2, 6): [0, 1, 2, 5, 3, 4],
    (3, 4): [0, 1, 2, 3],
    (3, 10): [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
}
_SOLIDS = {5: "pyramids", 13: "pyramids", 6: "prisms", 12: "prisms", 15: "prisms"}
_KEYWORD = re.compile(r"^[ \t]*([a-z]\w+)(?=[ \t]*\d*[ \t]*$)", re.MULTILINE)
_END = re.compile(r"^[ \t]*endmesh", re.MULTILINE)

type Lines = list[list[str]]


def read_netgen(path: Path) -> MeshFile:
    """Parse a Netgen file, or raise a ValueError that says what is wrong with it."""
    text, *after_end = _END.split(decoded(contents(path)), maxsplit=1)
    parts = _KEYWORD.split(text)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))
    if not {"mesh3d", "points"} <= bodies.keys():
        raise ValueError("it is cut off, or is no Netgen file: it lacks mesh3d or points")
    if not after_end:
        check_last_number(text, "endmesh")

    def lines(start: str) -> Lines:
        """The records of the section whose keyword starts so."""
        keyword = next((keyword for keyword in bodies if keyword.startswith(start)), "")
        rows = _records(bodies.get(keyword, "0"))
        if rows[:1] != [[str(len(rows) - 1)]]:
            raise ValueError(f"it is cut off, or the count of its {keyword} is not their number")
        return rows[1:]

    points = _columns(lines("points"), 3)
    elements = [*_cells(lines("volumeelements"), 3), *_cells(lines("surfaceelements"), 2)]
    file = MeshFile(points, elements, warnings=[] if after_end else [no_end_mark("endmesh")])
    # Names go by codimension in the file's space, which for a sheet may have three dimensions.
    space = 2 if _records(bodies.get("dimension", "")) == [["2"]] else 3
    names = [lines("materials"), lines("bcnames"), lines("cd2names")]
    labels = {dim: names[space - dim] for dim in (file.dim, file.dim - 1) if 0 < dim <= space}
    if file.dim == 2 and "edgesegmentsgi3" in bodies:
        # Segments refer, from zero, to descriptors that end in the name.
        rows = whole(_columns(lines("edgesegments"), 7)[:, [0, 1, 6]], "a segment")
        elements.append(Elements.of(1, rows[:, :2] - 1, rows[:, 2] + 1))
        labels[1] = [[str(n), *row[8:]] for n, row in enumerate(lines("edgedescriptors"), 1)]
    elif file.dim == 2:
        segments = lines("edgesegments")
        rows = whole(_columns(segments, 4), "a segment")
        groups = rows[:, 0]
        if space == 3 and "edgesegmentsgi2" in bodies:
            # There Netgen starts with the face and gives the edge later, where meshio puts a 1.
            edges = whole(_columns(segments, 9)[:, 8], "a segment")
            groups = groups if (edges == 1).all() else edges
        elements.append(Elements.of(1, rows[:, 2:] - 1, groups))
    for dim, records in labels.items():
        used = {number for block in elements if block.dim == dim for number in set(block.groups)}
        for number, *words in records:
            if not number.isdecimal():
                raise ValueError(f"it has a name with {number!r} in place of its number")
            if words not in ([], ["default"]) and int(number) in used:
                file.names[dim, int(number)] = [" ".join(words)]
    if lines("identifications"):
        file.warnings.append(PERIODIC)
    if "curvedelements" in bodies:
        file.warnings.append(
            "its cells were straightened. For curves, call SecondOrder() before Save"
        )
    return file


def _records(body: str) -> Lines:
    """The words of the lines that start with a number. Netgen passes over all others."""
    return [
        words
        for words in map(str.split, body.split("\n"))
        if words and words[0][0] in "+-.0123456789"
    ]


def _columns(lines: Lines, count: int) -> np.ndarray:
    """The first numbers of each line."""
    if any(len(line) < count for line in lines):
        raise ValueError(f"it has a line of fewer than {count} numbers where that many belong")
    text = " ".join(word for line in lines for word in line[:count])
    return parse_numbers(text, "a line").reshape(-1, count)


def _cells(lines: Lines, dim: int) -> Iterator[Elements]:
    group, size = (0, 1) if dim == 3 else (1, 4)
    stated = whole(_columns(lines, size + 1)[:, size], "an element").tolist()
    sizes = [nodes or dim + 1 for nodes in stated]  # Old files have a zero for a triangle.
    require_simplices(
        "quadrilaterals" if dim == 2 else _SOLIDS.get(nodes, "hexahedra")
        for nodes in set(sizes)
        if (dim, nodes) not in _ORDERS
    )
    for nodes, run in groupby(zip(sizes, lines, strict=True), key=lambda pair: pair[0]):
        rows = whole(_columns([line for _, line in run], size + 1 + nodes), "an element")
        yield Elements.of(dim, rows[:, size + 1 :][:, _ORDERS[dim, nodes]] - 1, rows[:, group])
