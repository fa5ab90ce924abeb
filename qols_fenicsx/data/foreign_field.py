"""A scalar function of one mesh, projected on the cells of another mesh of the same domain."""

from functools import cache
from typing import Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from qols_fenicsx.data.fitted_callables import fit_matrices, positions
from qols_fenicsx.forms.quadrature_values import quadrature
from qols_fenicsx.forms.sites import Sites
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.point_search import PointSearch
from qols_fenicsx.mesh.refinement import Transfer
from qols_fenicsx.parallel import gathered, largest, offset, summed, total_count

_DEGREE = {2: 4, 3: 3}
_POINTS_AT_ONCE = 40_000
# A point may lie outside the other mesh by this share of its extent, as curved faces differ.
_SLACK = 0.01
# Two meshes number their materials alike if they agree on this share of the cells' centres.
_ALIKE = 0.8


class Source:
    """A function that all ranks evaluate together, each at points of its own.

    Args:
        keyword: What messages call it.
        function: The function.
        materials: The material of each of its mesh's owned cells.
    """

    def __init__(self, keyword: str, function: fem.Function, materials: np.ndarray):
        self.keyword, self._function, self._materials = keyword, function.copy(), materials
        self._mesh = function.function_space.mesh
        self._search = cache(self._new_search)

    def _new_search(self, material: int | None) -> PointSearch:
        is_own = (self._materials == material) | (material is None)
        return PointSearch(self._mesh, np.flatnonzero(is_own), _SLACK)

    def __call__(self, x: np.ndarray, material: int | None) -> np.ndarray:
        """As rows: the values in a material or in any, and the materials that they are from."""
        comm, search = self._mesh.comm, self._search(material)
        points = np.concatenate(gathered(comm, x))
        mine, cells, reference, outside = search(points)
        rows = np.zeros((2, len(points)))
        sites = Sites(self._mesh, cells, reference[:, None], np.arange(len(cells)))
        rows[:, mine] = sites.values(self._function), self._materials[cells]
        if len(outside):
            raise ValueError(
                f"{self.keyword}: the solution is on another domain, whose mesh does not cover "
                f"the point {outside[0].tolist()}."
            )
        start = offset(comm, len(x))
        return summed(comm, rows)[:, start : start + len(x)]

    def agrees_on(self, labelled: LabelledMesh, materials: np.ndarray) -> bool:
        """Whether another mesh has the same numbers for its materials."""
        comm, centre = labelled.comm, quadrature(labelled.dim, 1)[0]
        x = positions(labelled, np.arange(len(materials)), None, centre)[: labelled.dim].T
        is_same = self(x, None)[1] == materials
        return all(
            total_count(comm, int(is_same[materials == m].sum()))
            >= _ALIKE * total_count(comm, int((materials == m).sum()))
            for m in _distinct(comm, materials)
        )


class ForeignField(fem.Function):
    """The L2 projection of a source on each cell. It is made anew on each mesh.

    Args:
        labelled: The mesh.
        source: The function.
        materials: That of each owned cell; or None if the source does not number them alike.
            Two meshes of a curved joint differ, and the source may jump across it.

    Attributes:
        misfits: On each owned cell, the largest difference from the source at the samples.
    """

    def __init__(self, labelled: LabelledMesh, source: Source, materials: np.ndarray | None):
        super().__init__(labelled.space(("DG", _DEGREE[labelled.dim])), name=source.keyword)
        self._labelled, self._source, self._materials = labelled, source, materials
        self.misfits = np.zeros(len(labelled.names))
        if materials is None:
            self._project(np.arange(len(labelled.names)), None)
        else:
            for material in _distinct(labelled.comm, materials):
                self._project(np.flatnonzero(materials == material), material)
        self.x.scatter_forward()

    def carried(self, refinement: Transfer) -> "ForeignField":
        """The projection on another mesh."""
        materials = None if self._materials is None else refinement.cell_values(self._materials)
        return ForeignField(refinement.fine, self._source, materials)

    def copy(self) -> Self:
        """The field itself, since nothing changes it."""
        return self

    def _project(self, cells: np.ndarray, material: int | None) -> None:
        labelled, comm = self._labelled, self._labelled.comm
        points, fit, back, to_nodes = fit_matrices(labelled.dim, None, _DEGREE[labelled.dim])
        step = _POINTS_AT_ONCE // (len(points) * comm.size) + 1
        for start in range(0, int(largest(comm, len(cells))), step):
            chunk = cells[start : start + step]
            x = positions(labelled, chunk, None, points)[: labelled.dim].T
            values = self._source(x, material)[0].reshape(len(chunk), len(points))
            coefficients = values @ fit
            self.misfits[chunk] = np.abs(coefficients @ back - values).max(axis=1)
            self.x.array[self.function_space.dofmap.list[chunk]] = coefficients @ to_nodes


def _distinct(comm: MPI.Comm, values: np.ndarray) -> list[int]:
    return np.unique(np.concatenate(gathered(comm, np.unique(values)))).tolist()
