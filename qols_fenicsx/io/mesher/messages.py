"""What the mesher and the process that started it tell each other, through files in a folder."""

import pickle
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from qols_fenicsx.io.formats.records import MeshFile

JOB, RESULT, STEP = "job", "result", "step.txt"
# The first step, which goes the same way on every attempt, and the number of those.
READING, WAYS = "reading the model", 4


class MeshingError(ValueError):
    """Gmsh made no mesh in this way, though it may in another."""


class CrossingError(MeshingError):
    """The triangles of some faces cross, however fine they are made."""


@dataclass(frozen=True)
class Joined:
    """The shape of a STEP or BREP file, as it is after joining and numbering.

    Attributes:
        shape: An XAO file, in which the name of each physical group is its number.
        names: The names of each dimension and number.
    """

    shape: bytes
    names: dict[tuple[int, int], list[str | int]]


@dataclass(frozen=True, eq=False)
class Job:
    """What to mesh, and how.

    Attributes:
        source: A file, or what an earlier job made of one.
        size: The largest size of a cell, or None for a coarse mesh.
        order: The order of the cells, or None for the default.
        requests: Rows of three coordinates and the largest size of a cell near there.
        attempt: Which of the mesher's ways to use.
        merges: Whether to merge the faces of a STEP or BREP file's parts that nearly coincide.
        healing: The width of the slivers to take out of those, as a share of the diagonal.
    """

    source: Path | Joined
    size: float | None
    order: int | None
    requests: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    attempt: int = 0
    merges: bool = False
    healing: float = 0.0


@dataclass(frozen=True, eq=False)
class Meshed:
    """A mesh of a model.

    Attributes:
        file: The mesh.
        job: The job that makes it again, with all the requests that proved necessary.
        kinds: For each number of facets, the kind of surface or curve that they lie on.
        corners: The vertices of the facets that are off the model, or None if there is no model.
        gap: The vectors from their nodes to the model, in the order of `modes.lattice`.
        gap_degree: The degree of those nodes.
    """

    file: MeshFile
    job: Job
    kinds: dict[int, str]
    corners: np.ndarray | None
    gap: np.ndarray
    gap_degree: int


def send(path: Path, message: Any) -> None:
    """Write a message, so that it is there whole or not at all."""
    draft = path.with_suffix(".draft")
    draft.write_bytes(pickle.dumps(message))
    draft.replace(path)


def receive(path: Path) -> Any:
    """Read a message from the private folder of a job."""
    return pickle.loads(path.read_bytes())


def place(point: npt.ArrayLike) -> str:
    """A point as users are told it."""
    x = np.asarray(point, dtype=float)
    x = np.where(np.abs(x) > 1e-9 * np.abs(x).max(), x, 0.0)
    return f"({', '.join(f'{value:.4g}' for value in x)})"
