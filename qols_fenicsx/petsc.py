"""Making PETSc objects, and destroying them on all ranks together."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from qols_fenicsx.failures import check_in
from qols_fenicsx.parallel import Route, counts, offset

# Global rows, global columns and values.
type Entries = tuple[np.ndarray, np.ndarray, np.ndarray]

_serial_numbers = itertools.count()


class Workspace:
    """The owner of the PETSc objects and options of one solver.

    In parallel, petsc4py only queues what the garbage collector finds, and the queue keeps the
    communicator alive. So everything is destroyed here, explicitly.

    Attributes:
        comm: The communicator of the objects made here.
        prefix: The start of the names of this solver's options.
        shared: Objects that several blocks use, under keys of their choice.
    """

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None):
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise RuntimeError(
                f"This PETSc is built for {np.dtype(PETSc.ScalarType)} numbers, but real double "
                "precision is needed. Switch to a real-valued build of PETSc and DOLFINx."
            )
        check_in(comm)
        self.comm = comm
        self.prefix = f"qols{next(_serial_numbers)}_"
        self.shared: dict[object, Any] = {}
        self._objects: list[PETSc.Object] = []
        self._options: list[str] = []
        self._given = {name.lstrip("-"): value for name, value in (options or {}).items()}
        self.set_defaults(self.prefix, self._given)

    def keep(self, made: Any) -> Any:
        """Take over an object, and return it."""
        self._objects.append(made)
        return made

    def hand_over(self, made: Any) -> Any:
        """Give up an object, and return it."""
        self._objects = [kept for kept in self._objects if kept is not made]
        return made

    def set_defaults(self, prefix: str, options: Mapping[str, Any]) -> None:
        """Set those options that are not set yet."""
        database = PETSc.Options()
        for name, value in options.items():
            if prefix + name not in self._options:
                database[prefix + name] = value
                self._options.append(prefix + name)

    def is_given(self, name: str) -> bool:
        """Whether the user set the option with this full name."""
        return name.removeprefix(self.prefix) in self._given

    def given(self, name: str) -> Any:
        """The user's value of an option, or None."""
        return self._given.get(name)

    def is_tuned(self, start: str) -> bool:
        """Whether the user set any option whose name starts like this."""
        return any(name.startswith(start) for name in self._given)

    def unused_options(self) -> list[str]:
        """The user's options that PETSc has not read."""
        return [name for name in self._given if not PETSc.Options().used(self.prefix + name)]

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        """Assemble a bilinear form."""
        matrix = self.keep(dolfinx.fem.petsc.assemble_matrix(form))
        matrix.assemble()
        # Nests would spend time on joining the local numberings, which nothing needs any more.
        matrix.setLGMap(PETSc.LGMap(), PETSc.LGMap())
        return matrix

    def sparse(self, height: int, width: int, entries: Iterable[Entries]) -> PETSc.Mat:
        """The matrix with these local sizes that sums the entries of all ranks.

        SciPy sums them several times as fast as PETSc's own COO assembly.
        """
        ends, widths = np.cumsum([counts(self.comm, height), counts(self.comm, width)], axis=1)
        first = int(ends[self.comm.rank]) - height
        parts = [(np.empty(0, PETSc.IntType), np.empty(0, PETSc.IntType), np.empty(0)), *entries]
        if self.comm.size > 1:
            away = [np.flatnonzero((p[0] < first) | (p[0] >= first + height)) for p in parts]
            sent = _joined([a[chosen] for a in p] for p, chosen in zip(parts, away, strict=True))
            route = Route(self.comm, np.searchsorted(ends, sent[0], side="right"))
            parts.append((route.send(sent[0]), route.send(sent[1]), route.send(sent[2])))
        rows, columns, values = _joined(parts)
        del parts
        if self.comm.size > 1:
            # What was sent away goes to a spare row.
            rows -= first
            rows[(rows < 0) | (rows > height)] = height
        summed = csr_array((values, (rows, columns)), shape=(height + 1, widths[-1]))
        summed.resize(height, widths[-1])
        return self.from_rows(summed, width)

    def from_rows(self, rows: csr_array, width: int) -> PETSc.Mat:
        """The matrix that takes over this rank's rows, sorted by global column, as its storage."""
        starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
        csr: tuple = (starts, columns, rows.data)
        if self.comm.size > 1:
            first = offset(self.comm, width)
            own = (columns >= first) & (columns < first + width)
            other = np.flatnonzero(~own)
            before = np.searchsorted(other, starts).astype(PETSc.IntType)
            csr = (
                (starts - before, columns[own] - first, rows.data[own]),
                (before, columns[other], rows.data[other]),
            )
        sizes = [(rows.shape[0], None), (width, None)]
        return self.keep(PETSc.Mat().createAIJWithArrays(sizes, csr, comm=self.comm))

    def nest(self, blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
        """A block matrix that acts on plain vectors."""
        return self.keep(PETSc.Mat().createNest(blocks, comm=self.comm))

    def scaled(self, matrix: PETSc.Mat, factor: float) -> PETSc.Mat:
        """A multiple of a matrix."""
        multiple = self.keep(matrix.copy())
        multiple.scale(factor)
        return multiple

    def transposed(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The transpose, which shares the matrix's entries."""
        return self.keep(PETSc.Mat().createTranspose(matrix))

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A vector with a copy of this rank's entries."""
        vector = self.keep(PETSc.Vec().createMPI((len(values), None), comm=self.comm))
        vector.array[:] = values
        return vector

    def applying(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], None], width: int, height: int
    ) -> Callable[[np.ndarray], np.ndarray]:
        """An operation on vectors with these local sizes, as a function of arrays."""
        x, y = (
            self.keep(PETSc.Vec().createWithArray(np.empty(size), (size, None), comm=self.comm))
            for size in (width, height)
        )

        def apply(values: np.ndarray) -> np.ndarray:
            result = np.zeros(height)
            x.placeArray(np.ascontiguousarray(values))
            y.placeArray(result)
            try:
                operation(x, y)
            finally:
                x.resetArray()
                y.resetArray()
            return result

        return apply

    def product(
        self, matrix: PETSc.Mat, transposed: bool = False
    ) -> Callable[[np.ndarray], np.ndarray]:
        """The product with a matrix, or with its transpose, as a function of arrays."""
        height, width = matrix.getLocalSize()
        if transposed:
            return self.applying(matrix.multTranspose, height, width)
        return self.applying(matrix.mult, width, height)

    @property
    def is_open(self) -> bool:
        """Whether it holds objects."""
        return bool(self._objects)

    def withdraw_options(self) -> None:
        """Take this solver's options out of PETSc's database. Its objects have read them."""
        self._given = {}
        while self._options:
            PETSc.Options().delValue(self._options.pop())

    def close(self) -> None:
        """Destroy the objects and withdraw the options."""
        self.withdraw_options()
        if self._objects:
            check_in(self.comm, is_clean_up=True)
        while self._objects:
            self._objects.pop().destroy()


def _joined(parts: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
