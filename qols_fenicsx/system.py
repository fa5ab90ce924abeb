"""The paper's saddle point in users' hands: for their own solvers and their own trial functions."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx.discrete_problem import DiscreteProblem
from qols_fenicsx.engine.record import Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.la import block_preconditioner
from qols_fenicsx.least_squares.assembly import NotAffineError
from qols_fenicsx.least_squares.engine import discretised
from qols_fenicsx.least_squares.gauss_newton import Tangent
from qols_fenicsx.least_squares.residuals import Residuals
from qols_fenicsx.parallel import anywhere, largest
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.problems.problem import Problem, has_functional, snapshot
from qols_fenicsx.solution import Solution, solution_of
from qols_fenicsx.spaces.blocks import Block


class System:
    """The saddle point [[M, B], [Bᵀ, -C]] of §2.3, with nothing eliminated. From `Solver.system`.

    A vector holds this rank's unknowns of each block in turn, without those that `bcs` fix at zero.
    The matrix is singular if the problem leaves a constant or a rigid motion free.

    Attributes:
        names: The blocks: the test spaces, with one for each component, and then the unknowns.
        matrix: The symmetric MatNest.
        rhs: The right-hand side, as a plain Vec.
        preconditioner: A positive definite PC, which suits MINRES.
    """

    def __init__(self, problem: Problem, settings: Settings, workspace: Workspace, owner: object):
        if settings.test_spaces in ("reduced", "minimal"):
            raise ValueError(
                f"system() has the paper's test spaces, not the {settings.test_spaces!r} ones."
            )
        self._problem, self._workspace, self._owner = problem, workspace, owner
        self._discrete = _frozen(problem, replace(settings, test_spaces="paper"))
        self._terms = self._discrete.terms(self._discrete.problem, settings.degree)
        try:
            self._matrices = discretised(self._terms, self._discrete.settings, workspace, {})
        except NotAffineError as error:
            raise ValueError(f"{error} So there is no one system: `solve` needs several.") from None
        self._residuals, system = Residuals(self._matrices, self._terms), self._matrices.system
        self.names = list(system.fields)
        # These objects are the user's, so they outlive the workspace.
        self.matrix = workspace.hand_over(system.submatrix(self.names, self.names))
        loads = self._residuals.right_hand_side(np.zeros(system.size))
        self.rhs = workspace.hand_over(workspace.vector(loads))
        tests = [name for name, block in system.tests.items() if isinstance(block, Block)]
        if len(tests) < len(system.tests):
            raise ValueError(
                "system(): the paper has no test space for conditions on interior facets."
            )
        norm = block_preconditioner.of_all(system, tests)
        ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(norm.matrix)
        norm.precondition(ksp)
        shell = _Preconditioner(workspace.keep(ksp.getPC()).apply, workspace, owner)
        self.preconditioner = PETSc.PC().createPython(shell, workspace.comm)
        self.preconditioner.setOperators(self.matrix)

    @cached_property
    def a(self) -> list[list[ufl.Form | None]]:
        """The UFL form of each block, or None.

        DOLFINx can assemble them if all test spaces lie on the trial mesh, as they do with
        `test_meshes="trial"`.
        """
        unknowns, tests = self._terms.unknowns, self._matrices.system.tests

        def block(row: str, column: str) -> ufl.Form | None:
            u, v = ufl.TrialFunction(self._spaces[column]), ufl.TestFunction(self._spaces[row])
            if row in tests and column in tests:
                return self._blocks[row].norm.form(u, v) if row == column else None
            # Below the diagonal, the test function of a residual is the trial function.
            tested, unknown, direction = (column, row, v) if column in tests else (row, column, u)
            form = self._tested(tested, u if column in tests else v)
            if (function := unknowns[unknown].function) not in form.coefficients():
                return None
            form = ufl.algorithms.expand_derivatives(ufl.derivative(form, function, direction))
            return None if form.empty() else form

        return [[block(row, column) for column in self.names] for row in self.names]

    @cached_property
    def L(self) -> list[ufl.BaseForm]:
        """The UFL form of each block of the right-hand side."""
        functions = (unknown.function for unknown in self._terms.unknowns.values())
        zeros, forms = {u: fem.Function(u.function_space) for u in functions}, []
        for name, space in self._spaces.items():
            form = self._tested(name, v := ufl.TestFunction(space))
            forms.append(ufl.ZeroBaseForm((v,)) if form.empty() else -ufl.replace(form, zeros))
        return forms

    @cached_property
    def bcs(self) -> list[fem.DirichletBC]:
        """The zeros that `vanishes_on` and the test spaces of traces impose on those forms."""
        conditions = []
        for name, block in self._blocks.items():
            if block.clamped is not None:
                is_free = block.function(np.ones(block.size)).x.array[:: block.space.dofmap.bs]
                nodes = np.flatnonzero(is_free == 0).astype(np.int32)
                conditions.append(fem.dirichletbc(fem.Function(self._spaces[name]), nodes))
        return conditions

    def solution(self, x: PETSc.Vec | np.ndarray) -> Solution:
        """The `Solution` with the unknowns of a vector. The lifts are computed anew.

        So its estimator is right for any vector, and shows an iteration that has not converged.
        """
        _check_open(self._workspace)
        values, system = np.array(getattr(x, "array_r", x), dtype=float), self._matrices.system
        if anywhere(self._workspace.comm, values.shape != (system.size,)):
            raise ValueError("solution: x must have the sizes of `rhs`, on each rank.")
        if anywhere(self._workspace.comm, ~np.isfinite(values)):
            raise ValueError("solution: x is not finite.")
        system.without_kernel(values)
        with self._discrete.hierarchy.unmoved():
            return _solution(self._problem, self._discrete, self._residuals.result(values))

    @cached_property
    def _blocks(self) -> dict[str, Block]:
        return {n: b for n, b in self._matrices.system.fields.items() if isinstance(b, Block)}

    @cached_property
    def _spaces(self) -> dict[str, fem.FunctionSpace]:
        """DOLFINx tells blocks apart by their spaces."""
        return {name: block.space.clone() for name, block in self._blocks.items()}

    def _tested(self, row: str, v: ufl.Argument) -> ufl.Form:
        """A row of the operator, less its right-hand side, at the unknowns."""
        for norm in self._matrices.norms.values():
            if row in norm.blocks:
                return norm.tested(row, v)
        gradient = ufl.algorithms.expand_derivatives(self._terms.gradients()[row])
        return ufl.replace(gradient, dict.fromkeys(gradient.arguments(), v))


class _Preconditioner(NamedTuple):
    """A PC that does not depend on the operators it is given, and keeps its solver alive."""

    operation: Callable[[PETSc.Vec, PETSc.Vec], None]
    workspace: Workspace
    owner: object

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        _check_open(self.workspace)
        self.operation(x, y)


def estimated(problem: Problem, settings: Settings, fields: Mapping[str, fem.Function]) -> Solution:
    """The `Solution` of any trial function. See `Solver.estimate`."""
    discrete, mesh = _frozen(problem, settings), problem.domain.mesh
    if settings.test_spaces == "minimal":
        raise ValueError("estimate needs test spaces that are not minimal. See `qols.assess`.")
    tangent = Tangent(discrete.terms(discrete.problem, settings.degree))
    if fields.keys() != tangent.point.keys():
        raise ValueError(f"estimate needs the unknowns {list(tangent.point)}, not {list(fields)}.")
    for name, field in fields.items():
        shape = tangent.point[name].ufl_shape
        if not isinstance(field, fem.Function) or field.function_space.mesh is not mesh:
            raise ValueError(f"estimate: {name} must be a Function on the problem's mesh.")
        if field.ufl_shape != shape:
            raise ValueError(f"estimate: {name} must have the shape {shape}.")
    tangent.move(fields)
    with closing(Workspace(mesh.comm, settings.petsc_options)) as workspace:
        residuals = Residuals(discretised(tangent.terms, settings, workspace, {}), tangent.terms)
        result = residuals.result(residuals.start(tangent.point))
    for name, given in tangent.point.items():
        dropped = np.abs(given.x.array - result.fields[name].x.array)
        if anywhere(mesh.comm, dropped > 1e-10 * largest(mesh.comm, np.abs(given.x.array))):
            raise ValueError(f"estimate: {name} is not zero where `vanishes_on` says so.")
    return _solution(problem, discrete, result)


def _frozen(problem: Problem, settings: Settings) -> DiscreteProblem:
    if not has_functional(problem):
        raise ValueError(f"{type(problem).__name__} has no least_squares, and so no saddle point.")
    return DiscreteProblem(snapshot(problem), settings)


def _solution(problem: Problem, discrete: DiscreteProblem, result: Result) -> Solution:
    fields = result.fields | discrete.problem.derived(result.fields)
    return solution_of(problem, discrete, result._replace(fields=fields), is_solved=False)


def _check_open(workspace: Workspace) -> None:
    if not workspace.is_open:
        raise ValueError("This system's Solver was closed, or has made a newer system.")
