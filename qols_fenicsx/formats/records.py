"""The records of a mesh file, whatever its format, and checked access to its numbers."""

from dataclasses import dataclass, field

import numpy as np

NO_GROUP = np.iinfo(np.int64).min


@dataclass
class Elements:
    """Simplices of one dimension. One that is in several groups is listed once for each.

    Attributes:
        vertices: The rows of `MeshFile.points` at the corners, shape `(n, dimension + 1)`.
        groups: The group number of each element, or `NO_GROUP`.
        curved: Whether the file gave more nodes than the corners.
    """

    vertices: np.ndarray
    groups: np.ndarray
    curved: bool


@dataclass
class MeshFile:
    """Points, elements, and the names of groups by their dimension and number."""

    points: np.ndarray
    elements: list[Elements]
    names: dict[tuple[int, int], str] = field(default_factory=dict)


def not_simplices(kind: str) -> ValueError:
    """The error for a file with cells of another kind."""
    return ValueError(f"it holds {kind}, but triangles or tetrahedra are needed")


def parse_numbers(text: bytes | str, where: str) -> np.ndarray:
    """All the numbers of a text, as floats."""
    # NumPy reads blank text as one number.
    if not text.strip():
        return np.empty(0)
    try:
        return np.fromstring(text, sep=" ")
    except ValueError:
        raise ValueError(f"{where} holds text that is not a number") from None


def is_whole(values: np.ndarray) -> bool:
    """Whether all values are integers that a float holds exactly."""
    if values.dtype.kind in "iu":
        return True
    return bool(np.all((np.abs(values) <= 2.0**53) & (values == np.rint(values))))


def whole(values: np.ndarray, where: str) -> np.ndarray:
    """The values as integers, which they must be."""
    if not is_whole(values):
        raise ValueError(f"{where} holds a fraction where a whole number belongs")
    return values.astype(np.int64)


def leading_rows(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The first rows of a flat array that agree in their `header` columns.

    Lists of elements mix records of several widths, but in long runs, which this reads at once.
    The result is empty if not even one row is left.
    """
    # The cap keeps a file whose element types alternate from taking quadratic time.
    count = min(len(values) // width, 1024)
    rows = values[: count * width].reshape(count, width)
    differs = np.flatnonzero((rows[:, header] != rows[:1, header]).any(axis=1))
    return rows[: differs[0]] if len(differs) else rows
