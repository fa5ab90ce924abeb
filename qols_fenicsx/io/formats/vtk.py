"""VTK's unstructured grids, from the arrays of a .vtu or a legacy .vtk file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats.attributes import as_tags, chosen, is_candidate
from qols_fenicsx.io.formats.records import Elements, MeshFile, require_simplices
from qols_fenicsx.io.formats.vtk_grid import Grid
from qols_fenicsx.io.formats.vtk_legacy import parse_legacy
from qols_fenicsx.io.formats.vtk_xml import parse_vtu

# By VTK's cell type: the dimension, and the number of nodes unless that is free.
_SIMPLICES = {
    **{1: (0, 1), 2: (0, 1)},
    **{3: (1, 2), 4: (1, 2), 21: (1, 3), 35: (1, 4), 68: (1, None)},
    **{5: (2, 3), 6: (2, 3), 7: (2, 3), 22: (2, 6), 69: (2, None)},
    **{10: (3, 4), 24: (3, 10), 71: (3, None)},
}
_OTHERS = {
    **dict.fromkeys((2, 4, 6, 7), "strips, polylines or polygons"),
    **dict.fromkeys((8, 9, 23, 28, 30, 70), "quadrilaterals"),
    **dict.fromkeys((11, 12, 25, 29, 33, 72), "hexahedra"),
    **dict.fromkeys((13, 26, 31, 32, 73), "prisms"),
    **dict.fromkeys((14, 27, 74), "pyramids"),
}


def read_vtk(path: Path, attributes: Sequence[str] | None) -> MeshFile:
    """Parse a VTK file, or raise a ValueError that says what is wrong with it.

    Args:
        path: The file.
        attributes: The names of the cell arrays that hold tags, or None to find them.
    """
    parse = parse_vtu if path.suffix.lower() == ".vtu" else parse_legacy
    grid = parse(path.read_bytes(), partial(is_candidate, wanted=attributes))
    blocks, order = _blocks(grid)
    file = MeshFile(grid.points, blocks, warnings=grid.warnings, may_be_warped=True)
    found = []
    for name, values in grid.cell_data.items():
        if len(values) != len(order):
            raise ValueError(f"its array {name!r} has {len(values)} values for {len(order)} cells")
        found += as_tags(name, values[order], blocks)
    file.elements = blocks + chosen(found, file.dim, attributes)
    return file


def _blocks(grid: Grid) -> tuple[list[Elements], np.ndarray]:
    """The cells, in a block for each type and size, and their places in the file."""
    sizes = np.diff(grid.offsets)
    if len(sizes) != len(grid.types) or (sizes < 1).any():
        raise ValueError("the offsets of its cells do not match their number")
    if grid.offsets[0] != 0 or grid.offsets[-1] != len(grid.connectivity):
        raise ValueError("the offsets of its cells do not match their nodes")
    kinds = list(dict.fromkeys(zip(grid.types.tolist(), sizes.tolist(), strict=True)))
    require_simplices(
        _OTHERS.get(kind, f"cells of VTK's type {kind} with {size} nodes")
        for kind, size in kinds
        if kind not in _SIMPLICES or _SIMPLICES[kind][1] not in (None, size)
    )
    blocks, places = [], [np.empty(0, np.int64)]
    for kind, size in kinds:
        places.append(np.flatnonzero((grid.types == kind) & (sizes == size)))
        nodes = grid.connectivity[grid.offsets[places[-1], None] + np.arange(size)]
        blocks.append(Elements.of(_SIMPLICES[kind][0], nodes))
    return blocks, np.concatenate(places)
