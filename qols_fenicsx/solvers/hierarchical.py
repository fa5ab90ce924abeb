"""A basis of the Raviart-Thomas spaces in which point smoothers work at any degree.

In the usual basis every function has a divergence, so the many divergence-free fields arise only
by cancellation, which a smoother cannot find. Here the higher facet functions, and as many of the
interior ones as possible, are free of divergence themselves. What is left for a coarse correction
is the space of lowest order.
"""

from functools import cache

import basix
import basix.ufl
import numpy as np
import ufl
from scipy.linalg import eigh


@cache
def raviart_thomas(cell: basix.CellType, degree: int) -> ufl.AbstractFiniteElement:
    """Basix's space ("RT", degree), with its facet moments but other interior ones."""
    usual = basix.create_element(
        basix.ElementFamily.RT, cell, degree, basix.LagrangeVariant.legendre
    )
    dim = len(usual.entity_dofs) - 1
    interior = usual.entity_dofs[dim][0]
    points, weights = basix.make_quadrature(cell, 2 * degree)
    values, *derivatives = usual.tabulate(1, points)
    divergence = sum(derivative[..., i] for i, derivative in enumerate(derivatives))
    mass = np.einsum("p,pic,pjc->ij", weights, values, values)
    stiffness = np.einsum("p,pi,pj->ij", weights, divergence, divergence)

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
