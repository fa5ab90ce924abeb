"""From a functional to its saddle point, and from the solution to the estimator."""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.forms.compiling import compile_form
from qols_fenicsx.least_squares.assembly import Assembler
from qols_fenicsx.least_squares.dual_norms import TraceTest, VolumeTest
from qols_fenicsx.least_squares.functional import LeastSquares, terms_of
from qols_fenicsx.least_squares.means import MeanRemover
from qols_fenicsx.least_squares.terms import TraceResidual
from qols_fenicsx.mesh.coarsening import coarsened
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.solvers.saddle_point import SaddlePoint
from qols_fenicsx.spaces.blocks import Block


class Discretisation:
    """The algebraic form of a least-squares functional.

    Args:
        functional: The functional.
        workspace: The owner of the matrices.
        coarsen: Whether the test spaces of traces live on boundary-coarsened meshes.
        reduce: Whether those in H(div) are of lowest order away from the boundary.
        earlier: The test meshes of a coarser level, from which the new ones are grown.

    Attributes:
        system: The saddle point.
        rows: The test blocks of each residual in a dual norm, one for each component.
        test_meshes: The mesh of each test space.
    """

    def __init__(
        self,
        functional: LeastSquares,
        workspace: Workspace,
        coarsen: bool,
        reduce: bool,
        earlier: Mapping[str, LabelledMesh],
    ):
        terms = terms_of(functional)
        domain, unknowns = terms.hierarchy, terms.unknowns
        self._labelled = trial = domain.labelled
        self.assembler = assembler = Assembler(workspace, terms)
        self._functions = assembler.unknowns
        trials = dict(sorted(assembler.trials.items(), key=lambda item: item[0] != "u"))
        self._means = {
            name: MeanRemover(domain, unknown.function.function_space, unknown.mean_zero)
            for name, unknown in unknowns.items()
            if unknown.mean_zero is not None
        }

        self._tests: dict[str, VolumeTest | TraceTest] = {}
        self.rows: dict[str, list[str]] = {}
        self.test_meshes: dict[str, LabelledMesh] = {}
        tests: dict[str, Block] = {}
        entries = {}
        for name, residual in terms.duals.items():
            test: VolumeTest | TraceTest
            if isinstance(residual, TraceResidual):
                start = earlier.get(name, domain.initial) if coarsen else trial
                mesh = coarsened(trial, residual.field.sides, start)
                test = TraceTest(assembler, residual, mesh, reduce)
            else:
                test = VolumeTest(assembler, residual)
            rows = [f"{name}_{i}" for i in range(*residual.shape)] if residual.shape else [name]
            self._tests[name], self.rows[name] = test, rows
            self.test_meshes[name] = test.block.labelled
            tests |= dict.fromkeys(rows, test.block)
            for column in trials:
                for row, matrix in zip(rows, test.coupling(column), strict=True):
                    entries[row, column] = matrix

        # The L2 part is a quadratic functional: -C is its Hessian, once halved and negated.
        quadrature = 2 * assembler.degree + 4
        cell = ufl.TestFunction(trial.space(("DG", 0)))
        self._squares = assembler.compile(terms.l2_part(cell), quadrature)
        energy = terms.l2_part(-0.5)
        gradients = {
            name: ufl.derivative(energy, u, ufl.TestFunction(u.function_space))
            if u in energy.coefficients()
            else ufl.Form([])
            for name, u in self._functions.items()
        }
        self._gradients = {n: assembler.compile(form, quadrature) for n, form in gradients.items()}
        for row, column in combinations_with_replacement(trials, 2):
            block, is_norm = trials[row], row == column and unknowns[row].from_residuals
            if (
                is_norm
                and block.is_tabulated
                and assembler.is_minus_norm(gradients[row], row, quadrature)
            ):
                entries[row, row] = workspace.scaled(block.matrix, -1)
                continue
            entries[row, column] = assembler.derivative(gradients[row], block, column, quadrature)
            if is_norm:
                block.adopt(workspace.scaled(entries[row, row], -1))

        entries = {key: matrix for key, matrix in entries.items() if matrix is not None}
        self.system = SaddlePoint(workspace, tests, trials, entries, tuple(self._means))

    def right_hand_side(self) -> np.ndarray:
        """The vector (f₁, -f₂), from the present values of the data."""
        for function in self._functions.values():
            function.x.array[:] = 0
        loads = [load for test in self._tests.values() for load in test.loads()]
        for name, block in self.system.trials.items():
            loads.append(-block.vector(self._gradients[name]))
        return np.concatenate(loads)

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """The unknowns in a vector, as new functions."""
        fields = {
            name: block.function(x[self.system.slices[name]], name)
            for name, block in self.assembler.trials.items()
        }
        for name, remove_mean in self._means.items():
            remove_mean(fields[name])
        return fields

    def estimate(self, x: np.ndarray, b: np.ndarray) -> tuple[float, np.ndarray]:
        """The estimator and the squared indicators of the owned cells (paper, §2.4).

        Args:
            x: The solution.
            b: The right-hand side.
        """
        comm, slices = self._labelled.comm, self.system.slices
        for name, function in self.fields(x).items():
            self._functions[name].x.array[:] = function.x.array
        indicators = _per_cell(self._labelled, self._squares)
        square = total(comm, indicators)
        residual = self.system.dual_residual(x, b)
        for name, test in self._tests.items():
            block = test.block
            cell = ufl.TestFunction(block.labelled.space(("DG", 0)))
            for row in self.rows[name]:
                lift = block.function(x[slices[row]], row)
                form = compile_form(block.norm.form(lift, lift, cell), 2 * block.degree + 2, [lift])
                local = _per_cell(block.labelled, form)
                # This is the lift's squared norm, in the inner product that the solver used.
                dual = abs(total(comm, x[slices[row]] * residual[slices[row]]))
                square += dual
                if (whole := total(comm, local)) > 0:
                    indicators += test.indicators(local) * (dual / whole)
        return float(np.sqrt(square)), indicators


def _per_cell(labelled: LabelledMesh, form: fem.Form | None) -> np.ndarray:
    """The integrals of squares over the owned cells, which round-off can make negative."""
    if form is None:
        return np.zeros(len(labelled.names))
    space = labelled.space(("DG", 0))
    return np.abs(fem.assemble_vector(form).array[space.dofmap.list[: len(labelled.names), 0]])
