"""Residuals on facets, tested against traces of the paper's spaces (§4.3, §4.4)."""

import dataclasses
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.transfer import linked
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.quadrature_values import cell_means, side_means
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norm import (
    DualNorm,
    Rows,
    rescaled,
    row_names,
    squares_of,
    stacked,
)
from qols_fenicsx.least_squares.moments import Moments, side_lookup
from qols_fenicsx.least_squares.terms import TraceResidual
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.coarsened_meshes import matching_sides
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import Directory, Lookup, anywhere, summed
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, tempered
from qols_fenicsx.spaces.raviart_thomas import HierarchicalBlock, raviart_thomas


class TraceNorm(DualNorm):
    """The dual norm over a space on a mesh that shares only the residual's facets."""

    def __init__(
        self, assembler: Assembler, name: str, residual: TraceResidual, test: LabelledMesh
    ):
        super().__init__(test)
        self._field, self._trial, workspace = (
            residual.field,
            assembler.labelled,
            assembler.workspace,
        )
        sides = matching_sides(test, self._trial, residual.field.sides)
        norm, clamped = norm_on(test, self._trial, residual.norm), rest_of(test, sides)
        if isinstance(norm, HdivNorm):
            space = test.space(raviart_thomas(test.mesh.basix_cell(), residual.degree))
            self._block: Block = HierarchicalBlock(
                workspace, test, space, tempered(test, norm), clamped
            )
            trace = ufl.dot(ufl.TestFunction(space), ufl.FacetNormal(test.mesh))
            self._moments = Moments(assembler, residual.field, residual.degree - 1, straight=True)
        else:
            space = test.space(("P", residual.degree))
            self._block, trace = (
                Block(workspace, test, space, norm, clamped),
                ufl.TestFunction(space),
            )
            self._moments = Moments(assembler, residual.field, residual.degree, straight=False)
        self.blocks = dict.fromkeys(row_names(name, residual.shape), self._block)
        self._traces = self._moments.traces(self._block, sides, trace)
        self._test_cells = test.cells_of(sides)
        self._to_trial = side_lookup(test, sides, self._trial, self._moments.sides)

    def coupling(self, unknown: str) -> dict[str, PETSc.Mat]:
        """The blocks of B for the unknown of this name, by row."""
        matrices = self._moments.matrices(self._field, unknown)
        products = [self._block.workspace.keep(self._traces.transposeMatMult(m)) for m in matrices]
        return dict(zip(self.blocks, products, strict=False))

    def loads(self, residual: TraceResidual, unknowns: list) -> Callable[[], Rows]:
        """The function that gives minus a residual like this one, at its unknowns' values."""
        tested = self._block.workspace.product(self._traces, transposed=True)
        return lambda: {
            row: -tested(moments)
            for row, moments in zip(self.blocks, self._moments.vectors(residual.field), strict=True)
        }

    def indicators(self, lifts: Rows, loads: Rows) -> np.ndarray:
        """The lifts' squared norms on the test cells at the boundary, as in the paper (§7.1)."""
        cells, shares = self._test_cells, np.zeros(len(self._test_cells))
        for row in self.blocks:
            squares = squares_of(self._block, lifts[row])
            totals = summed(self.mesh.comm, [squares.sum(), lifts[row] @ loads[row]])
            shares += rescaled(squares, *totals)[cells] / np.bincount(cells)[cells]
        trial_cells = self._trial.cells_of(self._moments.sides)
        return np.bincount(trial_cells, self._to_trial(shares), len(self._trial.names))

    def lift(self, lifts: Rows) -> Expr:
        """The Riesz lift, on the test mesh."""
        components = [self._block.function(lifts[row], row) for row in self.blocks]
        return stacked(components, self._field.parts[0].value.ufl_shape)

    def tested(self, row: str, v: Expr) -> ufl.Form:
        """The residual, tested by a function from the space of a row."""
        trace = ufl.dot(v, ufl.FacetNormal(self._trial.mesh)) if v.ufl_shape else v
        i = list(self.blocks).index(row)
        return self._field.map(lambda r: (r[i] if r.ufl_shape else r) * trace).integral()


def rest_of(test: LabelledMesh, sides: np.ndarray) -> np.ndarray | None:
    """The other sides of the boundary; None if no rank has any."""
    rest = np.setdiff1d(test.boundary, sides)
    return rest if anywhere(test.comm, len(rest) > 0) else None


def norm_on[N: H1Norm | HdivNorm](test: LabelledMesh, trial: LabelledMesh, norm: N) -> N:
    """The norm on a test mesh. Each of its cells takes the weights of a trial cell inside it."""
    inside: Callable[[np.ndarray], np.ndarray] = np.asarray
    if test is not trial:
        inside = Lookup(trial.comm, trial.lineage, test.lineage)
    moved: dict[str, Any] = {}
    for name, weight in vars(norm).items():
        if isinstance(weight, fem.Constant):
            moved[name] = linked(weight, test.mesh)
        elif isinstance(weight, Expr):
            moved[name] = test.cellwise(inside(cell_means(trial, weight)))
        elif isinstance(weight, BoundaryField):
            parts = [_part_on(test, trial, part) for part in weight.parts]
            moved[name] = BoundaryField(test.mesh, tuple(parts))
    return dataclasses.replace(norm, **moved)


def _part_on(test: LabelledMesh, trial: LabelledMesh, part: Part) -> Part:
    sides = np.arange(test.names.size) if part.is_interior else test.boundary
    wanted = Directory(trial.comm, bisection_rule.name_of(trial.side_vertices(part.sides)))
    sides = sides[wanted.find(bisection_rule.name_of(test.side_vertices(sides))) >= 0]
    values, means = np.zeros(len(test.names)), side_means(trial, part.value, part.sides)
    values[test.cells_of(sides)] = side_lookup(trial, part.sides, test, sides)(means)
    return Part(sides, test.cellwise(values), part.is_interior)
