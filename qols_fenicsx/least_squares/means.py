"""Integrals over the connected pieces of a mesh."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.sampling import cell_means, facet_means, quadrature
from qols_fenicsx.mesh.domain import Domain
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import anywhere, largest


def piece_sums(domain: Domain, values: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """For each piece, the sum of values that belong to its cells: all owned ones, or these."""
    comm, pieces = domain.mesh.comm, domain._pieces
    count = int(largest(comm, pieces)) + 1
    sums = np.bincount(pieces if cells is None else pieces[cells], values, count).astype(float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums


def touches(domain: Domain, field: BoundaryField) -> np.ndarray:
    """For each piece, whether the field is nonzero somewhere on its boundary."""
    return _integrals(domain, [field], 2)[1] > 0


def imbalance(domain: Domain, terms: Sequence[Expr | BoundaryField], pieces: np.ndarray) -> float:
    """The worst total of the terms' integrals over one of the chosen pieces; 0 if all balance.

    A total counts once it exceeds what quadrature can explain, judged by how rules differ.
    """
    totals, sizes = np.swapaxes([_integrals(domain, terms, degree) for degree in (6, 9, 12)], 0, 1)
    allowed = 1e-6 * sizes[-1] + 10 * np.ptp(totals, axis=0)
    excess = np.where(pieces & (np.abs(totals[-1]) > allowed), totals[-1], 0)
    return float(excess[np.argmax(np.abs(excess))])


def _integrals(domain: Domain, terms: Sequence[Expr | BoundaryField], degree: int) -> np.ndarray:
    """By piece, the sum of the terms' integrals, and the same for their absolute values."""
    labelled = domain._labelled
    sums = np.zeros((2, 1)) * piece_sums(domain, np.zeros(len(labelled.names)))
    for term in terms:
        for facets, value in term.parts if isinstance(term, BoundaryField) else [(None, term)]:
            if isinstance(value, ufl.classes.Zero):
                continue
            both = ufl.as_vector([value, abs(value)])
            if facets is None:
                cells, points = None, cell_points(labelled.mesh)
                means = cell_means(labelled, both, degree)
            else:
                cells, points = labelled.sides(facets)[:, 0], labelled.facet_points(facets)
                means = facet_means(labelled, both, facets, degree)
            sums += [piece_sums(domain, column * measures(points), cells) for column in means.T]
    return sums


class MeanRemover:
    """Subtracts from a Lagrange function its mean on each of some pieces.

    Args:
        domain: The domain.
        space: The function's space.
        chosen: For each owned cell, whether its piece is one of them.
    """

    def __init__(self, domain: Domain, space: fem.FunctionSpace, chosen: np.ndarray):
        self._domain, self._chosen = domain, chosen
        self._nodes = space.dofmap.list[: len(chosen)]
        self._volumes = measures(cell_points(domain.mesh))
        labels = np.where(chosen, domain._pieces + 1.0, 0.0)[:, None]
        marker = fem.Function(space)
        marker.x.array.reshape(-1, space.dofmap.bs)[self._nodes, 0] = labels
        marker.x.scatter_forward()
        found = marker.x.array.reshape(-1, space.dofmap.bs)[self._nodes, 0]
        if anywhere(domain.mesh.comm, found != labels):
            raise ValueError(
                "A piece of the mesh has no boundary condition that fixes the solution, and "
                "meets another piece only at a vertex or an edge. Join the two, or part them."
            )

    def __call__(self, function: fem.Function) -> None:
        """Remove the means in place."""
        domain, space = self._domain, function.function_space
        element = space.element.basix_element
        points, weights = quadrature(domain._labelled.dim, max(element.degree, 1))
        averaging = weights @ element.tabulate(0, points)[0, :, :, 0]
        for values in function.x.array.reshape(-1, space.dofmap.bs).T:
            integrals = piece_sums(domain, self._volumes * (values[self._nodes] @ averaging))
            means = integrals / piece_sums(domain, self._volumes)
            values[self._nodes] -= (self._chosen * means[domain._pieces])[:, None]
        function.x.scatter_forward()
