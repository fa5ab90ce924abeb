"""Carrying values from a mesh to another mesh of the same CAD model, by its faces and solids."""

import numpy as np
from dolfinx import fem

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.parallel import gathered

_UNTAGGED = np.iinfo(np.int64).min


class TiedToMeshError(ValueError):
    """A datum or a selection means nothing on another mesh."""


class Remeshing:
    """The relation between two meshes of one model. It is a `Transfer`.

    Only what is constant on each face, or in each solid, can be carried.

    Attributes:
        domain: The new domain.
        coarse: The old mesh.
        fine: The new one.
    """

    def __init__(self, old: Domain, domain: Domain):
        self.domain, self.coarse, self.fine = domain, labelled_of(old), labelled_of(domain)
        self._solids, self._faces = zip(_tags(old), _tags(domain), strict=True)

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Given a row for each owned old cell, return one for each owned new cell."""
        cause = "a Function in the data varies within a solid"
        return self._by_tag(values, *self._solids, cause)

    def side_values(self, sides: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new sides on the faces of these old ones, sorted, and their values."""
        old, new = self._faces
        table = np.zeros((len(old), 2), dtype=values.dtype)
        table[sides, 0], table[sides, 1] = 1, values
        rows = self._by_tag(table, old, new, "a predicate selects only a part of a face")
        return np.flatnonzero(rows[:, 0]), rows[rows[:, 0] != 0, 1]

    def function(self, coarse: fem.Function) -> fem.Function:
        """The same function on the new mesh, if it is constant in each solid."""
        old = coarse
        if old.ufl_element().is_mixed or old.ufl_element().embedded_superdegree > 0:
            raise TiedToMeshError(f"the data hold the Function {old.name!r} of the first mesh")
        space, new = (
            old.function_space,
            fem.Function(self.fine.space(old.ufl_element()), name=old.name),
        )
        rows = old.x.array.reshape(-1, space.dofmap.bs)[
            space.dofmap.list[: len(self.coarse.names), 0]
        ]
        cells = new.function_space.dofmap.list[: len(self.fine.names), 0]
        new.x.array.reshape(-1, space.dofmap.bs)[cells] = self.cell_values(rows)
        new.x.scatter_forward()
        return new

    def _by_tag(self, rows: np.ndarray, old: np.ndarray, new: np.ndarray, cause: str) -> np.ndarray:
        tags, first, slots = np.unique(old, return_index=True, return_inverse=True)
        mine = tags, rows[first], np.array([np.array_equal(rows, rows[first][slots])])
        tags, rows, agree = map(np.concatenate, zip(*gathered(self.fine.comm, mine), strict=True))
        tags, first, slots = np.unique(tags, return_index=True, return_inverse=True)
        if not agree.all() or not np.array_equal(rows, rows[first][slots]):
            raise TiedToMeshError(cause)
        return rows[first][np.searchsorted(tags, new)]


def _tags(domain: Domain) -> tuple[np.ndarray, np.ndarray]:
    """The tag of each owned cell, and of each of its sides."""
    labelled = labelled_of(domain)
    facets = labelled.cell_facets.ravel()
    solids, faces = np.full(len(labelled.names), _UNTAGGED), np.full(len(facets), _UNTAGGED)
    if domain.cell_tags is not None:
        tagged, values = labelled.cell_values(domain.cell_tags)
        solids[tagged] = values[tagged]
    if (tags := domain.facet_tags) is not None:
        table = np.full(max(facets.max(initial=0), tags.indices.max(initial=0)) + 1, _UNTAGGED)
        table[tags.indices] = tags.values
        faces = table[facets]
    return solids, faces
