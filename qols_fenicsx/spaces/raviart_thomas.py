"""A basis of the Raviart-Thomas spaces in which point smoothers work at any degree.

In the usual basis every function has a divergence, so the many divergence-free fields arise only
by cancellation, which a smoother cannot find. Here the higher facet functions, and as many of the
interior ones as possible, are free of divergence themselves. What is left for a coarse correction
is the space of lowest order.
"""

from dataclasses import dataclass
from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from scipy.linalg import eigh

from qols_fenicsx.spaces import gram_matrices
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import HdivNorm


@dataclass(eq=False)
class HierarchicalBlock(Block):
    """A Raviart-Thomas test space in this basis, with its weights averaged on each cell."""

    norm: HdivNorm

    @property
    def is_tabulated(self) -> bool:
        """Always, since compiled forms are slow in this basis. Curved cells count as straight."""
        return True


@cache
def raviart_thomas(cell: basix.CellType, degree: int) -> ufl.AbstractFiniteElement:
    """Basix's space ("RT", degree), with its facet moments but other interior ones."""
    if degree == 1:
        return basix.ufl.element("RT", cell, 1)
    wrapped = basix.ufl.element("RT", cell, degree, lagrange_variant=basix.LagrangeVariant.legendre)
    usual = wrapped.basix_element
    dim = len(usual.entity_dofs) - 1
    interior = usual.entity_dofs[dim][0]
    points, weights = basix.make_quadrature(cell, 2 * degree)
    values = usual.tabulate(0, points)[0]
    *masses, stiffness = gram_matrices.integrals(wrapped)
    mass = np.sum(masses[:: dim + 1], axis=0)

    # The interior modes are orthogonal in both products. Each is dual to the product that sees it.
    inside = np.ix_(interior, interior)
    eigenvalues, modes = eigh(stiffness[inside], mass[inside])
    free = eigenvalues < 1e-8 * eigenvalues.max()
    functionals = np.where(free[:, None], modes.T @ mass[interior], modes.T @ stiffness[interior])
    functionals /= np.where(free, 1, eigenvalues)[:, None]

    # Basix takes a functional as weights on point values: here, its L2 representative.
    representatives = np.einsum("ij,pjc->icp", np.linalg.solve(mass, functionals.T).T, values)
    x, M = [list(group) for group in usual.x], [list(group) for group in usual.M]
    x[dim], M[dim] = [points], [np.ascontiguousarray((representatives * weights)[..., None])]
    return basix.ufl.custom_element(
        cell,
        [dim],
        usual.wcoeffs,
        x,
        M,
        0,
        basix.MapType.contravariantPiola,
        basix.SobolevSpace.HDiv,
        False,
        degree - 1,
        degree,
    )
