"""Residuals on facets, in norms made of one piecewise linear field and weights on each facet.

With κ the wave number of a polynomial on a facet, and a the diffusion, the squared norms are

    in H^-½:  sup (∮ r v)² / ‖v‖²  +  ∮ r² / (a κ),     over the linear v;
    in H^½:   min ‖w‖² + ∮ a κ (r - w)²,                over the linear w.

An inverse inequality bounds each facet term by the true norm, and quasi-interpolation gives the
converse. So for piecewise polynomials they are equivalent to those of the paper's §4. On flat
cells the constants of that argument grow, and v and w take the degree of the unknowns.
"""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.quadrature_values import cell_means, side_means
from qols_fenicsx.la.saddle_point import Extension
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norm import DualNorm, Rows, rescaled, row_names, stacked
from qols_fenicsx.least_squares.moments import Moments
from qols_fenicsx.least_squares.terms import TraceResidual
from qols_fenicsx.least_squares.trace_norms import norm_on, rest_of
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells, heights
from qols_fenicsx.mesh.coarsened_meshes import matching_sides
from qols_fenicsx.mesh.labelled import LabelledMesh, listed, measures
from qols_fenicsx.parallel import summed
from qols_fenicsx.spaces.blocks import Block, Diagonal
from qols_fenicsx.spaces.norms import WAVE_NUMBER, H1Norm, HdivNorm, scalar_weights


class SplitNorm(DualNorm):
    """One of the two norms, with its field on the test mesh."""

    def __init__(
        self, assembler: Assembler, name: str, residual: TraceResidual, test: LabelledMesh
    ):
        super().__init__(test)
        self._field, self._trial = residual.field, assembler.labelled
        self._workspace = workspace = assembler.workspace
        is_value, norm = isinstance(residual.norm, HdivNorm), residual.norm
        norm = _dual_of(self._trial, norm) if isinstance(norm, HdivNorm) else norm
        degree = max(1, min(residual.degree - is_value, assembler.degree))
        self._moments = moments = Moments(assembler, residual.field, degree, straight=is_value)

        sides = matching_sides(test, self._trial, residual.field.sides)
        is_rich = has_flat_cells(self._trial) and not residual.field.has_interior
        space = test.space(("P", degree if is_rich else 1))
        clamped = None if is_value else rest_of(test, sides)
        self._block = block = Block(
            workspace, test, space, norm_on(test, self._trial, norm), clamped
        )
        if block.degree > 1:
            self._traces = moments.traces(block, sides, ufl.TestFunction(space))
        else:
            self._traces = moments.linear_traces(block)
        self._spread = workspace.product(self._traces)

        areas = measures(self._trial.side_points(moments.sides))[:, None]
        waves = WAVE_NUMBER * (moments.degrees + 1) / areas ** (1 / (test.dim - 1))
        if is_value and block.degree == degree:
            # The far side of a thin wall may hold u too. This costs nothing, as w can match u.
            waves /= np.tanh(waves * _wall_thickness(self._trial, moments.sides)[:, None])
        energies = moments.joined(self._energies(norm, waves)).reshape(moments.rows.shape)
        energies[~moments.is_first] = 1
        facets = Diagonal(workspace, (areas / energies if is_value else areas * energies).ravel())

        names = row_names(name, residual.shape)
        self._local = row_names(f"{name}_facets", residual.shape)
        self._linear = [] if is_value else names
        self.blocks = dict.fromkeys(self._local, facets) | dict.fromkeys(self._linear, block)
        if is_value:
            traces = workspace.keep(self._traces.copy())
            traces.diagonalScale(workspace.vector(np.repeat(areas, len(moments.degrees))))
            for field, row in zip(names, self._local, strict=True):
                self.extensions[field] = Extension(block, row, traces)

    def coupling(self, unknown: str) -> dict[str, PETSc.Mat]:
        """The blocks of B for the unknown of this name, by row."""
        matrices = self._moments.matrices(self._field, unknown)
        blocks = dict(zip(self._local, matrices, strict=False))
        for row, matrix in zip(self._linear, matrices, strict=False):
            blocks[row] = self._workspace.keep(self._traces.transposeMatMult(matrix))
        return blocks

    def loads(self, residual: TraceResidual, unknowns: list) -> Callable[[], Rows]:
        """The function that gives minus a residual like this one, at its unknowns' values."""
        tested = self._workspace.product(self._traces, transposed=True)

        def loads() -> Rows:
            vectors = [-moments for moments in self._moments.vectors(residual.field)]
            local = dict(zip(self._local, vectors, strict=True))
            return local | {row: tested(v) for row, v in zip(self._linear, vectors, strict=False)}

        return loads

    def indicators(self, lifts: Rows, loads: Rows) -> np.ndarray:
        """The size of the residual's product with its lift, on each facet."""
        products = sum(lifts[row] * loads[row] for row in self._local)
        for row, local in zip(self._linear, self._local, strict=False):
            products = products + self._spread(lifts[row]) * loads[local]
        products = np.reshape(products, self._moments.rows.shape).sum(axis=1)
        squares = np.abs(products)
        squares = rescaled(squares, *summed(self.mesh.comm, [squares.sum(), products.sum()]))
        cells = self._trial.cells_of(self._moments.sides)
        return np.bincount(cells, self._moments.shared(squares), len(self._trial.names))

    def lift(self, lifts: Rows) -> Expr:
        """The linear field, which is the global part of the Riesz lift."""
        components = [
            self._block.function(lifts[row], row) for row in self._linear or self.extensions
        ]
        return stacked(components, self._field.parts[0].value.ufl_shape)

    def _energies(self, norm: H1Norm, waves: np.ndarray) -> np.ndarray:
        """For each side and polynomial, the energy per area of its decay into the volume."""
        trial, sides = self._trial, self._moments.sides
        cells = trial.cells_of(sides)
        a = scalar_weights(trial, norm.gradient)[cells, None]
        c = scalar_weights(trial, 0 if norm.value is None else norm.value)[cells, None]
        energies = np.sqrt((a * waves) ** 2 + a * c)
        for part in norm.boundary.parts if norm.boundary else ():
            own = part.sides[np.isin(part.sides, sides)]
            means = side_means(trial, part.value, own)
            energies[np.searchsorted(sides, own)] += part.share * means[:, None]
        return energies


def _wall_thickness(labelled: LabelledMesh, sides: np.ndarray) -> np.ndarray:
    """For each side, the height of its cell if that reaches the boundary again; else infinity."""
    dofmap = labelled.space(("P", 1)).dofmap
    cells, local = labelled.pairs(labelled.boundary).T
    outer = dofmap.list[cells[:, None], bisection_rule.facets(labelled.dim)[local]]
    cells, local = labelled.pairs(sides).T
    reaches = listed(dofmap.index_map, outer)[dofmap.list[cells, local]]
    return np.where(reaches, heights(labelled)[cells, local], np.inf)


def _dual_of(labelled: LabelledMesh, norm: HdivNorm) -> H1Norm:
    """The norm in H¹ whose traces are dual to the normal traces of this one."""
    value = cell_means(labelled, ufl.as_ufl(norm.value))
    gradient = np.linalg.inv(value) if value.ndim > 1 else 1 / value
    return H1Norm(
        *map(labelled.cellwise, (gradient, 1 / scalar_weights(labelled, norm.divergence)))
    )
