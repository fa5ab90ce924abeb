"""A parser of Exodus II files, which are netCDF: classic, or built on HDF5.

meshio's reads neither side sets nor the numbers of blocks.
"""

import io
import re
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from qols_fenicsx.io.formats.contacts import neighbours
from qols_fenicsx.io.formats.hdf5 import entries, numbers, opened
from qols_fenicsx.io.formats.records import (
    Elements,
    MeshFile,
    decoded,
    joined,
    plural,
    require_simplices,
    whole,
)

_DIMENSIONS = {"TET": 3, "TRI": 2, "BAR": 1, "BEA": 1, "TRU": 1, "EDG": 1, "SPH": 0, "CIR": 0}
# The corners of sides 1, 2, ... of a cell.
_SIDES = {2: [(0, 1), (1, 2), (2, 0)], 3: [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]}
_NEEDED = re.compile(
    r"coord[xyz]?|connect\d+|(elem|side)_ss\d+|node_ns\d+|(eb|ss|ns)_(prop1|names)"
)

type Variables = dict[str, np.ndarray]


def read_exodus(path: Path) -> MeshFile:
    """Parse an Exodus file, or raise a ValueError that says what is wrong with it."""
    variables, kinds = _variables(path)
    if "coord" in variables:
        axes = list(variables["coord"])
    elif not (axes := [variables[f"coord{x}"] for x in "xyz" if f"coord{x}" in variables]):
        raise ValueError("it has no coordinates, so it is not an Exodus mesh")
    require_simplices(plural(kind) for kind in kinds.values() if kind[:3] not in _DIMENSIONS)
    file = MeshFile(np.column_stack(axes).astype(np.float64), [])
    for key, number, names in _entries(variables, "eb", "connect"):
        dim = _DIMENSIONS[kinds[key][:3]]
        file.elements.append(Elements.of(dim, whole(variables[key], key) - 1, number))
        if names:
            file.names[dim, number] = names
    blocks = list(file.elements)
    if (dim := file.dim) < 2:
        return file
    if (sets := _entries(variables, "ss", "elem_ss")) and any(b.dim == dim - 1 for b in blocks):
        # The numbers of blocks and of side sets would be mixed up.
        file.elements = [block for block in blocks if block.dim != dim - 1]
        file.names = {key: names for key, names in file.names.items() if key[0] != dim - 1}
        file.warnings.append("its blocks of lower dimension are ignored in favour of its side sets")

    # Sides count the elements of all blocks. Those that are no cells get no corners.
    corners = np.concatenate(
        [b.vertices if b.dim == dim else np.full((len(b.nodes), dim + 1), -1) for b in blocks]
    )
    sides = {key: whole(variables.get(f"side{key[4:]}", np.empty(0)), key) for key, _, _ in sets}
    owners = np.concatenate([block.groups for block in blocks])
    may_be_shell = dim == 2 and len(axes) == 3 and sets
    first = _first_side(sides, kinds, corners, owners, variables) if may_be_shell else 1
    for key, number, names in sets:
        cells, local = whole(variables[key], key) - 1, sides[key] - first
        is_side = local.shape == cells.shape and (
            ((cells >= 0) & (cells < len(corners)) & (local >= 0) & (local <= dim)).all()
        )
        if not is_side or (corners[cells] < 0).any():
            raise ValueError(f"its side set {number} holds what is no facet of a cell")
        facets = corners[cells[:, None], np.array(_SIDES[dim])[local]]
        file.elements.append(Elements.of(dim - 1, facets, number))
        if names:
            file.names[dim - 1, number] = names
    for key, number, names in _entries(variables, "ns", "node_ns"):
        name = names[0] if names else f"node set {number}"
        nodes = whole(variables[key], key) - 1
        file.node_sets[name] = joined([file.node_sets.get(name, nodes[:0]), nodes])
    return file


def _first_side(
    sides: Variables,
    kinds: dict[str, str],
    corners: np.ndarray,
    blocks: np.ndarray,
    variables: Variables,
) -> int:
    """The number of a triangle's first edge. In 3D it may be a shell, whose faces come first."""
    used = set(np.concatenate(list(sides.values())).tolist())
    if used & {4, 5} or any("SHELL" in kind for kind in kinds.values()):
        return 3
    if any(3 in own and own.min() < 3 for own in sides.values()):
        return 1
    # Sides 1 and 2 may be a shell's faces, and 3 its first edge. Edges lie on the boundary,
    # or at least between blocks.
    cells = np.clip(joined(whole(variables[key], key) - 1 for key in sides), 0, len(corners) - 1)
    is_cell, is_rim = corners[:, 0] >= 0, np.zeros(corners.shape, dtype=bool)
    # Edge i of Exodus lies opposite corner i + 1, counted from zero.
    opposite = (np.resize(joined(sides.values()), len(cells)) + 1) % 3
    for parts in ([is_cell], [is_cell & (blocks == block) for block in np.unique(blocks[is_cell])]):
        for part in parts:
            is_rim[part] = neighbours(corners[part]).reshape(-1, 3) < 0
        as_plane, as_shell = is_rim[cells, opposite].all(), used == {3} and is_rim[cells, 2].all()
        if as_plane != as_shell:
            return 1 if as_plane else 3
    raise ValueError(
        "its sides could be those of plane triangles or of shells. Save it with two coordinates"
    )


def _entries(variables: Variables, kind: str, stem: str) -> list[tuple[str, int, list[str]]]:
    """The variable, number and names of each block or set that is not empty."""
    places = sorted(int(key.removeprefix(stem)) for key in variables if key.startswith(stem))
    ids = variables.get(f"{kind}_prop1", np.arange(1, max(places, default=0) + 1))
    labels = [
        decoded(row.tobytes().partition(b"\0")[0]) for row in variables.get(f"{kind}_names", ())
    ]
    if places and not 1 <= places[0] <= places[-1] <= len(ids):
        raise ValueError(f"its {kind}_prop1 does not number every {stem}")
    return [
        (
            f"{stem}{n}",
            int(ids[n - 1]),
            [name.strip() for name in labels[n - 1 : n] if name.strip()],
        )
        for n in places
    ]


def _variables(path: Path) -> tuple[Variables, dict[str, str]]:
    """The variables that describe the mesh, and the type of each block's elements."""
    with path.open("rb") as stream:
        start = stream.read(4)
    if start == b"\x89HDF":
        with opened(path, "it") as file:
            items = {key: item for key, item in file.items() if _NEEDED.fullmatch(key)}
            arrays = {
                k: entries(v) if k.endswith("names") else numbers(v) for k, v in items.items()
            }
            kinds = {k: v.attrs["elem_type"] for k, v in items.items() if k.startswith("connect")}
    elif start in (b"CDF\1", b"CDF\2"):
        # SciPy raises errors of many classes on a damaged file.
        try:
            with netcdf_file(io.BytesIO(path.read_bytes())) as file:
                items = {key: v for key, v in file.variables.items() if _NEEDED.fullmatch(key)}
                arrays = {key: item.data for key, item in items.items()}
                kinds = {k: v.elem_type for k, v in items.items() if k.startswith("connect")}
        except Exception as error:
            raise ValueError(f"it is cut off or damaged ({error})") from None
    else:
        raise ValueError("it is not Exodus in netCDF's classic, 64-bit offset or HDF5 form")
    return arrays, {key: decoded(bytes(np.bytes_(kind))).upper() for key, kind in kinds.items()}
