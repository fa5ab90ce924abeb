"""Raising on every rank what users' code raises on any, so that no rank waits forever."""

import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType

from mpi4py import MPI

import numpy as np

# So many seconds a rank that has failed waits for the others, before it ends the run. They may be
# busy, but they may also be stuck in a collective of the user's, which nothing can interrupt.
_PATIENCE = 15.0


class _Meetings:
    """The points at which the ranks ask each other whether one has failed."""

    def __init__(self, comm: MPI.Comm):
        self.comm = comm
        self._error: BaseException | None = None

    def meet(self, error: BaseException | None = None, is_unwinding: bool = False) -> None:
        """Share this rank's error, or raise another's. After the first, the ranks meet no more."""
        comm = self.comm
        if self._error is None:
            # Unlike a blocking call, this one cannot be mistaken for a collective of the user's.
            first = np.array([comm.size if error is None else comm.rank], dtype=np.int64)
            request = comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
            _wait(request, sys.exception() if is_unwinding else error)
            if first[0] < comm.size:
                shared = share(comm, error, int(first[0]))
                self._error = shared if error is None else error
        if self._error is not None and error is None:
            raise self._error


# The blocks that are open, the innermost last. None stands for one in which ranks do not meet.
_open: list[_Meetings | None] = []


@contextmanager
def together(comm: MPI.Comm | None) -> Iterator[None]:
    """Raise on every rank what the block raises on any. Unlike `collectively`, it may communicate.

    The ranks meet at its end, and within it before each collective of this package. Without a
    communicator they do not, as in a destructor, which each rank runs at a time of its own.
    """
    meetings = None if comm is None else _Meetings(comm)
    if comm is not None and comm.size == 1:
        yield
        return
    if comm is not None:
        check_in(comm)
    _open.append(meetings)
    try:
        yield
    except BaseException as error:
        if meetings is not None:
            meetings.meet(error)
        raise
    finally:
        _open.remove(meetings)
    if meetings is not None:
        meetings.meet()


def check_in(comm: MPI.Comm, is_clean_up: bool = False) -> None:
    """Before a collective: raise if another rank has left the enclosing `together` with an error.

    A clean-up always waits for the other ranks, and ends the run if this one is unwinding alone.
    """
    for meetings in reversed(_open):
        if meetings is None:
            return
        if comm.Compare(meetings.comm) in (MPI.IDENT, MPI.CONGRUENT):
            meetings.meet(is_unwinding=is_clean_up)
            return
    if is_clean_up and comm.size > 1:
        _Meetings(comm).meet(is_unwinding=True)


def share(comm: MPI.Comm, error: BaseException | None, root: int) -> BaseException:
    """A copy of the root's error, on every rank."""
    packed = _packed(error) if error is not None and comm.rank == root else b""
    comm.Bcast(size := np.array([len(packed)], dtype=np.int64), root)
    comm.Bcast(buffer := bytearray(packed.ljust(size[0])), root)
    copy = _unpacked(*pickle.loads(buffer))
    copy.add_note(f"This was raised on rank {root}.")
    return copy


def _packed(error: BaseException) -> bytes:
    """The error as a whole, and in parts for one that pickle cannot make again."""

    def dumped(value: object) -> bytes:
        try:
            return pickle.dumps(value)
        except Exception:
            return pickle.dumps(repr(value))

    kinds = [(kind.__module__, kind.__qualname__) for kind in type(error).__mro__]
    attributes = {name: dumped(value) for name, value in vars(error).items()}
    return pickle.dumps((dumped(error), kinds, list(map(dumped, error.args)), attributes))


def _unpacked(whole: bytes, kinds: list, args: list, attributes: dict) -> BaseException:
    with suppress(Exception):
        if isinstance(error := pickle.loads(whole), BaseException):
            if [*map(repr, error.args)] == [repr(pickle.loads(arg)) for arg in args]:
                return error
    # Its class is local, or takes other arguments than it keeps.
    known = [BaseException]
    for kind in known:
        known += kind.__subclasses__()
    by_name = {(kind.__module__, kind.__qualname__): kind for kind in known}
    kind = next(by_name[name] for name in kinds if name in by_name)
    error = kind.__new__(kind)
    with suppress(Exception):
        error.args = tuple(map(pickle.loads, args))
        vars(error).update({name: pickle.loads(value) for name, value in attributes.items()})
    return error


def _wait(request: MPI.Request, error: BaseException | None) -> None:
    start = time.monotonic()
    while error is not None and not request.Test():
        time.sleep(0.001)
        if time.monotonic() - start > _PATIENCE:
            error.add_note("The other ranks did not answer, so the run ends here.")
            _report_and_abort(type(error), error, error.__traceback__)
    request.Wait()


_report = sys.excepthook


def _report_and_abort(
    kind: type[BaseException], error: BaseException, trace: TracebackType | None
) -> None:
    _report(kind, error, trace)
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.5)  # The launcher drops output that it has not yet forwarded.
    MPI.COMM_WORLD.Abort(1)


# An uncaught error ends all ranks, since the others would wait for this one forever.
if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _report_and_abort
