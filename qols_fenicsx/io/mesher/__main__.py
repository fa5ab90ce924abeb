"""Do the job in the folder that is given, and leave a result or an error there."""

import os
import shutil
import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path

import gmsh
import numpy as np

from qols_fenicsx.io.formats.records import Elements, MeshFile
from qols_fenicsx.io.mesher import modes
from qols_fenicsx.io.mesher.cells import CurvedCells
from qols_fenicsx.io.mesher.first_mesh import Mesher
from qols_fenicsx.io.mesher.messages import (
    JOB,
    READING,
    RESULT,
    STEP,
    Job,
    Meshed,
    receive,
    send,
)
from qols_fenicsx.io.mesher.model import OpenModel

_DEFAULT_ORDERS = {2: 4, 3: 3}
_KINDS = ("plane", "cylinder", "cone", "sphere", "torus", "line", "circle", "ellipse")
# A gap below this share of a facet's size, and some units in its last place, is round-off.
_ROUND_OFF = 1e-11


def run(job: Job, folder: Path) -> Meshed:
    """Mesh the model."""

    def progress(step: str, seconds: float | None) -> None:
        """Tell of a step. If it takes more than so many CPU seconds, a signal ends the process."""
        (folder / STEP).write_text(step)
        signal.setitimer(signal.ITIMER_PROF, seconds or 0)

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    progress(READING, None)
    model = OpenModel.open(job, folder)
    stated = int(gmsh.option.getNumber("Mesh.ElementOrder"))
    job = replace(job, order=job.order or (stated if stated > 1 else _DEFAULT_ORDERS[model.dim]))
    has_shape = not any(
        gmsh.model.getType(*e).startswith("Discrete") for e in gmsh.model.getEntities()
    )
    # Gmsh scales a mesh as it saves it, and users give sizes in the units of what they get.
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scale > 0:
        raise ValueError("its Mesh.ScalingFactor is not positive")
    unscaled = replace(job, size=job.size and job.size / scale, requests=job.requests / scale)
    mesher = Mesher(model, unscaled, progress)
    cells = mesher.run()
    corners, gap = (scale * array for array in _gap(cells))
    job = Job(model.source, job.size, job.order, scale * mesher.requests.rows, job.attempt)
    file = _records(model, cells)
    file.points *= scale
    return Meshed(
        file, job, _kinds(model), corners if has_shape else None, gap, cells.boundary.degree
    )


def _records(model: OpenModel, cells: CurvedCells) -> MeshFile:
    """The mesh as a file's, with the vertices first."""
    dim, order, vertices = model.dim, cells.curved.order, cells.points()
    numbers = cells.curved.cells
    points = np.full(
        (len(vertices) + len(cells.curved.values), 3), vertices[cells.straight.cells[0, 0]]
    )
    points[: len(vertices)] = vertices
    rows = np.column_stack([cells.straight.cells, len(vertices) + numbers[:, dim + 1 :]])
    to_nodes = modes.at_nodes(dim, order, order)[dim + 1 :]
    points[rows[:, dim + 1 :], :dim] = to_nodes @ cells.curved.values[numbers]
    blocks = {dim - 1: (cells.straight.simplices[-2].vertices, 1), dim: (rows, order)}
    file = MeshFile(points, [], warnings=model.warnings)
    for d, (nodes, degree) in blocks.items():
        tags, labels = cells.straight.simplices[d].tags, [x for x in model.labels if x.dim == d]
        members = [np.flatnonzero(np.isin(tags, label.tags)) for label in labels]
        groups = np.repeat([label.number for label in labels], list(map(len, members)))
        chosen = np.concatenate([np.empty(0, dtype=np.int64), *members])
        file.elements.append(Elements(nodes[chosen], modes.lattice(d, degree), groups.astype(int)))
        file.names |= {
            (d, label.number): label.names
            for label, own in zip(labels, members, strict=True)
            if label.names and len(own)
        }
    return file


def _gap(cells: CurvedCells) -> tuple[np.ndarray, np.ndarray]:
    """The corners and gaps of the facets that are off the model."""
    corners = cells.points()[cells.straight.simplices[-2].vertices, : cells.straight.dim]
    gap = cells.gap()
    noise = _ROUND_OFF * np.ptp(corners, axis=1).max(axis=1) + 1e-14 * np.abs(corners).max()
    is_off = np.abs(gap).max(axis=(1, 2)) > noise
    return corners[is_off], gap[is_off]


def _kinds(model: OpenModel) -> dict[int, str]:
    kinds = {}
    for label in (label for label in model.labels if label.dim < model.dim):
        found = {gmsh.model.getType(label.dim, tag).lower() for tag in label.tags}
        if len(found) == 1 and found <= set(_KINDS):
            kinds[label.number] = found.pop()
    return kinds


def _end_with_parent(folder: Path) -> None:
    """End this process when its standard input closes, as it does however the parent ends."""
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def wait() -> None:
        os.read(pipe, 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def main(folder: Path) -> None:
    """Do the job in this folder."""
    _end_with_parent(folder)
    outcome: Meshed | ValueError
    try:
        outcome = run(receive(folder / JOB), folder)
    except ValueError as error:
        outcome = error
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises nothing more specific.
            raise
        outcome = ValueError(f"Gmsh says: {error}")
    send(folder / RESULT, outcome)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
