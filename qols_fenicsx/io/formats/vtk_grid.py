"""The arrays that both of VTK's formats hold."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Grid:
    """An unstructured grid.

    Attributes:
        points: Three coordinates in each row.
        connectivity: The nodes of all cells.
        offsets: Where each cell's nodes start, and where the last cell's end.
        types: VTK's number for each cell's type.
        cell_data: Arrays with one number for each cell.
        warnings: What the user must be told.
    """

    points: np.ndarray
    connectivity: np.ndarray
    offsets: np.ndarray
    types: np.ndarray
    cell_data: dict[str, np.ndarray]
    warnings: list[str]
