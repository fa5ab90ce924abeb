"""Results as one VTK XML file and one CSV file.

DOLFINx's writers cannot replace a result in one step: its VTK output has a file for each rank, and
its VTX output is a folder. Here all ranks write their own stretches of a single file.
"""

import csv
import dataclasses
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, io
from dolfinx import mesh as dmesh

from qols_fenicsx.atomic_files import check_writable, replacing
from qols_fenicsx.forms.sites import Sites, degree_of, named_functions
from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.parallel import collectively, from_first, gathered, total_count

__all__ = ["check_writable", "write", "write_series"]

_LINEAR_CELLS, _LAGRANGE_CELLS = {2: 5, 3: 10}, {2: 69, 3: 71}
_NUMBER_TYPES = {"float64": "Float64", "int64": "Int64", "uint8": "UInt8"}

# This rank's rows of each array, by the XML element that holds it and by its name.
Arrays = dict[str, dict[str, np.ndarray]]


def write(
    path: str | os.PathLike[str],
    fields: Mapping[str, fem.Function],
    indicators: fem.Function,
    history: Sequence[Any],
) -> Path:
    """Write `<path>.vtu` for ParaView and `<path>.csv`. All ranks must call this.

    Each cell is written with nodes of its own, at the highest degree among the fields and its
    map, so that shape and fields are exact, jumps included; but on a curved cell a flux is no
    polynomial, and is exact at the nodes only. Piecewise constant fields become cell data.

    Args:
        path: The name of the files, without an extension or with `.vtu`. Its folder is made.
        fields: The functions, by the names of their arrays.
        indicators: A function on the same mesh, for the array "indicators".
        history: Dataclass instances, one for each row of the CSV file.

    Returns:
        The path of the VTK file.
    """
    functions = named_functions(fields, indicators)
    mesh = indicators.function_space.mesh
    comm = mesh.comm
    stem = _stem(comm, path, ".vtu")
    grid, table = Path(f"{stem}.vtu"), Path(f"{stem}.csv")

    first_cell = mesh.topology.index_map(mesh.topology.dim).local_range[0]
    arrays = _arrays(mesh, functions, first_cell)
    with collectively(comm):
        rows = [dataclasses.asdict(record) for record in history]
    with replacing(table, comm) as table_draft:
        _write_table(table_draft, rows, comm)
        with replacing(grid, comm) as grid_draft:
            _write_grid(grid_draft, arrays, comm)
    return grid


def write_series(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    moments: Iterable[tuple[Mapping[str, fem.Function], fem.Function]],
    rows: Sequence[Mapping[str, float]],
) -> Path:
    """Write `<path>.pvd` for ParaView with a `.vtu` file for each time, and `<path>.csv`.

    Args:
        path: The name of the files, without an extension or with `.pvd`.
        comm: The ranks, all of which must call this.
        moments: The fields and the indicators at each time.
        rows: A row of the CSV file for each time, with that as "time".
    """
    stem, lines = _stem(comm, path, ".pvd"), []
    for number, ((fields, indicators), row) in enumerate(zip(moments, rows, strict=True)):
        mesh, grid = indicators.function_space.mesh, Path(f"{stem}_{number:04d}.vtu")
        first_cell = mesh.topology.index_map(mesh.topology.dim).local_range[0]
        with replacing(grid, comm) as draft:
            _write_grid(draft, _arrays(mesh, named_functions(fields, indicators), first_cell), comm)
        lines.append(f'<DataSet timestep="{row["time"]!r}" file={quoteattr(grid.name)}/>\n')
    with replacing(Path(f"{stem}.csv"), comm) as draft:
        _write_table(draft, rows, comm)
    with replacing(series := Path(f"{stem}.pvd"), comm) as draft, collectively(comm):
        if comm.rank == 0:
            head = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection">\n'
            text = f"{head}<Collection>\n{''.join(lines)}</Collection>\n</VTKFile>\n"
            draft.write_text(text, encoding="utf-8")
    return series


def _stem(comm: MPI.Comm, path: str | os.PathLike[str], suffix: str) -> str:
    stem = from_first(comm, os.path.expanduser(path)).removesuffix(suffix)
    if os.path.basename(stem) in ("", ".", ".."):
        raise ValueError(f"'{path}' is a folder. Add a name for the files, such as 'solution'.")
    return stem


def _write_table(path: Path, rows: Sequence[Mapping[str, Any]], comm: MPI.Comm) -> None:
    with collectively(comm):
        if comm.rank == 0 and rows:
            with path.open("w", newline="", encoding="utf-8") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows({k: _entry(v) for k, v in row.items()} for row in rows)


def _entry(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe leads it."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@")) else value


def _arrays(mesh: dmesh.Mesh, functions: Mapping[str, fem.Function], first_cell: int) -> Arrays:
    corners, dim = cell_points(mesh), mesh.topology.dim
    degree = max(map_element(mesh).degree, *map(degree_of, functions.values()))
    nodes = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
    ).points
    nodes = nodes[np.argsort(io.utils.cell_perm_vtk(mesh.topology.cell_type, len(nodes)))]
    cells = np.arange(len(corners), dtype=np.int64)
    # VTK gives a left-handed tetrahedron a negative volume, which would spoil its integrals.
    is_flipped = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    mirrored = nodes[:, [1, 0, 2][:dim]]
    points = Sites(mesh, cells, np.array([nodes, mirrored]), is_flipped.astype(int))
    centres = Sites(mesh, cells, np.full((1, 1, dim), 1 / (dim + 1)), np.zeros_like(cells))
    kind = (_LINEAR_CELLS if degree == 1 else _LAGRANGE_CELLS)[dim]

    arrays: Arrays = {
        "Points": {"Points": points.points()},
        "Cells": {
            "connectivity": first_cell * len(nodes) + np.arange(len(cells) * len(nodes)),
            "offsets": (first_cell + cells + 1) * len(nodes),
            "types": np.full(len(cells), kind, dtype=np.uint8),
        },
        "PointData": {},
        "CellData": {},
    }
    for name, function in functions.items():
        where, at = ("PointData", points) if degree_of(function) else ("CellData", centres)
        arrays[where][name] = _components(at.values(function))
    return arrays


def _components(values: np.ndarray) -> np.ndarray:
    """One row for each value. ParaView knows vectors and tensors only in three dimensions."""
    if values.shape[1:] in ((2,), (2, 2)):
        values = np.pad(values, [(0, 0)] + [(0, 1)] * (values.ndim - 1))
    if values.ndim == 1:
        return values
    return values.reshape(len(values), np.prod(values.shape[1:], dtype=int))


def _write_grid(path: Path, arrays: Arrays, comm: MPI.Comm) -> None:
    # meshio mixes up arrays of some sizes, unless their data lie in the reverse of their order.
    flat = [array for named in arrays.values() for array in named.values()][::-1]
    sizes = np.array(gathered(comm, [array.nbytes for array in flat]))
    totals = sizes.sum(axis=0)
    # In the appended data, each array follows a 64-bit count of its bytes.
    starts = np.cumsum([0, *(8 + totals)])
    points = total_count(comm, len(arrays["Points"]["Points"]))
    cells = total_count(comm, len(arrays["Cells"]["types"]))
    header = _header(arrays, starts[-2::-1], points, cells)

    with collectively(comm), path.open("r+b") as file:
        if comm.rank == 0:
            file.write(header)
            for start, total in zip(starts[:-1], totals, strict=True):
                file.seek(len(header) + start)
                file.write(np.uint64(total).tobytes())
            file.seek(len(header) + starts[-1])
            file.write(b"\n</AppendedData>\n</VTKFile>\n")
        mine = len(header) + starts[:-1] + 8 + sizes[: comm.rank].sum(axis=0)
        for position, array in zip(mine, flat, strict=True):
            file.seek(position)
            file.write(array.ravel().data)


def _header(arrays: Arrays, starts: np.ndarray, points: int, cells: int) -> bytes:
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" header_type="UInt64" '
        f'byte_order="{sys.byteorder.title()}Endian">',
        f'<UnstructuredGrid>\n<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">',
    ]
    offsets = iter(starts)
    for element, named in arrays.items():
        lines.append(f"<{element}>")
        for name, array in named.items():
            width = f'NumberOfComponents="{array.shape[1]}" ' if array.ndim > 1 else ""
            lines.append(
                f'<DataArray Name={quoteattr(name)} type="{_NUMBER_TYPES[array.dtype.name]}" '
                f'{width}format="appended" offset="{next(offsets)}"/>'
            )
        lines.append(f"</{element}>")
    lines.append('</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_')
    return "\n".join(lines).encode()
