"""What a domain knows of its mesh's past: the first mesh, and what is inherited from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.pieces import find_pieces
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import anywhere, collectively, largest, summed


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A mesh as a refinement of a first one.

    Attributes:
        labelled: The mesh.
        initial: The first mesh.
        pieces: For each owned cell, the number of its connected piece.
        length_scale: Half the longest side of the bounding box.
        coordinates: A copy of the mesh's nodes, by which a move in place is noticed.
        initial_coordinates: The same for the first mesh.
    """

    labelled: LabelledMesh
    initial: LabelledMesh
    pieces: np.ndarray
    length_scale: float
    coordinates: np.ndarray
    initial_coordinates: np.ndarray

    @classmethod
    def starting_at(cls, labelled: LabelledMesh) -> "Hierarchy":
        """The hierarchy of a first mesh."""
        x = labelled.mesh.geometry.x.copy()
        ends = np.array([(-x).max(axis=0, initial=-np.inf), x.max(axis=0, initial=-np.inf)])
        labelled.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        length = float(ends.sum(axis=0).max()) / 2
        return cls(labelled, labelled, find_pieces(labelled), length, x, x)

    def refined(self, refinement: Refinement) -> "Hierarchy":
        """The hierarchy of the finer mesh."""
        fine, pieces = refinement.fine, refinement.cell_values(self.pieces)
        x = fine.mesh.geometry.x.copy()
        return Hierarchy(fine, self.initial, pieces, self.length_scale, x, self.initial_coordinates)

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates were changed in place."""
        return anywhere(self.labelled.comm, self.labelled.mesh.geometry.x != self.coordinates)

    @contextmanager
    def unmoved(self) -> Iterator[None]:
        """Put the nodes of the mesh and of the first mesh back, for the length of a block."""
        pairs = (self.labelled, self.coordinates), (self.initial, self.initial_coordinates)
        moved = []
        for labelled, then in pairs:
            if not np.array_equal(x := labelled.mesh.geometry.x, then):
                moved.append((x, x.copy()))
                x[:] = then
        try:
            yield
        finally:
            for x, now in moved:
                x[:] = now

    def bisected(self, times: int, cells: object = None) -> Refinement:
        """The refinement that `Domain.refined` describes."""
        labelled, bisection = self.labelled, Bisection(self.labelled)
        with collectively(labelled.comm):
            if not isinstance(times, int | np.integer) or not 0 <= times <= 50:
                raise ValueError(f"times must be a whole number from 0 to 50, not {times!r}.")
            if cells is not None:
                chosen, count = np.asarray(cells), len(labelled.mesh.geometry.dofmaps[0])
                if chosen.size and (
                    chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= count
                ):
                    raise ValueError(f"cells must be local cell indices, below {count}.")
        if cells is None:
            for _ in range(times):
                bisection.bisect(1)
        else:
            bisection.bisect(times * np.isin(np.arange(bisection.size), chosen)[:, None])
        return bisection.finish()[1]

    def piece_sums(self, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """For each piece, the sum of rows that belong to its cells: all owned ones, or these."""
        comm = self.labelled.comm
        count = int(largest(comm, self.pieces)) + 1
        pieces = self.pieces if cells is None else self.pieces[cells]
        columns = values.reshape(len(values), int(np.prod(values.shape[1:]))).T
        sums = np.column_stack([np.bincount(pieces, column, count) for column in columns])
        return summed(comm, sums).reshape(count, *values.shape[1:])
