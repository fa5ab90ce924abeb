"""From the records of a mesh file to the arrays of a mesh that DOLFINx can be given."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from qols_fenicsx.formats.records import NO_GROUP, MeshFile


@dataclass
class Tags:
    """Tagged entities by their vertices, and the tag values that make up each group."""

    vertices: np.ndarray
    values: np.ndarray
    groups: dict[str | int, list[int]]


@dataclass
class CleanMesh:
    """Each cell once, on the points that cells use, both in the order of the file."""

    points: np.ndarray
    cells: np.ndarray
    facet_tags: Tags | None
    cell_tags: Tags | None
    warnings: list[str]


def clean(file: MeshFile) -> CleanMesh:
    """Keep the cells and facets of a file, or raise a ValueError if they form no mesh."""
    corners = max((e.vertices.shape[1] for e in file.elements if len(e.vertices)), default=0)
    if corners < 3:
        raise ValueError(
            "it holds no triangles or tetrahedra. If a model has physical groups, Gmsh saves "
            "only those: add a Physical Surface or Physical Volume"
        )
    listed, cell_groups = _elements(file, corners)
    cells = listed[np.sort(_number(listed)[1])]
    used = np.unique(cells)
    points = _coordinates(file.points[used], corners - 1)
    if (np.diff(np.sort(cells), axis=1) == 0).any():
        raise ValueError("it has a degenerate cell, with the same node at two corners")

    warnings = []
    if any(block.curved for block in file.elements):
        warnings.append("its cells of second or higher order were straightened")
    facets, facet_groups = _elements(file, corners - 1)
    attached = _are_facets(facets, cells)
    stray = np.unique(facet_groups[~attached & (facet_groups != NO_GROUP)]).tolist()
    if stray:
        labels = [file.names.get((corners - 2, group), group) for group in stray]
        warnings.append(f"elements of the groups {labels} are no facets of cells, and were dropped")
    for dim, groups in ((corners - 2, facet_groups), (corners - 1, cell_groups)):
        filled = set(np.unique(groups).tolist())
        if empty := [name for (d, n), name in file.names.items() if d == dim and n not in filled]:
            warnings.append(f"the groups {empty} have no elements (Mesh.SaveAll empties MSH 2.2's)")

    # Nodes are told apart by number and never by position, so a slit stays open.
    return CleanMesh(
        points,
        np.searchsorted(used, cells),
        _tags(np.searchsorted(used, facets[attached]), facet_groups[attached], file),
        _tags(np.searchsorted(used, listed), cell_groups, file),
        warnings,
    )


def _elements(file: MeshFile, corners: int) -> tuple[np.ndarray, np.ndarray]:
    blocks = [block for block in file.elements if block.vertices.shape[1] == corners]
    return (
        np.concatenate([np.empty((0, corners), np.int64), *(b.vertices for b in blocks)]),
        np.concatenate([np.empty(0, np.int64), *(b.groups for b in blocks)]),
    )


def _number(sets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the rows so that those with equal entries agree. Also give each number's first row."""
    rows = np.sort(sets, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def _coordinates(points: np.ndarray, dim: int) -> np.ndarray:
    if not np.isfinite(points).all():
        raise ValueError("it has coordinates that are not finite")
    if points.shape[1] < dim:
        raise ValueError("it has tetrahedra, but only two coordinates")
    if points.shape[1] > dim:
        extent = np.ptp(points, axis=0)
        if extent[2] > 1e-9 * extent.max() + 8 * np.spacing(np.abs(points[:, 2]).max()):
            raise ValueError(
                "its triangles form a surface in 3D, but they must lie in a plane of constant z. "
                "For a solid, mesh the volume and put it in a Physical Volume"
            )
    return points[:, :dim]


def _are_facets(facets: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Which of the facets belong to a cell."""
    corners = cells.shape[1]
    sides = cells[:, list(combinations(range(corners), corners - 1))].reshape(-1, corners - 1)
    numbers, first = _number(np.concatenate([sides, facets]))
    neighbours = np.bincount(numbers[: len(sides)], minlength=len(first))
    if neighbours.max() > 2:
        raise ValueError("its cells overlap: more than two of them share a facet")
    return neighbours[numbers[len(sides) :]] > 0


def _tags(vertices: np.ndarray, groups: np.ndarray, file: MeshFile) -> Tags | None:
    """One tag for each entity, given a row for each group that it is in."""
    vertices, groups = vertices[groups != NO_GROUP], groups[groups != NO_GROUP]
    if not len(groups):
        return None
    if np.abs(groups).max() > np.iinfo(np.int32).max:
        raise ValueError("it has a group number that does not fit in 32 bits")
    entities, first = _number(vertices)
    numbers, index = np.unique(groups, return_inverse=True)
    entities, index = np.divmod(np.unique(entities * len(numbers) + index), len(numbers))
    column = np.arange(len(entities)) - np.searchsorted(entities, entities)
    table = np.full((len(first), column.max() + 1), NO_GROUP)
    table[entities, column] = numbers[index]

    combination, example = _number(table)
    sets = [row[row != NO_GROUP].tolist() for row in table[example]]
    values = _tag_values(sets)
    members: dict[int, set[int]] = {}
    for numbers_of_set, value in zip(sets, values, strict=True):
        for number in numbers_of_set:
            members.setdefault(number, set()).add(value)

    mapping: dict[str | int, list[int]] = {}
    for number, tags in sorted(members.items()):
        if tags != {number}:
            mapping[number] = sorted(tags)
        if name := file.names.get((vertices.shape[1] - 1, number)):
            mapping[name] = sorted(tags.union(mapping.get(name, ())))
    return Tags(vertices[first], np.array(values, dtype=np.int32)[combination], mapping)


def _tag_values(sets: list[list[int]]) -> list[int]:
    """A tag for each combination of groups: the number of one of them if that is still free."""
    known = {number for numbers in sets for number in numbers}
    taken = {numbers[0] for numbers in sets if len(numbers) == 1}
    fresh = max(known)
    values = []
    for numbers in sets:
        free = numbers if len(numbers) == 1 else [n for n in numbers if n not in taken]
        if not free:
            fresh += 1
        values.append(free[0] if free else fresh)
        taken.add(values[-1])
    return values
