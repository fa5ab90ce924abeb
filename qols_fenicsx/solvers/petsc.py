"""Making PETSc objects, and destroying them on all ranks together."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem

_serial_numbers = itertools.count()


class Workspace:
    """The owner of the PETSc objects and options of one solver.

    In parallel, petsc4py only queues what the garbage collector finds, and the queue keeps the
    communicator alive. So everything is destroyed here, explicitly.

    Attributes:
        comm: The communicator of the objects made here.
        prefix: The start of the names of this solver's options.
    """

    def __init__(self, comm: MPI.Comm, options: Mapping[str, Any] | None = None):
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise RuntimeError(
                f"This PETSc is built for {np.dtype(PETSc.ScalarType)} numbers, but real double "
                "precision is needed. Switch to a real-valued build of PETSc and DOLFINx."
            )
        self.comm = comm
        self.prefix = f"qols{next(_serial_numbers)}_"
        self._objects: list[PETSc.Object] = []
        self._options: list[str] = []
        self._given = {name.lstrip("-"): value for name, value in (options or {}).items()}
        self.set_defaults(self.prefix, self._given)

    def keep(self, made: Any) -> Any:
        """Take over an object, and return it."""
        self._objects.append(made)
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

    def unused_options(self) -> list[str]:
        """The user's options that PETSc has not read."""
        return [name for name in self._given if not PETSc.Options().used(self.prefix + name)]

    def matrix(self, form: fem.Form) -> PETSc.Mat:
        """Assemble a bilinear form."""
        matrix = self.keep(dolfinx.fem.petsc.assemble_matrix(form))
        matrix.assemble()
        return matrix

    def sparse(
        self, height: int, width: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> PETSc.Mat:
        """The matrix with these local sizes that sums entries, given by global row and column."""
        summed = PETSc.Mat().create(self.comm)
        summed.setSizes([(height, None), (width, None)])
        summed.setType("aij")
        summed.setPreallocationCOO(rows, columns)
        summed.setValuesCOO(values)
        # A copy is free of the plan for the summation, which is larger than the matrix.
        matrix = PETSc.Mat().createAIJ(summed.getSizes(), csr=summed.getValuesCSR(), comm=self.comm)
        summed.destroy()
        return self.keep(matrix)

    def nest(self, blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
        """A block matrix that acts on plain vectors."""
        return self.keep(PETSc.Mat().createNest(blocks, comm=self.comm))

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A vector with a copy of this rank's entries."""
        vector = self.keep(PETSc.Vec().createMPI((len(values), None), comm=self.comm))
        vector.array[:] = values
        return vector

    def close(self) -> None:
        """Destroy the objects and withdraw the options."""
        while self._objects:
            self._objects.pop().destroy()
        while self._options:
            PETSc.Options().delValue(self._options.pop())
