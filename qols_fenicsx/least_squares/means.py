"""Removing the mean on connected pieces."""

import numpy as np
from dolfinx import fem

from qols_fenicsx.forms.sampling import quadrature
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import anywhere


class MeanRemover:
    """Subtracts from a Lagrange function its mean on each of some pieces.

    Args:
        domain: The domain.
        space: The function's space.
        chosen: For each owned cell, whether its piece is one of them.
    """

    def __init__(self, domain: Hierarchy, space: fem.FunctionSpace, chosen: np.ndarray):
        self._domain, self._chosen = domain, chosen
        self._nodes = space.dofmap.list[: len(chosen)]
        self._volumes = measures(cell_points(domain.labelled.mesh))
        labels = np.where(chosen, domain.pieces + 1.0, 0.0)[:, None]
        marker = fem.Function(space)
        marker.x.array.reshape(-1, space.dofmap.bs)[self._nodes, 0] = labels
        marker.x.scatter_forward()
        found = marker.x.array.reshape(-1, space.dofmap.bs)[self._nodes, 0]
        if anywhere(domain.labelled.mesh.comm, found != labels):
            raise ValueError(
                "A piece of the mesh has no boundary condition that fixes the solution, and "
                "meets another piece only at a vertex or an edge. Join the two, or part them."
            )

    def __call__(self, function: fem.Function) -> None:
        """Remove the means in place."""
        domain, space = self._domain, function.function_space
        element = space.element.basix_element
        points, weights = quadrature(domain.labelled.dim, max(element.degree, 1))
        averaging = weights @ element.tabulate(0, points)[0, :, :, 0]
        for values in function.x.array.reshape(-1, space.dofmap.bs).T:
            integrals = domain.piece_sums(self._volumes * (values[self._nodes] @ averaging))
            means = integrals / domain.piece_sums(self._volumes)
            values[self._nodes] -= (self._chosen * means[domain.pieces])[:, None]
        function.x.scatter_forward()
