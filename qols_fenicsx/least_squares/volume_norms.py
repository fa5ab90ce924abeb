"""Residuals that are tested on the trial mesh."""

import functools
import operator
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norm import (
    DualNorm,
    Rows,
    rescaled,
    row_names,
    squares_of,
    stacked,
)
from qols_fenicsx.least_squares.terms import DualResidual
from qols_fenicsx.mesh.aspect_ratios import has_flat_cells
from qols_fenicsx.parallel import summed
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.bubbles import BUBBLE_SCALE, BubbleBlock, bubbles
from qols_fenicsx.spaces.norms import (
    H1Norm,
    HcurlNorm,
    HdivNorm,
    StrainNorm,
    Weight,
    scalar_weights,
    tempered,
)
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
        # For each row, its space and the factor that makes a test function of that one's.
        self._tests: dict[str, tuple[Block, Weight]] = {}
        self._groups: list[tuple[list[str], tuple[int, ...]]] = []
        self._form = residual.form
        workspace, cell = assembler.workspace, labelled.mesh.basix_cell()
        norm, clamped, degree = residual.norm, residual.clamped, residual.degree
        block: Block
        if residual.element is not None or isinstance(norm, HcurlNorm):
            space = labelled.space(residual.element or ("N1curl", degree))
            self._add(name, Block(workspace, labelled, space, norm, clamped), residual.shape)
            product = norm.form(ufl.TrialFunction(space), ufl.TestFunction(space))
            assembler.remember([*product.coefficients(), *product.constants()])
        elif isinstance(norm, HdivNorm):
            space = labelled.space(raviart_thomas(cell, degree))
            block = HierarchicalBlock(workspace, labelled, space, tempered(labelled, norm), clamped)
            self._add(name, block, residual.shape)
        else:
            assert isinstance(norm, H1Norm)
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

    def lift(self, lifts: Rows) -> Expr:
        """The Riesz lift. In a reduced space it is the sum of the core's and the bubbles'."""
        parts = (
            stacked([self._tests[row][0].function(lifts[row], row) for row in rows], shape)
            for rows, shape in self._groups
        )
        return functools.reduce(operator.add, parts)

    def tested(self, row: str, v: Expr) -> ufl.Form:
        """The residual, tested by a function from the space of a row."""
        return self._form(_times(v, self._tests[row][1]))

    def _add(self, name: str, block: Block, shape: tuple[int, ...]) -> None:
        units = [Constant(self.mesh.mesh, unit) for unit in np.eye(shape[0])] if shape else [1]
        for row, unit in zip(rows := row_names(name, shape), units, strict=True):
            self.blocks[row], self._tests[row] = block, (block, unit)
        self._groups.append((rows, shape))

    def _tested(self, residual: DualResidual) -> dict[str, ufl.Form]:
        return {
            row: residual.form(_times(ufl.TestFunction(block.space), unit))
            for row, (block, unit) in self._tests.items()
        }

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


def _times(v: Expr, unit: Weight) -> Expr:
    """A test function as one component, or for a vector element as one row."""
    return ufl.outer(unit, v) if v.ufl_shape and isinstance(unit, Expr) else v * unit
