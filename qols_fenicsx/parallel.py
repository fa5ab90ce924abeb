"""Moving arrays between ranks, and failing on all ranks together.

mpi4py's lower-case collectives attach Python objects to the communicator. If a mesh frees it while
an exception is in flight, a later call hangs. So the package sends buffers only, as here.
"""

import pickle
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from qols_fenicsx.failures import check_in, share


@contextmanager
def collectively(comm: MPI.Comm, is_long: bool = False) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate.

    If it `is_long`, the ranks that are done sleep, and so leave their cores to the others.
    """
    try:
        try:
            yield
        finally:
            if is_long:
                _wait(comm)
    except BaseException as error:
        _first_error(comm, error)
        raise
    if (remote := _first_error(comm, None)) is not None:
        raise remote


def _wait(comm: MPI.Comm) -> None:
    check_in(comm)
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


def _first_error(comm: MPI.Comm, error: BaseException | None) -> BaseException | None:
    root = int(least_of(comm, comm.size if error is None else comm.rank))
    return share(comm, error, root) if root < comm.size and comm.size > 1 else None


def gathered(comm: MPI.Comm, value: Any, root: int | None = None) -> list[Any]:
    """The value of each rank, on all ranks. With a `root`, the others get an empty list."""
    if comm.size == 1:
        return [value]
    mine = np.frombuffer(pickle.dumps(value), dtype=np.uint8)
    sizes = counts(comm, len(mine))
    is_wanted = root in (None, comm.rank)
    joined = np.empty(sizes.sum() if is_wanted else 0, dtype=np.uint8)
    if root is None:
        comm.Allgatherv(mine, [joined, sizes])
    else:
        comm.Gatherv(mine, [joined, sizes] if is_wanted else None, root)
    parts = np.split(joined, np.cumsum(sizes)[:-1]) if is_wanted else []
    return [pickle.loads(part.tobytes()) for part in parts]


def from_first(comm: MPI.Comm, value: Any) -> Any:
    """The value of rank 0."""
    return gathered(comm, value if comm.rank == 0 else None)[0]


def counts(comm: MPI.Comm, count: int) -> np.ndarray:
    """The count of each rank."""
    check_in(comm)
    every = np.empty(comm.size, dtype=np.int64)
    comm.Allgather(np.array([count], dtype=np.int64), every)
    return every


def summed(comm: MPI.Comm, values: npt.ArrayLike) -> np.ndarray:
    """The sum of the ranks' arrays, entry by entry."""
    return _reduced(comm, values, MPI.SUM)


def least_of(comm: MPI.Comm, values: npt.ArrayLike) -> np.ndarray:
    """The least of the ranks' arrays, entry by entry."""
    return _reduced(comm, values, MPI.MIN)


def total(comm: MPI.Comm, values: npt.ArrayLike) -> float:
    """The sum of the entries of all ranks."""
    return float(summed(comm, np.sum(np.asarray(values))))


def total_count(comm: MPI.Comm, count: int) -> int:
    """The sum of the ranks' counts."""
    return int(total(comm, count))


def largest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """The largest entry of any rank."""
    return float(_reduced(comm, np.max(values) if np.size(values) else -np.inf, MPI.MAX))


def anywhere(comm: MPI.Comm, mask: np.ndarray | bool) -> bool:
    """Whether an entry is true on any rank."""
    return total(comm, np.any(mask)) > 0


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one."""
    return int(counts(comm, count)[: comm.rank].sum())


def _reduced(comm: MPI.Comm, values: npt.ArrayLike, operation: MPI.Op) -> np.ndarray:
    check_in(comm)
    result = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=operation)
    return result


class Route:
    """A reusable plan that sends row `i` of an array to rank `destinations[i]`."""

    def __init__(self, comm: MPI.Comm, destinations: np.ndarray):
        self._comm = comm
        self._order = np.argsort(destinations.astype(np.int32), kind="stable")
        self._sent = np.bincount(destinations.astype(np.int32), minlength=comm.size)
        self._received = np.empty_like(self._sent)
        check_in(comm)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that arrive on this rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """Return one row for each that arrived, to its sender and in the sender's order."""
        answers = self._exchange(rows, self._received, self._sent)
        ordered = np.empty_like(answers)
        ordered[self._order] = answers
        return ordered

    def _exchange(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        if self._comm.size == 1:
            return rows
        check_in(self._comm)
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        row.Free()
        return arrived


class Gather:
    """A reusable plan that reads rows, by global index, of arrays split over the ranks.

    Attributes:
        rows: The rows of this rank's part that any rank reads.
    """

    def __init__(self, comm: MPI.Comm, local_size: int, indices: np.ndarray):
        ends = np.cumsum(counts(comm, local_size))
        self._route = Route(comm, np.searchsorted(ends, indices, side="right"))
        self.rows = self._route.send(indices) - (ends[comm.rank] - local_size)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The requested rows, given this rank's part of the array."""
        return self._route.reply(rows[self.rows])


class Directory:
    """A set of 64-bit hash keys, spread over the ranks and numbered from zero.

    Attributes:
        size: How many distinct keys this rank keeps.
    """

    def __init__(self, comm: MPI.Comm, keys: np.ndarray):
        self._comm = comm
        self._route = self._route_for(keys)
        self._keys, self._first, self._slots = np.unique(
            self._route.send(keys), return_index=True, return_inverse=True
        )
        self.size = len(self._keys)
        self._offset = offset(comm, self.size)

    def numbers(self) -> np.ndarray:
        """The number of each key that this rank gave."""
        return self._route.reply(self._slots + self._offset)

    def store(self, rows: np.ndarray) -> np.ndarray:
        """Given a row for each key of this rank, return a row for each key that it keeps."""
        return self._route.send(rows)[self._first]

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The number of each key, or -1 for a key that no rank gave."""
        route = self._route_for(keys)
        wanted = route.send(keys)
        if self.size == 0:
            return route.reply(np.full(len(wanted), -1))
        slots = np.minimum(np.searchsorted(self._keys, wanted), self.size - 1)
        return route.reply(np.where(self._keys[slots] == wanted, slots + self._offset, -1))

    def _route_for(self, keys: np.ndarray) -> Route:
        return Route(self._comm, keys % np.uint64(self._comm.size))


class Lookup:
    """A reusable plan that reads, for each wanted key, the row stored under it on any rank."""

    def __init__(self, comm: MPI.Comm, keys: np.ndarray, wanted: np.ndarray):
        self._directory = Directory(comm, keys)
        numbers = self._directory.find(wanted)
        if anywhere(comm, numbers < 0):
            raise RuntimeError("Two meshes that should be nested do not match.")
        self._gather = Gather(comm, self._directory.size, numbers)

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """The wanted rows, given one row for each key of this rank."""
        return self._gather(self._directory.store(rows))
