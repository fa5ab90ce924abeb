"""One HDF5 file of arrays and a record, with its version and checksum in front.

Those two are text in HDF5's user block, so a damaged or newer file never reaches the library.
"""

import hashlib
import io
import json
import re
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import h5py
import numpy as np

from qols_fenicsx.atomic_files import replacing
from qols_fenicsx.parallel import collectively, from_first

FORMAT = 4
_TITLE = b"qols_fenicsx solution\n"
_HEADER_SIZE = 512

# By their paths in the file. The first rank has the rows, and the others have none.
type Arrays = dict[str, np.ndarray]


def write_file(path: Path, comm: MPI.Comm, arrays: Arrays, record: dict[str, Any]) -> None:
    """Write the first rank's arrays and record. Any file of that name is replaced when done."""
    with replacing(path, comm) as draft, collectively(comm):
        if comm.rank == 0:
            # HDF5 crashes the process if a write fails, so it writes to memory alone.
            image = io.BytesIO()
            with h5py.File(image, "w", userblock_size=_HEADER_SIZE) as file:
                file["record"] = np.bytes_(json.dumps(record, default=_plain))
                file.update(arrays)
            # A file gets the lowest format that holds it, so that earlier versions can read it.
            header = _header(image, 4 if "revolved" in record else 3 if "joints" in arrays else 2)
            image.seek(0)
            image.write(header)
            draft.write_bytes(image.getvalue())


def read_file(path: Path, comm: MPI.Comm) -> tuple[Arrays, dict[str, Any]]:
    """The arrays, and on every rank the record. Raises a ValueError unless the file is sound."""
    arrays: Arrays = {}
    record = None

    def keep(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = item[()]

    with collectively(comm):
        if comm.rank == 0:
            # One handle serves both steps, in case a running job replaces the file meanwhile.
            with path.open("rb") as stream:
                _verify(stream)
                with h5py.File(stream) as file:
                    file.visititems(keep)
            record = json.loads(bytes(arrays.pop("record")))
    empty, record = from_first(comm, ({name: a[:0] for name, a in arrays.items()}, record))
    return arrays or empty, record


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A record cannot hold a {type(value).__name__}: only what JSON can.")


def _header(stream: BinaryIO, version: int = FORMAT) -> bytes:
    """The header that belongs to the rest of this file."""
    stream.seek(_HEADER_SIZE)
    digest = hashlib.sha256()
    while block := stream.read(2**20):
        digest.update(block)
    lines = f"format {version}\nsha256 {digest.hexdigest()}\n"
    return (_TITLE + lines.encode()).ljust(_HEADER_SIZE, b"\0")


def _verify(stream: BinaryIO) -> None:
    header = stream.read(_HEADER_SIZE)
    if not header.startswith(_TITLE):
        raise ValueError("it is not a solution that qols_fenicsx saved, or its start is damaged")
    version = re.match(rb"format (\d+)\n", header.removeprefix(_TITLE))
    if version and int(version[1]) > FORMAT:
        raise ValueError(
            f"it has the newer format {int(version[1])}, and this version of qols_fenicsx reads "
            f"formats up to {FORMAT}. Upgrade the package"
        )
    if not version or header != _header(stream, int(version[1])):
        raise ValueError("it is damaged or cut off: its checksum does not match")
