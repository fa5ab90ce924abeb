"""Residuals in dual norms: their test spaces, their rows of the saddle point, their indicators."""

import dataclasses
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField, Part
from qols_fenicsx.forms.carrying import linked
from qols_fenicsx.forms.compiling import Constant
from qols_fenicsx.forms.sampling import (
    SIMPLICES,
    cell_means,
    on_sides,
    quadrature,
    side_means,
)
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.terms import DualResidual, TraceResidual
from qols_fenicsx.mesh import rule
from qols_fenicsx.mesh.coarsening import matching_sides
from qols_fenicsx.mesh.labelled import LabelledMesh, measures
from qols_fenicsx.parallel import Lookup, anywhere
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.hierarchical import HierarchicalBlock, raviart_thomas
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm, tempered


class VolumeTest:
    """A residual that is tested on the trial mesh.

    Attributes:
        block: The test space of one component.
    """

    def __init__(self, assembler: Assembler, residual: DualResidual):
        self._assembler, labelled = assembler, assembler.labelled
        space = labelled.space(("P", residual.degree))
        self.block = Block(assembler.workspace, labelled, space, residual.norm, residual.clamped)
        v = ufl.TestFunction(space)
        units = np.eye(residual.shape[0]) if residual.shape else ()
        tests = [v * Constant(labelled.mesh, unit) for unit in units] or [v]
        self._forms = [residual.form(test) for test in tests]
        self._quadrature = assembler.degree + residual.degree + 4
        self._loads = [assembler.compile(form, self._quadrature) for form in self._forms]

    def coupling(self, name: str) -> list[PETSc.Mat | None]:
        """For each component, the block of B for the unknown of this name."""
        return [
            self._assembler.derivative(form, self.block, name, self._quadrature)
            for form in self._forms
        ]

    def loads(self) -> list[np.ndarray]:
        """For each component, minus the residual of the unknowns' present values."""
        return [-self.block.vector(form) for form in self._loads]

    def indicators(self, squares: np.ndarray) -> np.ndarray:
        """Squared indicators for the trial cells, from the squared lift on the test cells."""
        return squares


class TraceTest:
    """A residual on the boundary, tested on a mesh that shares only those facets.

    On each facet, the residual and the traces of the test functions are expanded in the same
    orthonormal polynomials. Their product is then that of the coefficients, and the data are
    only ever evaluated on the trial mesh.

    Attributes:
        block: The test space of one component.
    """

    def __init__(
        self, assembler: Assembler, residual: TraceResidual, test: LabelledMesh, reduced: bool
    ):
        self._assembler, self._field, trial = assembler, residual.field, assembler.labelled
        self._components = residual.shape[0] if residual.shape else 1
        own, facets = residual.field.sides, matching_sides(test, trial, residual.field.sides)
        rest = np.setdiff1d(test.boundary, facets)
        clamped = rest if anywhere(test.comm, len(rest) > 0) else None
        norm, workspace = _norm_on(test, trial, residual.norm), assembler.workspace
        if isinstance(norm, HdivNorm):
            space = test.space(raviart_thomas(test.mesh.basix_cell(), residual.degree))
            self.block: Block = HierarchicalBlock(workspace, test, space, norm, clamped, reduced)
            trace = ufl.dot(ufl.TestFunction(space), ufl.FacetNormal(test.mesh))
            degree = residual.degree - 1
        else:
            space = test.space(("P", residual.degree))
            self.block = Block(workspace, test, space, norm, clamped)
            trace, degree = ufl.TestFunction(space), residual.degree

        # The data get the spare degrees, which cost little on the boundary.
        self._quadrature = max(degree, assembler.degree) + degree + (12 if trial.dim == 2 else 5)
        traces = _expansion(test, facets, degree, 2 * degree) @ on_sides(
            test, trace, facets, 2 * degree
        )
        self._test_cells, local = test.pairs(facets).T
        closure = np.array(space.element.basix_element.entity_closure_dofs[test.dim - 1])[local]
        traces = np.take_along_axis(traces, closure[:, None], axis=2)
        rows = self.block.numbers(self._test_cells)

        self._to_trial = _facet_lookup(test, facets, trial, own)
        self._rows = self._to_trial(np.take_along_axis(rows, closure, axis=1))
        self._trial_cells = trial.pairs(own)[:, 0]
        # Row i of a facet's matrix takes values at its points to ∮ value tr(vᵢ).
        self._tested = self._to_trial(traces).swapaxes(1, 2) @ _expansion(
            trial, own, degree, self._quadrature
        )
        self._tested *= measures(trial.side_points(own))[:, None, None]
        self._load = assembler.workspace.vector(np.zeros(self.block.size))

    def coupling(self, name: str) -> list[PETSc.Mat | None]:
        """For each component, the block of B for the unknown of this name."""
        unknown, trial = self._assembler.unknowns[name], self._assembler.trials[name]
        linear = self._field.map(lambda value: self._assembler.linear_part(value, unknown))
        if all(isinstance(value, ufl.classes.Zero) for _, value, _ in linear.parts):
            return [None] * self._components
        values = self._values(linear, trial.space.element.space_dimension)
        return [self._matrix(component, trial) for component in values]

    def loads(self) -> list[np.ndarray]:
        """For each component, minus the residual of the unknowns' present values."""
        loads, free = [], self._rows >= 0
        for values in self._values(self._field, 1):
            self._load.zeroEntries()
            self._load.setValues(self._rows[free], (self._tested @ values)[free], addv=True)
            self._load.assemble()
            loads.append(-self._load.array_r)
        return loads

    def indicators(self, squares: np.ndarray) -> np.ndarray:
        """Squared indicators for the trial cells, from the squared lift on the test cells.

        As in the paper (§7.1), test cells away from the boundary are left out.
        """
        cells = self._test_cells
        shares = self._to_trial(squares[cells] / np.bincount(cells)[cells])
        size = len(self._assembler.labelled.names)
        return np.bincount(self._trial_cells, shares, minlength=size)

    def _values(self, field: BoundaryField, width: int) -> np.ndarray:
        """A field's values, as (components, facets, points, basis functions)."""
        shape = (self._tested.shape[2], self._components, width)
        values = [
            np.zeros((len(facets), *shape))
            if isinstance(value, ufl.classes.Zero)
            else on_sides(self._assembler.labelled, value, facets, self._quadrature)
            for facets, value, _ in field.parts
        ]
        return np.concatenate([v.reshape(len(v), *shape) for v in values]).transpose(2, 0, 1, 3)

    def _matrix(self, values: np.ndarray, trial: Block) -> PETSc.Mat:
        columns = trial.numbers(self._trial_cells)
        # Most basis functions of a cell vanish on its facet, up to round-off.
        sizes = np.abs(values).max(axis=1)
        seen = ~(sizes <= 1e-13 * sizes.max(axis=1, keepdims=True))
        facet, i, j = np.nonzero((self._rows >= 0)[:, :, None] & seen[:, None])
        entries = self._rows[facet, i], columns[facet, j], (self._tested @ values)[facet, i, j]
        return self._assembler.workspace.sparse(self.block.size, trial.size, [entries])


def _expansion(labelled: LabelledMesh, facets: np.ndarray, degree: int, order: int) -> np.ndarray:
    """For each facet, the matrix from values at quadrature points to orthonormal coefficients.

    The polynomials are laid out by the vertices' names, which all meshes agree on.
    """
    dim = labelled.dim - 1
    _, weights = quadrature(dim, order)
    hats = on_sides(labelled, ufl.TestFunction(labelled.space(("P", 1))), facets, order)
    corners = rule.facets(labelled.dim)[labelled.pairs(facets)[:, 1]]
    corners = np.take_along_axis(corners, np.argsort(labelled.side_vertices(facets)), axis=1)
    points = np.take_along_axis(hats, corners[:, None, 1:], axis=2).reshape(-1, dim)
    legendre = basix.tabulate_polynomials(
        basix.PolynomialType.legendre, SIMPLICES[dim], degree, np.ascontiguousarray(points)
    )
    legendre = legendre.reshape(len(legendre), len(facets), len(weights)).swapaxes(0, 1)
    return legendre * weights / np.sqrt(dim)


def _facet_lookup(
    source: LabelledMesh, offered: np.ndarray, target: LabelledMesh, wanted: np.ndarray
) -> Lookup:
    names = rule.name_of(source.side_vertices(offered))
    return Lookup(source.comm, names, rule.name_of(target.side_vertices(wanted)))


def _norm_on(test: LabelledMesh, trial: LabelledMesh, norm: H1Norm | HdivNorm) -> H1Norm | HdivNorm:
    """The norm on a test mesh. Each of its cells takes the weights of a trial cell inside it."""
    inside = Lookup(trial.comm, trial.lineage, test.lineage)
    moved: dict[str, Any] = {}
    for name, weight in vars(norm).items():
        if isinstance(weight, fem.Constant):
            moved[name] = linked(weight, test.mesh)
        elif isinstance(weight, Expr):
            moved[name] = test.cellwise(inside(cell_means(trial, weight)))
        elif isinstance(weight, BoundaryField):
            parts = [_part_on(test, trial, part.sides, part.value) for part in weight.parts]
            moved[name] = BoundaryField(test.mesh, tuple(parts))
    norm = dataclasses.replace(norm, **moved)
    return tempered(test, norm) if isinstance(norm, HdivNorm) else norm


def _part_on(test: LabelledMesh, trial: LabelledMesh, facets: np.ndarray, weight: Expr) -> Part:
    matching = matching_sides(test, trial, facets)
    values = np.zeros(len(test.names))
    means = side_means(trial, weight, facets)
    values[test.pairs(matching)[:, 0]] = _facet_lookup(trial, facets, test, matching)(means)
    return Part(matching, test.cellwise(values))
