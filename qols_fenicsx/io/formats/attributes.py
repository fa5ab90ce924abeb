"""Which of a file's arrays of cell data are its tags."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qols_fenicsx.io.formats.records import NO_GROUP, Elements, is_whole

# Converters and VTK's filters add these numbers, which are no groups.
_BOOKKEEPING = {"gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "vtkCellIds"}


class Attribute(NamedTuple):
    """Elements whose groups are the values of a named array."""

    name: str
    elements: Elements


def is_candidate(name: str, wanted: Sequence[str] | None) -> bool:
    """Whether an array of this name may be the tags, given the user's `attributes`."""
    return name not in _BOOKKEEPING if wanted is None else name in wanted


def as_tags(name: str, values: np.ndarray, blocks: list[Elements]) -> list[Attribute]:
    """The blocks with a value for each element, or nothing if the values cannot be tags."""
    # Legacy DOLFIN gives the largest unsigned integer to what is not marked.
    is_unset = np.isin(values.astype(np.float64), (2.0**32 - 1, 2.0**64))
    values, limit = np.where(is_unset, 0, values), np.iinfo(np.int32).max
    if not is_whole(values) or (np.abs(values.astype(np.float64)) > limit).any():
        return []
    sizes = [len(block.nodes) for block in blocks]
    if len(values) != sum(sizes):
        raise ValueError(f"its attribute {name!r} has {len(values)} values for {sum(sizes)} cells")
    tags = np.where(is_unset, NO_GROUP, values.astype(np.int64))
    if name == "gmsh:physical":
        tags[tags == 0] = NO_GROUP
    parts = zip(blocks, np.split(tags, np.cumsum(sizes)), strict=False)
    return [Attribute(name, block.grouped(groups)) for block, groups in parts]


def chosen(found: list[Attribute], dim: int, wanted: Sequence[str] | None) -> list[Elements]:
    """The tagged cells and facets. Raises unless the choice is clear."""
    for name in wanted or ():
        if not any(attribute.name == name for attribute in found):
            raise ValueError(f"it has no cell attribute {name!r} with whole numbers of 32 bits")
    for d in (dim, dim - 1):
        if len(names := {name for name, block in found if block.dim == d}) > 1:
            raise ValueError(
                f"each of its attributes {sorted(names)} could be the tags. "
                "Name one for the cells and one for the facets with attributes=[...]"
            )
    return [block for _, block in found]
