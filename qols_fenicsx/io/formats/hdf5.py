"""Checked access to HDF5 files, on which XDMF, MED and Exodus build."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from qols_fenicsx.io.formats.limits import check_expansion

# Deflate, the usual filter, cannot exceed 1032.
_LARGEST_COMPRESSION = 2000


@contextmanager
def opened(path: Path, subject: str) -> Iterator[h5py.File]:
    """An open file. Faults in it become a ValueError that begins with `subject`."""
    try:
        with h5py.File(path, locking=False) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{subject} is cut off or unreadable ({error})") from None
    except KeyError as error:
        raise ValueError(f"{subject} lacks a part that its format requires ({error})") from None


def numbers(dataset: h5py.HLObject) -> np.ndarray:
    """The numbers of a dataset, if the file is large enough to hold them."""
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
        raise ValueError(f"{dataset.name} in {dataset.file.filename} holds no numbers")
    return entries(dataset)


def entries(dataset: h5py.Dataset) -> np.ndarray:
    """The entries of a dataset of any type, if the file is large enough to hold them."""
    file = dataset.file
    if dataset.nbytes > _LARGEST_COMPRESSION * dataset.id.get_storage_size():
        raise ValueError(f"the counts of {dataset.name} in {file.filename} do not match its size")
    check_expansion(dataset.nbytes, file.id.get_filesize())
    return np.asarray(dataset[()])
