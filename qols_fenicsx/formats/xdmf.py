"""A parser of XDMF meshes with their tags, as DOLFINx and meshio write them.

DOLFINx's reader must be told the names of the grids and fails on single ranks, which hangs the
others. meshio's cannot read DOLFINx's tags.
"""

import math
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np

from qols_fenicsx.formats.records import (
    NO_GROUP,
    Elements,
    MeshFile,
    is_whole,
    leading_rows,
    not_simplices,
    parse_numbers,
    whole,
)

# A topology's dimension and its number of nodes, of which the corners come first.
_SIMPLICES = {
    **{"polyvertex": (0, 1), "polyline": (1, 2), "edge_3": (1, 3)},
    **{"triangle": (2, 3), "triangle_6": (2, 6), "tri_6": (2, 6)},
    **{"tetrahedron": (3, 4), "tetrahedron_10": (3, 10), "tet_10": (3, 10)},
}
_MIXED_CODES = {
    **{1: "polyvertex", 2: "polyline", 4: "triangle", 5: "quadrilateral", 6: "tetrahedron"},
    **{9: "hexahedron", 34: "edge_3", 36: "triangle_6", 38: "tetrahedron_10"},
}
_GMSH_GROUPS = "gmsh:physical"
# Deflate, the usual HDF5 filter, cannot exceed 1032.
_LARGEST_COMPRESSION = 2000


def read_xdmf(path: Path, attributes: Sequence[str] | None) -> MeshFile:
    """Parse an XDMF file, or raise a ValueError that says what is wrong with it.

    Args:
        path: The file.
        attributes: The names of the cell attributes that hold tags, or None to find them.
    """
    try:
        root = ET.parse(path).getroot()
    except (ET.ParseError, LookupError) as error:
        raise ValueError(f"it is cut off or is not XML ({error})") from None
    grids = [grid for grid in root.iterfind("Domain/Grid") if grid.find("Topology") is not None]
    points = _points(grids, path.parent)

    elements = []
    found: dict[int, set[str]] = {}
    for grid in grids:
        blocks = list(_topology(grid.findall("Topology")[0], path.parent, len(points)))
        elements += blocks
        sizes = [len(block.groups) for block in blocks]
        for name, tags in _tags(grid, path.parent, sum(sizes), attributes):
            for block, groups in zip(blocks, np.split(tags, np.cumsum(sizes)), strict=False):
                elements.append(Elements(block.vertices, groups, block.curved))
                found.setdefault(block.vertices.shape[1], set()).add(name)

    for name in attributes or ():
        if not any(name in names for names in found.values()):
            raise ValueError(f"it has no cell attribute {name!r} with whole numbers")
    corners = max((block.vertices.shape[1] for block in elements), default=0)
    for names in (found.get(corners, set()), found.get(corners - 1, set())):
        if len(names) > 1:
            raise ValueError(
                f"each of its attributes {sorted(names)} could be the tags. "
                "Name one for the cells and one for the facets with attributes=[...]"
            )
    return MeshFile(points, elements)


def _points(grids: list[ET.Element], folder: Path) -> np.ndarray:
    # Grids of tags include the geometry of their mesh, or repeat it.
    geometries = [
        geometry
        for grid in grids
        for geometry in grid.findall("Geometry")
        if geometry.get("Reference") is None
    ]
    if not geometries:
        raise ValueError("it has no grid with a topology and a geometry")
    candidates = []
    for geometry in geometries:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind not in ("XY", "XYZ"):
            raise ValueError(f"its geometry has the type {kind}, but XY or XYZ is needed")
        candidates.append(_rows(_data(geometry, folder), len(kind), "the geometry"))
    if not all(np.array_equal(points, candidates[0], equal_nan=True) for points in candidates):
        raise ValueError("it holds several meshes. Write one to a file of its own")
    return candidates[0].astype(np.float64)


def _topology(topology: ET.Element, folder: Path, points: int) -> Iterator[Elements]:
    kind = topology.get("TopologyType", topology.get("Type", "")).lower()
    if kind == "mixed":
        blocks = list(_mixed(whole(_data(topology, folder), "the topology")))
    else:
        nodes = _simplex(kind)[1]
        if topology.get("NodesPerElement", str(nodes)).strip() != str(nodes):
            raise ValueError(f"its {kind} elements do not have {nodes} nodes each")
        values = whole(_data(topology, folder), "the topology")
        blocks = [(kind, _rows(values, nodes, "the topology"))]
    count = sum(len(rows) for _, rows in blocks)
    if int(topology.get("NumberOfElements", count)) != count:
        raise ValueError("NumberOfElements does not match the size of the topology")
    for kind, rows in blocks:
        rows = rows - int(topology.get("BaseOffset", 0))
        if rows.size and not 0 <= rows.min() <= rows.max() < points:
            raise ValueError(f"an element has a node outside the {points} of the geometry")
        dim, nodes = _simplex(kind)
        yield Elements(rows[:, : dim + 1], np.full(len(rows), NO_GROUP), curved=nodes > dim + 1)


def _mixed(values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    while len(values):
        kind = _MIXED_CODES.get(int(values[0]), f"code {values[0]}")
        nodes = _simplex(kind)[1]
        header = 2 if kind.startswith("poly") else 1  # These two also state their node count.
        rows = leading_rows(values, header + nodes, slice(0, header))
        if not len(rows) or (header == 2 and rows[0, 1] != nodes):
            raise ValueError("its mixed topology is cut off, or has lines of several segments")
        yield kind, rows[:, header:]
        values = values[rows.size :]


def _simplex(kind: str) -> tuple[int, int]:
    if kind not in _SIMPLICES:
        raise not_simplices(f"cells of the type '{kind}'")
    return _SIMPLICES[kind]


def _tags(
    grid: ET.Element, folder: Path, count: int, wanted: Sequence[str] | None
) -> Iterator[tuple[str, np.ndarray]]:
    """The attributes of a grid that give one whole number for each element."""
    attributes = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
    if wanted is None:
        # Converted Gmsh files also carry the numbers of their entities, which are no groups.
        attributes = [a for a in attributes if a.get("Name") != "gmsh:geometrical"]
    for attribute in attributes:
        name = attribute.get("Name", "")
        if wanted is not None and name not in wanted:
            continue
        values = _data(attribute, folder)
        if attribute.get("AttributeType", "Scalar") != "Scalar" or not is_whole(values):
            continue
        if len(values) != count:
            raise ValueError(f"its attribute {name!r} has {len(values)} values for {count} cells")
        tags = values.astype(np.int64)
        yield name, np.where(tags == 0, NO_GROUP, tags) if name == _GMSH_GROUPS else tags


def _data(parent: ET.Element, folder: Path) -> np.ndarray:
    """The flattened numbers of an element's DataItem."""
    item, where = parent.find("DataItem"), f"its {parent.tag}"
    if item is None:
        raise ValueError(f"{where} has no DataItem")
    form, text = item.get("Format", "XML").upper(), item.text or ""
    if form == "XML":
        values = parse_numbers(text, where)
    elif form == "HDF":
        file, _, name = text.strip().rpartition(":")
        values = _dataset(folder / file, name)
    else:
        raise ValueError(f"{where} is stored as {form}, but XML or HDF is needed")
    if math.prod(map(int, item.get("Dimensions", str(values.size)).split())) != values.size:
        raise ValueError(f"the Dimensions of {where} do not match its {values.size} numbers")
    return values


def _dataset(path: Path, name: str) -> np.ndarray:
    if not path.is_file():
        raise ValueError(f"its data file {path} is missing")
    try:
        with h5py.File(path, locking=False) as file:
            dataset = file.get(name)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                raise ValueError(f"its data file {path} has no numbers at {name}")
            if dataset.nbytes > _LARGEST_COMPRESSION * dataset.id.get_storage_size():
                raise ValueError(f"the counts of {name} in {path} do not match its size")
            return np.ravel(dataset)
    except OSError as error:
        raise ValueError(f"its data file {path} is cut off or unreadable ({error})") from None


def _rows(values: np.ndarray, width: int, where: str) -> np.ndarray:
    if len(values) % width:
        raise ValueError(f"the size of {where} is no multiple of {width}")
    return values.reshape(-1, width)
