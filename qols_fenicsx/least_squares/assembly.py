"""Matrices and vectors from forms that are affine in the unknowns."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.core.expr import Expr

from qols_fenicsx.data.snapshots import Snapshots
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.least_squares.terms import Terms
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block


class NotAffineError(ValueError):
    """A matrix would depend on an unknown."""


class Assembler:
    """Assembles on the trial mesh, and remembers which data went into matrices.

    Attributes:
        unknowns: The functions that stand for the unknowns.
        trials: Their spaces.
        degree: The highest degree of an unknown.
        quadrature: The degree at which L2 residuals with varying data are integrated.
    """

    def __init__(self, workspace: Workspace, terms: Terms):
        self.workspace, self.labelled = workspace, terms.hierarchy.labelled
        self.unknowns = {name: unknown.function for name, unknown in terms.unknowns.items()}
        self.trials = {
            name: Block(workspace, self.labelled, u.function.function_space, u.norm, u.clamped)
            for name, u in terms.unknowns.items()
        }
        self.degree = max(block.degree for block in self.trials.values())
        self.quadrature = 2 * self.degree + 4
        self._snapshots = Snapshots(workspace.comm)

    def derivative(
        self, form: ufl.Form, rows: Block, name: str, quadrature: int
    ) -> PETSc.Mat | None:
        """The matrix of a linear form's derivative by an unknown; None if it is zero."""
        unknown = self.unknowns[name]
        if unknown not in form.coefficients():
            return None
        direction = ufl.TrialFunction(unknown.function_space)
        bilinear = ufl.derivative(form, unknown, direction)
        if (compiled := compile_form(bilinear, quadrature, list(self.unknowns.values()))) is None:
            return None
        self.remember(compiled.inputs)
        return rows.assemble(compiled, self.trials[name])

    def is_minus_norm(self, form: ufl.Form, name: str) -> bool:
        """Whether a linear form's derivative by an unknown is minus that one's Gram matrix.

        They are compared on a random vector, row by row.
        """
        block, unknown = self.trials[name], self.unknowns[name]
        values = np.random.default_rng(self.labelled.comm.rank).uniform(-1, 1, block.size)
        diagonal = self.workspace.keep(block.matrix.getDiagonal()).array_r
        probe = block.function(values / np.sqrt(diagonal))
        action = ufl.derivative(form, unknown, probe)
        polynomials = [probe, *self.unknowns.values()]
        if (compiled := compile_form(action, self.quadrature, polynomials)) is None:
            return False
        self.remember([datum for datum in compiled.inputs if datum is not probe])
        x, y = (self.workspace.vector(probe.x.array[block.free]) for _ in range(2))
        block.matrix.mult(x, y)
        agree = np.abs(y.array_r + block.vector(compiled)) <= 1e-11 * np.sqrt(diagonal)
        return not anywhere(self.labelled.comm, ~agree)

    def linear_part(self, expression: Expr, unknown: fem.Function) -> Expr:
        """The derivative of an expression by an unknown, in the direction of a test function."""
        if unknown not in extract_coefficients(expression):
            return ufl.zero(*expression.ufl_shape)
        direction = ufl.TestFunction(unknown.function_space)
        linear = expand_derivatives(ufl.derivative(expression, unknown, direction))
        self.remember([*extract_coefficients(linear), *extract_constants(linear)])
        return linear

    def is_stale(self) -> bool:
        """Whether data in the matrices have changed since they were assembled."""
        return self._snapshots.has_changed()

    def remember(self, data: Sequence[fem.Function | fem.Constant]) -> None:
        """Note that these data have gone into a matrix."""
        for datum in data:
            if any(datum is unknown for unknown in self.unknowns.values()):
                raise NotAffineError(f"A residual is not affine in the unknown {datum.name!r}.")
        self._snapshots.add(data)
