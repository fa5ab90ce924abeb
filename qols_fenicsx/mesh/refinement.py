"""Carrying cell values, facet values and functions from a mesh to a refinement of it."""

from typing import Protocol

import basix
import numpy as np
from dolfinx import fem

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.mesh.reference import (
    cell_dofs,
    coefficients,
    interpolated,
    orientations,
    placements,
    transformed,
)
from qols_fenicsx.parallel import Gather, offset


class Transfer(Protocol):
    """A way to carry values from one mesh of a domain to another."""

    fine: LabelledMesh

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Given a row for each owned cell of the one, return a row for each of the other."""

    def side_values(self, sides: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The other mesh's sides that stand for these, sorted, and their values."""

    def function(self, coarse: fem.Function) -> fem.Function:
        """The same function on the other mesh."""


class Refinement:
    """The relation between a mesh and a refinement of it, however the two are partitioned.

    Args:
        coarse: The mesh.
        fine: Its refinement.
        parents: For each owned fine cell, the global index of the coarse cell that holds it.
        barycentric: The barycentric coordinates there of its vertices. They are exact.
    """

    def __init__(
        self, coarse: LabelledMesh, fine: LabelledMesh, parents: np.ndarray, barycentric: np.ndarray
    ):
        self.coarse, self.fine = coarse, fine
        self._from_parents = Gather(coarse.comm, len(coarse.names), parents)
        self.parents, self.barycentric = parents, barycentric

    def after(self, earlier: "Refinement") -> "Refinement":
        """The one refinement that is an earlier one and then this."""
        parents, corners = map(self.cell_values, (earlier.parents, earlier.barycentric))
        return Refinement(earlier.coarse, self.fine, parents, self.barycentric @ corners)

    def cell_values(self, values: np.ndarray) -> np.ndarray:
        """Given a row for each owned coarse cell, return one for each owned fine cell."""
        return self._from_parents(values)

    def side_values(self, sides: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fine sides that lie in these coarse sides, sorted, and their values."""
        width = self.fine.dim + 1
        present = np.zeros((len(self.coarse.names), width), dtype=bool)
        table = np.zeros(present.shape, dtype=values.dtype)
        present.ravel()[sides], table.ravel()[sides] = True, values
        cells, outer = np.nonzero(self._from_parents(present))
        # A fine facet lies in coarse facet j if the j-th coordinate is zero at all its vertices.
        flat = self.barycentric[cells, :, outer] == 0
        match, local = np.nonzero(flat[:, bisection_rule.facets(self.fine.dim)].all(axis=2))
        fine = width * cells[match] + local
        order = np.argsort(fine)
        return fine[order], self._from_parents(table)[cells[match], outer[match]][order]

    def side_vertex_values(
        self, sides: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for linear fields on the sides, given as (side, vertex, component)."""
        comm, width, facets = (
            self.coarse.comm,
            self.fine.dim + 1,
            bisection_rule.facets(self.fine.dim),
        )
        rows = offset(comm, len(sides)) + np.arange(len(sides))
        fine, codes = self.side_values(sides, width * rows + sides % width)
        cells, local = np.divmod(fine, width)
        weights = self.barycentric[
            cells[:, None, None], facets[local][:, :, None], facets[codes % width][:, None]
        ]
        return fine, weights @ Gather(comm, len(sides), codes // width)(values)

    def facet_values(self, facets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fine facets that lie in these coarse facets, sorted, and their values."""
        cell_facets = self.coarse.cell_facets.ravel()
        slots = np.full(max(cell_facets.max(initial=0), facets.max(initial=0)) + 1, -1)
        slots[facets] = np.arange(len(facets))
        sides = np.flatnonzero(slots[cell_facets] >= 0)
        sides, values = self.side_values(sides, values[slots[cell_facets[sides]]])
        fine, first = np.unique(self.fine.cell_facets.ravel()[sides], return_index=True)
        return fine.astype(np.int32), values[first]

    def function(self, coarse: fem.Function) -> fem.Function:
        """The same function on the fine mesh."""
        space = fem.functionspace(self.fine.mesh, coarse.ufl_element())
        fine = fem.Function(space, name=coarse.name)
        self.prolong(coarse, fine)
        return fine

    def prolong(self, coarse: fem.Function, fine: fem.Function) -> None:
        """Interpolate into a function with the same element. Exact if the spaces are nested."""
        source, target = coarse.function_space, fine.function_space
        if coarse.ufl_element().is_mixed:
            for i in range(source.num_sub_spaces):
                self.prolong(coarse.sub(i), fine.sub(i))
            return
        if coarse.ufl_element().is_quadrature:
            raise ValueError(
                f"The function {coarse.name!r} has values at quadrature points only, so it cannot "
                "follow a refinement. Interpolate it into a DG space."
            )
        element = source.element.basix_element
        old, new = np.arange(len(self.coarse.names)), np.arange(len(self.fine.names))
        values = self._from_parents(coefficients(coarse, old))

        first, way = placements(self.barycentric)
        if len(first):
            matrices = _restrictions(element, self.barycentric[first])
            for chunk in np.array_split(new, len(new) * element.dim**2 // 2**22 + 1):
                values[chunk] = matrices[way[chunk]] @ values[chunk]
        values = transformed(target.element.Tt_inv_apply, values, orientations(target, new))
        fine.x.array[cell_dofs(target, new)] = values
        fine.x.scatter_forward()


def _restrictions(element: basix.finite_element.FiniteElement, cells: np.ndarray) -> np.ndarray:
    """The matrices that take a parent's degrees of freedom to those of cells inside it."""
    origins = cells[:, :1, 1:]
    spans = cells[:, 1:, 1:] - origins
    points = origins + element.points @ spans
    values = element.tabulate(0, points.reshape(-1, points.shape[2]))[0]
    values = values.reshape(len(cells), -1, values.shape[2])
    # A cell may be too small in its ancestor for its Jacobian to have an inverse.
    if element.map_type != basix.MapType.identity:
        J = np.ascontiguousarray(spans.transpose(0, 2, 1))
        values = element.pull_back(values, J, np.linalg.det(J), np.linalg.inv(J))
    shape = (len(element.points), element.dim, -1)
    return np.array([interpolated(element, value.reshape(shape)) for value in values])
