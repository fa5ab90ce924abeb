"""From the records of a mesh file to the arrays of a mesh that DOLFINx can be given."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from qols_fenicsx.io.formats.cell_maps import cell_maps, numbered_nodes
from qols_fenicsx.io.formats.contacts import check_contacts, neighbours, sides_of
from qols_fenicsx.io.formats.node_sets import add_facet_groups
from qols_fenicsx.io.formats.records import NO_GROUP, Elements, MeshFile, check_plane, number_sets


@dataclass
class Tags:
    """Tagged entities by their vertices, and the tag values that make up each group."""

    vertices: np.ndarray
    values: np.ndarray
    groups: dict[str | int, list[int]]


@dataclass
class CleanMesh:
    """Each cell once, on the vertices that cells use, both in the order of the file.

    The other nodes of curved cells come after the vertices.
    """

    points: np.ndarray
    cells: np.ndarray
    order: int
    facet_tags: Tags | None
    cell_tags: Tags | None
    warnings: list[str]


def clean(file: MeshFile, curved: bool = True) -> CleanMesh:
    """Keep the cells and facets of a file, or raise a ValueError if they form no mesh."""
    file.elements = list(_merged(file.elements))
    _check_nodes(file)
    listed, cell_groups = _elements(file, file.dim)
    chosen = np.sort(number_sets(listed)[1])
    if (np.diff(np.sort(listed), axis=1) == 0).any():
        raise ValueError("it has a degenerate cell, with the same node at two corners")
    # Nodes are told apart by number and never by position, so a slit stays open.
    used = np.unique(listed)
    points, cells = file.points[used, : file.dim], np.searchsorted(used, listed[chosen])

    sides, others = sides_of(listed[chosen]), neighbours(cells)
    add_facet_groups(file, chosen, others)
    file.elements = list(_merged(file.elements))
    facets, facet_groups = _elements(file, file.dim - 1)
    numbers = number_sets(np.concatenate([sides, facets]))[0]
    attached = np.isin(numbers[len(sides) :], numbers[: len(sides)])

    is_raised = any(block.order > 1 for block in file.elements if block.dim == points.shape[1])
    warnings = [
        *file.warnings,
        *check_contacts(points, cells, others, is_raised),
        *_losses(file, facet_groups[~attached]),
    ]
    maps, order = cell_maps(file, chosen) if curved and is_raised else (points, 1)
    if order > 1:
        points, cells = numbered_nodes(points, cells, maps, order)
    return CleanMesh(
        points,
        cells,
        order,
        _tags(np.searchsorted(used, facets[attached]), facet_groups[attached], file),
        _tags(np.searchsorted(used, listed), cell_groups, file),
        warnings,
    )


def _merged(blocks: list[Elements]) -> Iterator[Elements]:
    """The elements of each dimension in their order, in as few blocks as their layouts allow."""
    filled = sorted((block for block in blocks if len(block.nodes)), key=lambda block: block.dim)
    for _, run in groupby(filled, key=lambda block: (block.dim, block.layout.tobytes())):
        parts = list(run)
        nodes = np.concatenate([part.nodes for part in parts])
        yield Elements(nodes, parts[0].layout, np.concatenate([part.groups for part in parts]))


def _elements(file: MeshFile, dim: int) -> tuple[np.ndarray, np.ndarray]:
    blocks = [block for block in file.elements if block.dim == dim]
    return (
        np.concatenate([np.empty((0, dim + 1), np.int64), *(b.vertices for b in blocks)]),
        np.concatenate([np.empty(0, np.int64), *(b.groups for b in blocks)]),
    )


def _check_nodes(file: MeshFile) -> None:
    """Raise unless the file has cells, whose nodes exist and have the cells' dimension."""
    if file.dim < 2:
        raise ValueError(
            "it holds no triangles or tetrahedra. If a model has physical groups, Gmsh saves "
            "only those: add a Physical Surface or Physical Volume"
        )
    dim, is_used = file.dim, np.zeros(len(file.points), dtype=bool)
    for block in file.elements:
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(is_used):
            raise ValueError(f"an element has a node outside the {len(is_used)} that it defines")
        is_used[block.nodes] |= block.dim == dim
    points = file.points[is_used]
    if not (np.abs(points) < 1e50).all():
        raise ValueError("it has coordinates that are not finite, or absurdly large")
    if points.shape[1] < file.dim:
        raise ValueError(f"it has cells of dimension {file.dim}, but {points.shape[1]} coordinates")
    if points.shape[1] > file.dim:
        check_plane(points, "For a solid, mesh the volume and put it in a Physical Volume")


def _losses(file: MeshFile, stray_groups: np.ndarray) -> Iterator[str]:
    """Warnings about the groups that do not reach the mesh whole."""
    top = file.dim
    if stray := np.unique(stray_groups[stray_groups != NO_GROUP]).tolist():
        labels = [file.names.get((top - 1, group), [group])[0] for group in stray]
        yield f"elements of the groups {labels} are no facets of cells, and were dropped"
    for dim in (top - 1, top):
        filled = set(np.unique(_elements(file, dim)[1]).tolist())
        if empty := [
            name[0] for (d, n), name in file.names.items() if d == dim and n not in filled
        ]:
            yield f"the groups {empty} have no elements (Mesh.SaveAll empties MSH 2.2's)"


def _tags(vertices: np.ndarray, groups: np.ndarray, file: MeshFile) -> Tags | None:
    """One tag for each entity, given a row for each group that it is in."""
    vertices, groups = vertices[groups != NO_GROUP], groups[groups != NO_GROUP]
    if not len(groups):
        return None
    if np.abs(groups).max() > np.iinfo(np.int32).max:
        raise ValueError("it has a group number that does not fit in 32 bits")
    entities, first = number_sets(vertices)
    numbers, index = np.unique(groups, return_inverse=True)
    entities, index = np.divmod(np.unique(entities * len(numbers) + index), len(numbers))
    combination, sets = _combinations(entities, numbers[index])
    values = _tag_values(sets)
    members: dict[int, set[int]] = {}
    for numbers_of_set, value in zip(sets, values, strict=True):
        for number in numbers_of_set:
            members.setdefault(number, set()).add(value)

    selected: dict[str | int, set[int]] = {}
    for number, tags in sorted(members.items()):
        if tags != {number}:
            selected[number] = tags
        for name in file.names.get((vertices.shape[1] - 1, number), ()):
            selected.setdefault(name, set()).update(tags)
    mapping = {key: sorted(tags) for key, tags in selected.items()}
    return Tags(vertices[first], np.array(values, dtype=np.int32)[combination], mapping)


def _combinations(entities: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, list[list[int]]]:
    """For each entity the number of its combination of groups, and those combinations.

    The arguments list each pair of an entity and one of its groups once, in sorted order.
    """
    counts = np.bincount(entities)
    starts, combination = np.cumsum(counts) - counts, np.empty(len(counts), dtype=np.int64)
    sets: list[list[int]] = []
    for count in np.unique(counts):
        table = groups[starts[counts == count, None] + np.arange(count)]
        numbers, examples = number_sets(table)
        combination[counts == count] = len(sets) + numbers
        sets += table[examples].tolist()
    # The tags follow from this order, and stored solutions hold them.
    order = sorted(range(len(sets)), key=lambda number: sets[number][::-1])
    return np.argsort(order)[combination], [sets[number] for number in order]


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
