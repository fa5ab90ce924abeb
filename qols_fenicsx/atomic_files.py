"""Files that appear complete or not at all."""

import glob
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from qols_fenicsx.parallel import collectively, from_first


def check_writable(folder: str | os.PathLike[str], comm: MPI.Comm) -> None:
    """Make the folder if need be. Raise an OSError on every rank unless all can write to it."""
    folder = os.path.expanduser(folder)
    with collectively(comm):
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
                probe.write(b"\0")
        except OSError as error:
            reason = "Not a directory" if isinstance(error, FileExistsError) else error.strerror
            raise type(error)(f"Cannot write to the folder {folder}: {reason}.") from None


@contextmanager
def replacing(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """An empty file for all ranks to fill, which takes the place of `path` if the block succeeds.

    The block must raise on all ranks or on none, and end only when all have closed the file. If
    the disk is full, the OSError names `path`, and any earlier file of that name stays whole.
    """
    path = Path(os.path.expanduser(path))
    with collectively(comm):
        if comm.rank == 0:
            _remove_abandoned_drafts(path)
    check_writable(path.parent, comm)
    draft = path.with_name(f".{path.name}.{from_first(comm, os.getpid())}.tmp")
    try:
        with collectively(comm):
            if comm.rank == 0:
                draft.write_bytes(b"")
        yield draft
        with collectively(comm):
            if comm.rank == 0:
                # Some file systems find out only now that they have no room.
                with draft.open("r+b") as stream:
                    os.fsync(stream.fileno())
                draft.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def _remove_abandoned_drafts(path: Path) -> None:
    """Remove what killed runs left behind, and spare the drafts of running ones."""
    prefix = f".{path.name}."
    for draft in path.parent.glob(f"{glob.escape(prefix)}*.tmp"):
        writer = draft.name.removeprefix(prefix).removesuffix(".tmp")
        with suppress(ValueError, OverflowError, PermissionError):
            try:
                os.getpgid(int(writer))
            except ProcessLookupError:
                draft.unlink(missing_ok=True)
