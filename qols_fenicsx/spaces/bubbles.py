"""Bubbles on facets and cells: the part of a test space that needs no global solve.

Scaled bubbles are a stable basis of their span, so the diagonal blocks of their Gram matrix give an
equivalent inner product, which the paper allows (§2.3).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain
from typing import ClassVar

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl

from qols_fenicsx.spaces import gram_matrices
from qols_fenicsx.spaces.blocks import Block

# Much of a bubble's energy lies in the core, where the residual is near zero. Counting only this
# share of it brings the estimator to that of the paper's spaces.
BUBBLE_SCALE = 0.6


@dataclass(eq=False)
class BubbleBlock(Block):
    """The bubbles, with products only among those of one facet or cell. Weights are cellwise."""

    is_local: ClassVar[bool] = True

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The block diagonal of the Gram matrix."""
        numbers = self.numbers(np.arange(len(self.labelled.names)))
        factors = gram_matrices.factors(self.labelled, self.norm)
        reference = gram_matrices.integrals(self.space.ufl_element())[: len(factors)]
        entries = []
        for dofs in filter(None, chain(*self.space.element.basix_element.entity_dofs)):
            kept = numbers[:, dofs[0]] >= 0
            own = numbers[kept][:, dofs]
            values = factors[:, kept].T @ reference[:, dofs][:, :, dofs].reshape(len(factors), -1)
            entries.append(
                (np.repeat(own, len(dofs)), np.tile(own, len(dofs)).ravel(), values.ravel())
            )
        return self.workspace.sparse(self.size, self.size, entries)

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        """For each owned cell, its share of values that belong to the unknowns."""
        element = self.space.element.basix_element
        shares = np.full(element.dim, 0.5)
        shares[element.entity_dofs[-1][0]] = 1
        nodes = self.space.dofmap.list[: len(self.labelled.names)]
        return self.function(values).x.array[nodes] @ shares


@cache
def bubbles(cell: basix.CellType, degree: int) -> ufl.AbstractFiniteElement:
    """The Lagrange functions of this degree that vanish on the boundary of every facet.

    Those of a facet are continued into the cell with the least energy.
    """
    wrapped = basix.ufl.element("P", cell, degree)
    full = wrapped.basix_element
    dim = len(full.entity_dofs) - 1
    interior = full.entity_dofs[dim][0]
    kept = [*chain(*full.entity_dofs[dim - 1]), *interior]
    x = [
        [points[: 0 if d < dim - 1 else None] for points in group] for d, group in enumerate(full.x)
    ]
    M = [
        [np.zeros((0, 1, 0, 1)) if d < dim - 1 else weights for weights in group]
        for d, group in enumerate(full.M)
    ]
    if interior:
        # An interior functional is the energy product with a cell bubble, on a regular simplex.
        metric = np.linalg.inv(np.eye(dim) + 1).ravel()
        stiffness = np.tensordot(metric, gram_matrices.integrals(wrapped)[:-1], 1)
        functionals = np.linalg.solve(stiffness[np.ix_(interior, interior)], stiffness[interior])
        x[dim], M[dim] = [full.points], [np.ascontiguousarray(functionals[:, None, :, None])]
    return basix.ufl.custom_element(
        cell,
        [],
        np.ascontiguousarray(full.coefficient_matrix[kept]),
        x,
        M,
        0,
        basix.MapType.identity,
        basix.SobolevSpace.H1,
        False,
        -1,
        degree,
    )
