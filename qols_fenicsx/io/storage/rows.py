"""Functions and tags as a row for each cell, which does not depend on the partition."""

from collections.abc import Iterator

import numpy as np
from dolfinx import fem, la
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.reference import orientations, transformed
from qols_fenicsx.parallel import Route, anywhere


class CellOrder:
    """The passage between the owned cells and a file's rows, which the first rank holds.

    The rows are sorted by lineage, so a file is the same from any number of ranks.

    Attributes:
        lineage: That of each row.
    """

    def __init__(self, labelled: LabelledMesh):
        self._comm = labelled.comm
        self._route = Route(self._comm, np.zeros(len(labelled.lineage), dtype=np.int32))
        arrived = self._route.send(labelled.lineage)
        self._order = np.argsort(arrived)
        self.lineage = arrived[self._order]

    def collect(self, rows: np.ndarray) -> np.ndarray:
        """The file's rows, given one for each owned cell."""
        return self._route.send(rows)[self._order]

    def deal(self, rows: np.ndarray) -> np.ndarray:
        """A row for each owned cell, given the file's."""
        arrived = np.empty_like(rows)
        arrived[self._order] = rows
        return self._route.reply(arrived)

    def agrees(self, rows: np.ndarray, stored: np.ndarray) -> bool:
        """Whether the owned cells' rows are the file's: to round-off if they are floats."""
        ours = self.collect(rows)
        if ours.shape != stored.shape:
            differ = np.array(True)
        elif ours.dtype.kind == "f":
            differ = ~(np.abs(ours - stored) <= 1e-12 * np.abs(stored).max(initial=0))
        else:
            differ = ours != stored
        return not anywhere(self._comm, differ)


def function_rows(function: fem.Function) -> np.ndarray:
    """Each owned cell's coefficients in the basis of the reference cell."""
    function.x.scatter_forward()
    columns = []
    for space, dofs in _parts(function.function_space):
        turns = orientations(space, np.arange(len(dofs)))
        values = transformed(space.element.Tt_apply, function.x.array[dofs], turns)
        columns.append(values.reshape(len(dofs), space.element.space_dimension))
    return np.concatenate(columns, axis=1)


def fill(function: fem.Function, rows: np.ndarray) -> None:
    """Give a function the coefficients that `function_rows` returned."""
    for space, dofs in _parts(function.function_space):
        values, rows = np.split(rows, [space.element.space_dimension], axis=1)
        turns = orientations(space, np.arange(len(dofs)))
        values = transformed(space.element.Tt_inv_apply, values.reshape(dofs.shape), turns)
        function.x.array[dofs] = values
    function.x.scatter_forward()


def _parts(space: fem.FunctionSpace) -> Iterator[tuple[fem.FunctionSpace, np.ndarray]]:
    """The spaces that are not mixed, with their array positions as (cell, function, component)."""
    if space.ufl_element().is_mixed:
        for i in range(space.num_sub_spaces):
            yield from _parts(space.sub(i))
        return
    topology, dofmap, block = space.mesh.topology, space.dofmap, space.ufl_element().block_size
    count = topology.index_map(topology.dim).size_local
    dofs = dofmap.list[:count, :, None] * dofmap.bs + np.arange(dofmap.bs)
    yield space, dofs.reshape(count, space.element.space_dimension // block, block)


def tag_rows(labelled: LabelledMesh, tags: dmesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
    """Whether each owned cell, or each of its facets, is tagged, and with what."""
    if tags.dim == labelled.dim:
        return labelled.cell_values(tags)
    # A facet between two ranks may be listed on one of them only.
    facets, sums = labelled.cell_facets, la.vector(labelled.mesh.topology.index_map(tags.dim), 2)
    rows = sums.array.reshape(-1, 2)
    rows[tags.indices, 0], rows[tags.indices, 1] = 1, tags.values
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    values = rows[:, 1] / np.maximum(rows[:, 0], 1)
    return rows[facets, 0] > 0, values[facets].astype(tags.values.dtype)


def tags_from(labelled: LabelledMesh, tagged: np.ndarray, values: np.ndarray) -> dmesh.MeshTags:
    """The tags that `tag_rows` returned, on a mesh without ghost cells."""
    if tagged.ndim == 1:
        return dmesh.meshtags(labelled.mesh, labelled.dim, np.flatnonzero(tagged), values[tagged])
    facets, first = np.unique(labelled.cell_facets[tagged], return_index=True)
    return dmesh.meshtags(labelled.mesh, labelled.dim - 1, facets, values[tagged][first])
