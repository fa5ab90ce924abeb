"""The CPU time of `read_mesh` as the cells and their groups grow together.

Each mesh is a strip of squares, of two triangles each. Every five squares are a group of cells,
and their lower side is a group of facets. Abaqus and Exodus files also have it as a node set.

    python benchmarks/reading.py [groups ...]
"""

import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import h5py
import numpy as np

import qols_fenicsx as qols

SQUARES = 5  # in each group


class Strip:
    """The points, and for each group its triangles and lower edges, numbered from 1."""

    def __init__(self, groups: int):
        count = SQUARES * groups
        self.points = np.column_stack(np.divmod(np.arange(2 * count + 2), 2)).astype(float)
        first = 2 * np.arange(count)[:, None] + 1
        self.cells = (first + np.array([0, 2, 3, 0, 3, 1])).reshape(groups, -1, 3)
        self.edges = (first + np.array([0, 2])).reshape(groups, -1, 2)


def table(rows: Iterable[Iterable], between: str = " ") -> str:
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def write_abaqus(path: Path, strip: Strip) -> None:
    parts = ["*Node\n", table(((n, *x) for n, x in enumerate(strip.points, 1)), ",")]
    for n, (cells, edges) in enumerate(zip(strip.cells, strip.edges, strict=True)):
        labels = n * len(cells) + 1 + np.arange(len(cells))
        parts += [f"*Element, type=CPS3, elset=c{n}\n", table(np.c_[labels, cells], ",")]
        parts += [f"*Surface, name=f{n}\n", table(((k, "S1") for k in labels[::2]), ",")]
        parts += [f"*Nset, nset=n{n}\n", table([np.unique(edges)], ",")]
    path.write_text("".join(parts))


def write_gmsh(path: Path, strip: Strip) -> None:
    names, elements = [], []
    for dim, groups in ((1, strip.edges), (2, strip.cells)):
        for n, rows in enumerate(groups, 1):
            names.append((dim, n, f'"g{n}"'))
            elements += [(dim, 2, n, n, *row) for row in rows]
    sections = {
        "PhysicalNames": names,
        "Nodes": [(n, *x, 0) for n, x in enumerate(strip.points, 1)],
        "Elements": [(n, *row) for n, row in enumerate(elements, 1)],
    }
    body = "".join(f"${k}\n{len(rows)}\n{table(rows)}$End{k}\n" for k, rows in sections.items())
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + body)


def write_exodus(path: Path, strip: Strip) -> None:
    with h5py.File(path, "w") as file:
        file["coord"] = strip.points.T
        for n, (cells, edges) in enumerate(zip(strip.cells, strip.edges, strict=True), 1):
            file[f"connect{n}"], file[f"node_ns{n}"] = cells, np.unique(edges)
            file[f"connect{n}"].attrs["elem_type"] = np.bytes_("TRI3")
            file[f"elem_ss{n}"] = (n - 1) * len(cells) + 1 + 2 * np.arange(SQUARES)
            file[f"side_ss{n}"] = np.ones(SQUARES, dtype=int)


def write_med(path: Path, strip: Strip) -> None:
    with h5py.File(path, "w") as file:
        mesh, groups = file.create_group("ENS_MAA/strip"), len(strip.cells)
        mesh.attrs["ESP"], mesh["NOE/COO"] = 2, strip.points.T.ravel()
        for kind, rows, first in (("TR3", strip.cells, 1), ("SE2", strip.edges, groups + 1)):
            mesh[f"MAI/{kind}/NOD"] = np.concatenate(rows).T.ravel()
            mesh[f"MAI/{kind}/FAM"] = -np.repeat(first + np.arange(groups), rows.shape[1])
        for n in range(1, 2 * groups + 1):
            family = mesh.create_group(f"FAS/ELEME/{n}")
            family.attrs["NUM"], family["GRO/NOM"] = -n, np.array([f"g{n}"], "S80")


def main(sizes: list[int]) -> None:
    writers = {".inp": write_abaqus, ".msh": write_gmsh, ".exo": write_exodus, ".med": write_med}
    print("format  groups of cells     cells   seconds   ratio")
    with tempfile.TemporaryDirectory() as folder:
        for suffix, write in writers.items():
            path, before = Path(folder, "strip" + suffix), 0.0
            write(path, Strip(1))
            qols.read_mesh(path, MPI.COMM_SELF)  # The first call imports the readers.
            for groups in sizes:
                write(path, Strip(groups))
                start = time.process_time()
                domain = qols.read_mesh(path, MPI.COMM_SELF)
                seconds = time.process_time() - start
                assert len(np.unique(domain.cell_tags.values)) == groups
                assert len(domain.facet_tags.values) == SQUARES * groups
                cells, ratio = 2 * SQUARES * groups, f"{seconds / before:.1f}" if before else ""
                print(f"{suffix:6} {groups:16,} {cells:9,} {seconds:9.2f} {ratio:>7}", flush=True)
                before = seconds


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [100, 1000, 10_000])
