"""From a functional to the matrices of its saddle point."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

from petsc4py import PETSc

from qols_fenicsx.la.saddle_point import Extension, SaddlePoint
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norm import DualNorm
from qols_fenicsx.least_squares.split_norms import SplitNorm
from qols_fenicsx.least_squares.terms import DualResidual, Terms
from qols_fenicsx.least_squares.trace_norms import TraceNorm
from qols_fenicsx.least_squares.volume_norms import VolumeNorm
from qols_fenicsx.mesh.coarsened_meshes import coarsened
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Space
from qols_fenicsx.spaces.nullspace import Nullspace


class Discretisation:
    """The algebraic form of a least-squares functional.

    Args:
        terms: The functional.
        workspace: The owner of the matrices.
        coarsen: Whether the test spaces of traces live on boundary-coarsened meshes.
        reduce: Whether test spaces are split into a small global part and local ones.
        earlier: The test meshes of a coarser level, from which the new ones are grown.

    Attributes:
        norms: Each residual in a dual norm, with its test space.
        system: The saddle point.
    """

    def __init__(
        self,
        terms: Terms,
        workspace: Workspace,
        coarsen: bool,
        reduce: bool,
        earlier: Mapping[str, LabelledMesh],
    ):
        hierarchy, trial = terms.hierarchy, terms.hierarchy.labelled
        self.assembler = assembler = Assembler(workspace, terms)
        trials = dict(sorted(assembler.trials.items(), key=lambda item: item[0] != "u"))
        nullspaces = {
            name: Nullspace.of_fields(hierarchy, trials[name], unknown.nullspace)
            for name, unknown in terms.unknowns.items()
            if unknown.nullspace
        }

        self.norms: dict[str, DualNorm] = {}
        for name, residual in terms.duals.items():
            if isinstance(residual, DualResidual):
                self.norms[name] = VolumeNorm(assembler, name, residual, reduce)
                continue
            start = earlier.get(name, hierarchy.initial) if coarsen else trial
            mesh = coarsened(trial, residual.field.sides, start)
            # The paper's spaces have no traces of their own on the two sides of an interior facet.
            kind = SplitNorm if reduce or residual.field.has_interior else TraceNorm
            self.norms[name] = kind(assembler, name, residual, mesh)

        entries = self._l2_blocks(terms, list(trials))
        tests: dict[str, Space] = {}
        extensions: dict[str, Extension] = {}
        for norm in self.norms.values():
            tests |= norm.blocks
            extensions |= norm.extensions
            for column in trials:
                entries |= {(row, column): block for row, block in norm.coupling(column).items()}
        present = {key: matrix for key, matrix in entries.items() if matrix is not None}
        norms = [self.norms[name] for name in terms.stiff if name in self.norms]
        stiff = tuple(row for norm in norms for row in (*norm.blocks, *norm.extensions))
        self.system = SaddlePoint(workspace, trials, present, nullspaces, tests, extensions, stiff)

    def is_stale(self) -> bool:
        """Whether data in the matrices have changed since they were assembled."""
        return self.assembler.is_stale()

    @property
    def test_meshes(self) -> dict[str, LabelledMesh]:
        """The mesh of each test space."""
        return {name: norm.mesh for name, norm in self.norms.items()}

    def _l2_blocks(self, terms: Terms, names: list[str]) -> dict[tuple[str, str], PETSc.Mat | None]:
        """The L2 part is a quadratic functional: -C is its Hessian, once halved and negated."""
        assembler, gradients, entries = self.assembler, terms.gradients(), {}
        workspace, quadrature = assembler.workspace, assembler.quadrature
        for row, column in combinations_with_replacement(names, 2):
            block = assembler.trials[row]
            is_norm = row == column and terms.unknowns[row].from_residuals
            if is_norm and block.is_tabulated and assembler.is_minus_norm(gradients[row], row):
                entries[row, row] = workspace.scaled(block.matrix, -1)
                continue
            entries[row, column] = assembler.derivative(gradients[row], block, column, quadrature)
            if is_norm:
                block.adopt(workspace.scaled(entries[row, row], -1))
        return entries
