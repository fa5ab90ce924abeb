"""Files that appear complete or not at all."""

import os
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_whole(path: PathLike, data: bytes) -> None:
    """Write a file. If that fails, the OSError names it, and an earlier one stays as it was."""
    target = Path(path).expanduser()
    partial = Path(f"{target}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from None
    finally:
        if partial.is_file():
            partial.unlink()
