"""A basis of the Raviart-Thomas spaces in which point smoothers work at any degree.

In the usual basis every function has a divergence, so the many divergence-free fields arise only
by cancellation, which a smoother cannot find. Here the higher facet functions, and as many of the
interior ones as possible, are free of divergence themselves. What is left for a coarse correction
is the space of lowest order.
"""

from dataclasses import dataclass
from functools import cache, cached_property

from petsc4py import PETSc

import basix
import basix.ufl
import numpy as np
import ufl
from scipy.linalg import eigh

from qols_fenicsx.forms.sampling import cell_means
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.mesh.reference import orientations, transformed
from qols_fenicsx.solvers.blocks import Block
from qols_fenicsx.solvers.norms import HdivNorm


@dataclass(eq=False)
class HierarchicalBlock(Block):
    """A Raviart-Thomas test space in this basis, with weights that are constant on each cell.

    Attributes:
        reduced: Whether it keeps the functions of higher order on boundary facets only. Their
            traces are all that a boundary residual sees.
    """

    norm: HdivNorm
    reduced: bool = False

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Gram matrix, from integrals on the reference cell.

        That is many times quicker than quadrature on each cell, and skips what is left out.
        """
        labelled, element = self.labelled, self.space.element
        points = cell_points(labelled.mesh)
        spans = points[:, 1:] - points[:, :1]
        value = cell_means(labelled, ufl.as_ufl(self.norm.value))
        weighted = spans @ value if value.ndim > 1 else spans * value[:, None, None]
        metric = (weighted @ spans.swapaxes(1, 2)).reshape(len(spans), labelled.dim**2)
        factors = np.column_stack([metric, cell_means(labelled, ufl.as_ufl(self.norm.divergence))])
        factors /= np.abs(np.linalg.det(spans))[:, None]

        cells = np.arange(len(spans))
        numbers, kinds = self.numbers(cells), orientations(self.space, cells)
        reference = _integrals(element.basix_element)
        triplets = [(numbers[:0, 0], numbers[:0, 0], np.empty(0))]
        for kind in np.unique(kinds):
            turn = transformed(element.T_apply, np.eye(element.space_dimension)[None], kind[None])[
                0
            ]
            integrals = (turn @ reference @ turn.T).reshape(len(reference), -1)
            alike = np.flatnonzero(kinds == kind)
            for chunk in np.array_split(alike, len(alike) // 2000 + 1):
                rows, columns = np.broadcast_arrays(numbers[chunk, :, None], numbers[chunk, None])
                kept = (numbers[chunk, :, None] >= 0) & (numbers[chunk, None] >= 0)
                entries = (factors[chunk] @ integrals).reshape(kept.shape)
                triplets.append((rows[kept], columns[kept], entries[kept]))
        matrix = self.workspace.sparse(
            self.size, self.size, *map(np.concatenate, zip(*triplets, strict=True))
        )
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        return matrix

    def _kept(self) -> np.ndarray:
        if not self.reduced:
            return super()._kept()
        facet_dofs = self.space.element.basix_element.entity_dofs[self.labelled.dim - 1]
        lowest = self.space.dofmap.list[:, [dofs[0] for dofs in facet_dofs]]
        boundary = self._on_facets(self.labelled.boundary)
        return super()._kept() & (self._among(lowest) | self._among(boundary))


def _tabulated(element: basix.finite_element.FiniteElement) -> tuple[np.ndarray, ...]:
    """Quadrature points and weights, and the basis functions' values and divergences there."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.embedded_superdegree)
    values, *derivatives = element.tabulate(1, points)
    divergence = np.sum([derivative[..., i] for i, derivative in enumerate(derivatives)], axis=0)
    return points, weights, values, np.where(np.abs(divergence) > 1e-9, divergence, 0)


def _integrals(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """The mass matrix for each pair of components, and lastly that of the divergence."""
    _, weights, values, divergence = _tabulated(element)
    masses = np.einsum("p,pia,pjb->abij", weights, values, values)
    return np.array([*np.concatenate(masses), (weights * divergence.T) @ divergence])


@cache
def raviart_thomas(cell: basix.CellType, degree: int) -> ufl.AbstractFiniteElement:
    """Basix's space ("RT", degree), with its facet moments but other interior ones."""
    if degree == 1:
        return basix.ufl.element("RT", cell, 1)
    usual = basix.create_element(
        basix.ElementFamily.RT, cell, degree, basix.LagrangeVariant.legendre
    )
    dim = len(usual.entity_dofs) - 1
    interior = usual.entity_dofs[dim][0]
    points, weights, values, _ = _tabulated(usual)
    *masses, stiffness = _integrals(usual)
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
