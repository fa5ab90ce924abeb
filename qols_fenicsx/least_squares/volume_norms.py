"""Residuals that are tested on the trial mesh."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norm import DualNorm, Rows, rescaled, row_names, squares_of
from qols_fenicsx.least_squares.terms import DualResidual
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells
from qols_fenicsx.parallel import summed
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.bubbles import BUBBLE_SCALE, BubbleBlock, bubbles
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, StrainNorm, scalar_weights, tempered
from qols_fenicsx.spaces.raviart_thomas import HierarchicalBlock, raviart_thomas

# The share of a residual that bubbles see falls with the root of the cells' aspect ratio.
_TOO_FLAT = 40.0


class VolumeNorm(DualNorm):
    """The dual norm over one space or, reduced, over a core and its bubbles.

    Each component has a row of its own, unless the norm couples them.
    """

    def __init__(self, assembler: Assembler, name: str, residual: DualResidual, reduce: bool):
        super().__init__(labelled := assembler.labelled)
        self._assembler = assembler
        self._tests: dict[str, tuple[Block, ufl.core.expr.Expr]] = {}
        workspace, cell = assembler.workspace, labelled.mesh.basix_cell()
        norm, clamped, degree = residual.norm, residual.clamped, residual.degree
        if isinstance(norm, HdivNorm):
            space = labelled.space(raviart_thomas(cell, degree))
            block: Block = HierarchicalBlock(
                workspace, labelled, space, tempered(labelled, norm), clamped
            )
            self._add(name, block, residual.shape)
        else:
            core = residual.core if reduce and not has_flat_cells(labelled, _TOO_FLAT) else None
            is_coupled = isinstance(norm, StrainNorm)
            element = ("P", core or degree, residual.shape) if is_coupled else ("P", core or degree)
            block = Block(workspace, labelled, labelled.space(element), norm, clamped)
            self._add(name, block, () if is_coupled else residual.shape)
            if core is not None:
                space = labelled.space(bubbles(cell, core + labelled.dim - 1))
                block = BubbleBlock(workspace, labelled, space, self._for_bubbles(norm), clamped)
                self._add(f"{name}_bubbles", block, residual.shape)
        self._quadrature = assembler.degree + max(b.degree for b, _ in self._tests.values()) + 4
        self._forms = self._tested(residual)

    def coupling(self, unknown: str) -> dict[str, PETSc.Mat | None]:
        """The blocks of B for the unknown of this name, by row."""
        return {
            row: self._assembler.derivative(form, self._tests[row][0], unknown, self._quadrature)
            for row, form in self._forms.items()
        }

    def loads(self, residual: DualResidual, unknowns: list) -> Callable[[], Rows]:
        """The function that gives minus a residual like this one, at its unknowns' values."""
        forms = {
            row: compile_form(form, self._quadrature, unknowns)
            for row, form in self._tested(residual).items()
        }
        return lambda: {row: -self._tests[row][0].vector(form) for row, form in forms.items()}

    def indicators(self, lifts: Rows, loads: Rows) -> np.ndarray:
        """The lifts' squared norms on each cell, in the inner product that the solver used."""
        indicators = np.zeros(len(self.mesh.names))
        for row, (block, _) in self._tests.items():
            products = lifts[row] * loads[row]
            if isinstance(block, BubbleBlock):
                squares = np.abs(block.cell_sums(products))
            else:
                squares = squares_of(block, lifts[row])
            indicators += rescaled(
                squares, *summed(self.mesh.comm, [squares.sum(), products.sum()])
            )
        return indicators

    def _add(self, name: str, block: Block, shape: tuple[int, ...]) -> None:
        v = ufl.TestFunction(block.space)
        units = np.eye(shape[0]) if shape else ()
        tests = [v * Constant(self.mesh.mesh, unit) for unit in units] or [v]
        for row, test in zip(row_names(name, shape), tests, strict=True):
            self.blocks[row], self._tests[row] = block, (block, test)

    def _tested(self, residual: DualResidual) -> dict[str, ufl.Form]:
        return {row: residual.form(test) for row, (_, test) in self._tests.items()}

    def _for_bubbles(self, norm: H1Norm) -> H1Norm:
        """The norm of one component, in which a bubble's boundary term is small."""
        # A bubble's strain is about three quarters of its gradient.
        gradient = BUBBLE_SCALE * (0.75 if isinstance(norm, StrainNorm) else 1) * norm.gradient
        value = (
            None
            if norm.value is None
            else self.mesh.cellwise(scalar_weights(self.mesh, norm.value))
        )
        return H1Norm(gradient, value)
