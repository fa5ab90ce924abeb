"""A parser of XDMF meshes with their tags, as DOLFINx and meshio write them.

DOLFINx's reader must be told the names of the grids and fails on single ranks, which hangs the
others. meshio's cannot read DOLFINx's tags.
"""

import math
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.attributes import Attribute, as_tags, chosen, is_candidate
from qols_fenicsx.io.formats.hdf5 import numbers, opened
from qols_fenicsx.io.formats.records import (
    Elements,
    MeshFile,
    leading_rows,
    number_sets,
    parse_numbers,
    parse_xml,
    plural,
    require_simplices,
    whole,
)

_DIMENSIONS = {
    **{"polyvertex": 0, "polyline": 1, "edge": 1},
    **{"triangle": 2, "tri": 2, "tetrahedron": 3, "tet": 3},
}
# The type and the number of nodes of each code in a mixed topology.
_MIXED_CODES = {
    **{1: ("polyvertex", 1), 2: ("polyline", 2), 4: ("triangle", 3), 6: ("tetrahedron", 4)},
    **{34: ("edge", 3), 36: ("triangle", 6), 38: ("tetrahedron", 10)},
    **{5: ("quad", 4), 35: ("quad", 9), 37: ("quad", 8), 7: ("pyramid", 5), 39: ("pyramid", 13)},
    **{8: ("wedge", 6), 40: ("wedge", 15), 41: ("wedge", 18)},
    **{9: ("hexahedron", 8), 48: ("hexahedron", 20), 50: ("hexahedron", 27)},
}


def read_xdmf(
    path: Path, attributes: Sequence[str] | None, tags: Sequence[Path] | None
) -> MeshFile:
    """Parse an XDMF file, or raise a ValueError that says what is wrong with it.

    Args:
        path: The file.
        attributes: The names of the cell attributes that hold tags, or None to find them.
        tags: Further files, whose tags of cells or of facets replace those of the first.
    """
    root = parse_xml(path)
    points, elements, found = _parse(root, path.parent, attributes)
    if points is None:
        raise ValueError("it has no grid with a topology and a geometry")
    file = MeshFile(points, elements, may_be_warped=True)
    if unread := [entry.get("Name", "") for entry in root.iter("Set")]:
        file.warnings.append(f"its sets {unread} are ignored. Tags are read from cell attributes")
    replaced: set[int] = set()
    for other in tags or ():
        try:
            extra = _tags_for(file, other, attributes)
            dims = {block.dim for _, block in extra}
            if dims & replaced:
                raise ValueError("another of the files tags the same entities")
        except ValueError as error:
            raise ValueError(f"in its file of tags {other}, {error}") from None
        found, replaced = [a for a in found if a.elements.dim not in dims] + extra, replaced | dims
    file.elements += chosen(found, file.dim, attributes)
    dim = file.dim
    orders = {1} | {block.order for block in file.elements if block.dim == dim}
    if any(block.order not in orders for block in file.elements if block.dim == 1):
        raise ValueError("it has lines of several segments")
    return file


def _tags_for(file: MeshFile, path: Path, wanted: Sequence[str] | None) -> list[Attribute]:
    """The tags in a second file, which must be on the same nodes and cells."""
    points, _, found = _parse(parse_xml(path), path.parent, wanted)
    dim = file.dim
    found = [attribute for attribute in found if 0 <= dim - attribute.elements.dim <= 1]
    if not found:
        raise ValueError("no attribute gives whole numbers to cells or facets")
    if points is not None:
        theirs, ours = points[:, : file.dim], file.points[:, : file.dim]
        slack = 1e-6 * np.ptp(ours, axis=0).max()
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=0, atol=slack):
            raise ValueError("the nodes are not those of the mesh")
    cells = [block.vertices for block in file.elements if block.dim == dim]
    tagged = [block.vertices for _, block in found if block.dim == dim]
    if (number_sets(np.concatenate(cells + tagged))[1] >= sum(map(len, cells))).any():
        raise ValueError("the cells are not those of the mesh")
    return found


def _parse(
    root: ET.Element, folder: Path, wanted: Sequence[str] | None
) -> tuple[np.ndarray | None, list[Elements], list[Attribute]]:
    _resolve_references(root)
    # Beside a mesh, series in time hold results. Only a name makes tags of one of those.
    series = [g for g in root.iter("Grid") if g.get("CollectionType", "").lower() == "temporal"]
    steps = [step for own in series for step in own.findall(".//Grid")]
    results = set(steps)
    grids = [grid for grid in root.findall("Domain//Grid[Topology]") if grid not in results]
    steps = steps if wanted or not grids else []
    grids = grids or [step for step in steps if step.find("Topology") is not None]
    blocks = {grid: _topology(grid.findall("Topology")[0], folder) for grid in grids}

    found: list[Attribute] = []
    in_time: dict[str, np.ndarray] = {}
    for grid in dict.fromkeys(grids + steps) if grids else ():
        for name, values in _cell_data(grid, folder, wanted):
            own = grid.find("Topology")
            elements = blocks.get(grid) or (
                blocks[_included(grid, grids)] if own is None else _topology(own, folder)
            )
            tags = as_tags(name, values, elements)
            if tags and grid.find("Time") is not None:
                if not np.array_equal(in_time.setdefault(name, values), values):
                    raise ValueError(
                        f"its attribute {name!r} changes in time, so it cannot be the tags. "
                        "Choose others, or none, with attributes=[...]"
                    )
            found += tags
    return _points(grids, folder), [block for own in blocks.values() for block in own], found


def _resolve_references(root: ET.Element) -> None:
    """Make each element that refers to another, or includes a geometry, the same as that."""
    top = ET.Element("")
    top.append(root)
    for element in list(root.iter()):
        # A chain of references is short, unless it is a circle.
        for _ in range(10):
            path = element.get("Reference", "")
            path = (element.text or "").strip() if path.upper() == "XML" else path
            pointer = re.fullmatch(r"xpointer\((.*/Geometry[^/]*)\)", element.get("xpointer", ""))
            if not (path := pointer[1] if pointer and not element.get("href") else path):
                break
            try:
                target = top.find(f".{path}")
            except (SyntaxError, LookupError, TypeError):
                target = None
            if target is None and pointer:
                break  # DOLFINx names the geometry of a mesh that may be in another file.
            if target is None or target.find(f".//{element.tag}") is not None:
                raise ValueError(f"its reference {path[:80]!r} is to no single item of this file")
            element.tag, element.attrib, element.text = target.tag, target.attrib, target.text
            element[:] = target
        else:
            raise ValueError("its references run in a circle")


def _included(step: ET.Element, grids: list[ET.Element]) -> ET.Element:
    """The grid whose topology a time step takes over."""
    pointers = " ".join(child.get("xpointer", "") for child in step)
    names = re.findall(r"""@Name=["']([^"']*)""", pointers)
    return next((grid for grid in grids if grid.get("Name") in names), grids[0])


def _points(grids: list[ET.Element], folder: Path) -> np.ndarray | None:
    # Grids of tags include the geometry of their mesh, or repeat it.
    first = None
    for geometry in (geometry for grid in grids for geometry in grid.findall("Geometry")):
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ"):
            raise ValueError(f"its geometry has the type {kind}, but XY or XYZ is needed")
        points = _rows(_data(geometry, folder), len(kind), "the geometry").astype(np.float64)
        first = points if first is None else first
        if not np.array_equal(points, first, equal_nan=True):
            raise ValueError("it holds several meshes. Write one to a file of its own")
    return first


def _topology(topology: ET.Element, folder: Path) -> list[Elements]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if (order := topology.get("Order", "").split()) != list(map(str, range(len(order)))):
        raise ValueError("its topology has an Order of its own, but XDMF's is needed")
    if kind == "mixed":
        blocks = list(_mixed(whole(_data(topology, folder), "the topology")))
    else:
        shape, _, stated = kind.partition("_")
        if shape not in _DIMENSIONS:
            require_simplices([plural(kind)])
        # DOLFINx gives cells of order 3 and up the plain name, with their number of nodes.
        nodes = _integer(
            topology.get("NodesPerElement", stated or _DIMENSIONS[shape] + 1), "NodesPerElement"
        )
        if nodes < 1 or stated not in ("", str(nodes)):
            raise ValueError(f"its {kind} elements cannot have {nodes} nodes each")
        values = whole(_data(topology, folder), "the topology")
        blocks = [(shape, _rows(values, nodes, "the topology"))]
    require_simplices(plural(shape) for shape, _ in blocks if shape not in _DIMENSIONS)
    count = sum(len(rows) for _, rows in blocks)
    if _integer(topology.get("NumberOfElements", count), "NumberOfElements") != count:
        raise ValueError("NumberOfElements does not match the size of the topology")
    base = _integer(topology.get("BaseOffset", 0), "BaseOffset")
    return [Elements.of(_DIMENSIONS[shape], rows - base) for shape, rows in blocks if len(rows)]


def _mixed(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    while len(values):
        if values[0] not in _MIXED_CODES:
            require_simplices([f"cells of XDMF's code {values[0]}"])
        kind, nodes = _MIXED_CODES[values[0]]
        header = 2 if kind.startswith("poly") else 1  # These two also state their node count.
        rows = leading_rows(values, header + nodes, slice(0, header))
        if not len(rows) or (header == 2 and rows[0, 1] != nodes):
            raise ValueError("its mixed topology is cut off, or has lines of several segments")
        yield kind, rows[:, header:]
        values = values[rows.size :]


def _cell_data(
    grid: ET.Element, folder: Path, wanted: Sequence[str] | None
) -> Iterator[tuple[str, np.ndarray]]:
    for attribute in grid.findall("Attribute"):
        name, kind = (
            attribute.get("Name", ""),
            attribute.get("AttributeType", attribute.get("Type", "Scalar")),
        )
        if attribute.get("Center", "").lower() == "cell" and kind.lower() == "scalar":
            if is_candidate(name, wanted):
                yield name, _data(attribute, folder)


def _integer(text: str | int, what: str) -> int:
    if not re.fullmatch(r"\s*[-+]?\d{1,15}\s*", str(text)):
        raise ValueError(f"{str(text)[:40]!r} is no possible value for its {what}")
    return int(text)


def _data(parent: ET.Element, folder: Path) -> np.ndarray:
    """The flattened numbers of an element's DataItem."""
    item, where = parent.find("DataItem"), f"its {parent.tag}"
    if item is None:
        raise ValueError(f"{where} has no DataItem")
    if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
        raise ValueError(f"{where} is a {kind}, but its numbers are needed as they are")
    form, text = item.get("Format", "XML").upper(), item.text or ""
    if form == "XML":
        values = parse_numbers(text, where)
    elif form == "HDF":
        path, name = _address(text.strip(), folder)
        with opened(path, f"its data file {path}") as file:
            values = numbers(file[name]).ravel()
    else:
        raise ValueError(f"{where} is stored as {form}, but XML or HDF is needed")
    shape = [_integer(n, "Dimensions") for n in item.get("Dimensions", str(values.size)).split()]
    if math.prod(shape) != values.size:
        raise ValueError(f"the Dimensions of {where} do not match its {values.size} numbers")
    return values


def _address(text: str, folder: Path) -> tuple[Path, str]:
    """The two halves of "file:dataset", either of which may hold colons."""
    for colon in re.finditer(":", text):
        if (path := folder / text[: colon.start()]).is_file():
            return path, text[colon.end() :]
    raise ValueError(f"its data file {folder / text.partition(':')[0]} is missing")


def _rows(values: np.ndarray, width: int, where: str) -> np.ndarray:
    if len(values) % width:
        raise ValueError(f"the size of {where} is no multiple of {width}")
    return values.reshape(-1, width)
