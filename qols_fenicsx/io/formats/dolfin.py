"""A parser of legacy DOLFIN's XML meshes, with their mesh functions.

meshio's ignores the markers inside a file, and takes those of facets for those of cells.
"""

import xml.etree.ElementTree as ET
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.contacts import neighbours, sides_of
from qols_fenicsx.io.formats.records import (
    NO_GROUP,
    Elements,
    Labels,
    MeshFile,
    parse_numbers,
    parse_xml,
    plural,
    require_simplices,
    whole,
)

_DIMENSIONS = {"triangle": 2, "tetrahedron": 3}


def read_dolfin(path: Path, tags: Sequence[Path] | None) -> MeshFile:
    """Parse a DOLFIN file, or raise a ValueError that says what is wrong with it.

    Args:
        path: The file.
        tags: Files of mesh functions. They replace the mesh's own markers. By default, those
            that dolfin-convert puts beside a mesh, which must agree with its own.
    """
    mesh = parse_xml(path).find("mesh")
    if mesh is None:
        raise ValueError("it has no <mesh>, so it is not a DOLFIN mesh")
    if (kind := mesh.get("celltype", "")) not in _DIMENSIONS:
        require_simplices([plural(kind)])
    dim = _DIMENSIONS[kind]
    points = _indexed(mesh.find("vertices"), list("xyz"[: 2 if mesh.get("dim") == "2" else 3]))
    cells = whole(_indexed(mesh.find("cells"), [f"v{i}" for i in range(dim + 1)]), "a cell")

    markers = []
    for other in _companions(path) if tags is None else tags:
        try:
            root = parse_xml(other)
        except ValueError as error:
            raise ValueError(f"in its file of tags {other}, {error}") from None
        found = root.findall(".//mesh_value_collection") or root.findall("*[entity]")
        if not found:
            raise ValueError(f"its file of tags {other} holds no mesh function")
        markers += _markers(found, f"its file of tags {other}")
    replaced = set() if tags is None else {d for d, _ in markers}
    own = _markers(mesh.findall("domains/mesh_value_collection"), "it")
    markers += [(d, marker) for d, marker in own if d not in replaced]

    file, materials = MeshFile(points, [Elements.of(dim, cells)]), np.zeros(len(cells), np.int64)
    if unread := [entry.get("name", entry.tag) for entry in mesh.findall("data/*")]:
        file.warnings.append(f"its <data> {unread} are ignored. Markers are read from <domains>")
    # DOLFIN sorts each cell's vertices, and its facet i lies opposite vertex i.
    cells = np.sort(cells, axis=1)
    earlier: dict[int, np.ndarray] = {}
    for d, marker in sorted(markers, key=lambda pair: -pair[0]):
        if d == dim:
            rows, values = _by_cell(marker, len(cells), 1)
            materials[rows] = values
            vertices = cells[rows]
        elif d == dim - 1:
            if marker.tag != "mesh_value_collection":
                rows, values = _by_facet(marker, cells, materials)
            else:
                rows, values = _by_cell(marker, len(cells), dim + 1)
            vertices = sides_of(cells)[rows]
        else:
            continue
        marked = np.unique(np.column_stack([vertices, values])[values != NO_GROUP], axis=0)
        if d not in earlier:
            earlier[d] = marked
            file.elements.append(Elements.of(d, vertices, values))
        elif not np.array_equal(earlier[d], marked):
            raise ValueError(
                "it has two sets of tags for the same entities. Choose with tags=[...]"
            )
    return file


def _companions(path: Path) -> list[Path]:
    stem = path.name[: path.name.lower().rindex(".xml")]
    names = [f"{stem}_{kind}_region{path.name[len(stem) :]}" for kind in ("physical", "facet")]
    return [other for other in map(path.with_name, names) if other.exists()]


def _markers(elements: list[ET.Element], subject: str) -> list[tuple[int, ET.Element]]:
    if any(element.get("dim") not in ("0", "1", "2", "3") for element in elements):
        raise ValueError(f"{subject} has markers without a dimension")
    return [(int(element.attrib["dim"]), element) for element in elements if len(element)]


def _table(parent: ET.Element | None, keys: list[str]) -> np.ndarray:
    """These attributes of each child."""
    if parent is None:
        raise ValueError("it lacks <vertices> or <cells>")
    text = " ".join(child.get(key, "") for child in parent for key in keys)
    values = parse_numbers(text, f"<{parent.tag}>")
    if len(values) != len(parent) * len(keys) or parent.get("size") != str(len(parent)):
        raise ValueError(f"the size of <{parent.tag}> does not match its entries")
    return values.reshape(-1, len(keys))


def _indexed(parent: ET.Element | None, keys: list[str]) -> np.ndarray:
    table = _table(parent, ["index", *keys])
    return table[Labels(whole(table[:, 0], "an index"), "index").rows(np.arange(len(table))), 1:]


def _values(column: np.ndarray) -> np.ndarray:
    """DOLFIN gives the largest unsigned integer to what is not marked."""
    is_unset = column >= 2**32 - 1
    return np.where(is_unset, NO_GROUP, whole(np.where(is_unset, 0, column), "a marker"))


def _by_cell(marker: ET.Element, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The marked cells, or rows of `sides_of`, and their values."""
    if marker.tag != "mesh_value_collection":
        if len(marker) != count:
            raise ValueError(f"it has {count} cells, but markers for {len(marker)}")
        return np.arange(count), _values(_indexed(marker, ["value"])[:, 0])
    table = _table(marker, ["cell_index", "local_entity", "value"])
    places = whole(table[:, :2], "a marker")
    if ((places < 0) | (places >= (count, width))).any():
        raise ValueError("it has a marker on a cell or facet that does not exist")
    return places @ (width, 1), _values(table[:, 2])


def _by_facet(
    marker: ET.Element, cells: np.ndarray, materials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `sides_of`, and their values, for markers that go by DOLFIN's facet numbers.

    Later versions number facets by their vertices, and earlier ones as the cells meet them. A file
    does not say which. The right numbering leaves all facets within a material with one value.
    """
    values, others = _values(_indexed(marker, ["value"])[:, 0]), neighbours(cells)
    as_met = np.flatnonzero((others < 0) | (others > np.arange(len(others))))
    if len(as_met) != len(values):
        raise ValueError(f"it has {len(as_met)} facets, but markers for {len(values)}")
    own = np.repeat(materials, cells.shape[1])
    is_within = (others >= 0) & (own == own[others])
    fits = {}
    for rows in (as_met[np.lexsort(sides_of(cells)[as_met].T[::-1])], as_met):
        if len(np.unique(values[is_within[rows]])) <= 1:
            by_side = np.full(len(others), NO_GROUP)
            by_side[rows] = values
            fits[by_side.tobytes()] = rows
    if len(fits) != 1:
        raise ValueError(
            "its facet markers go by numbers that differ between versions of DOLFIN, and it is "
            "not clear which are meant. Read the mesh that it was converted from, or give tags=[]"
        )
    return fits.popitem()[1], values
