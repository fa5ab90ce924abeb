"""The interface of the two engines, and the course of a solve, which they share."""

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from dolfinx import fem

from qols_fenicsx.engine.record import Level, Parts, Result
from qols_fenicsx.engine.settings import Settings
from qols_fenicsx.engine.status_line import Status
from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.defect_correction import DefectCorrection, Equations, Linear
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.la.tolerance import Amplification, Inexact, Relative, Tolerance
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import from_first
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Space

type Fields = Mapping[str, fem.Function]


class NotFiniteError(ValueError):
    """A datum is infinite or undefined at a quadrature point."""

    def __init__(self) -> None:
        super().__init__("The data are not finite at some quadrature point.")


@dataclass
class LevelCache:
    """What the solves on one mesh have built and learnt, for those on a refinement of it."""

    test_meshes: Mapping[str, LabelledMesh] = field(default_factory=dict)
    amplification: Amplification = field(default_factory=Amplification)
    was_slow: bool = False


class Matrices(Protocol):
    """What an engine assembles."""

    @property
    def system(self) -> BlockSystem:
        """The matrix."""

    @property
    def test_meshes(self) -> Mapping[str, LabelledMesh]:
        """The mesh of each test space."""

    def is_stale(self) -> bool:
        """Whether data in the matrix have changed since it was assembled."""


class Unknowns(Equations, Protocol):
    """The equations for some loads, with the way from fields to a vector and back."""

    def start(self, guess: Fields) -> np.ndarray:
        """The vector that is nearest to a guess."""

    def dual_indicators(self, x: np.ndarray, b: np.ndarray) -> np.ndarray | float:
        """The squared indicators that `estimate` leaves out."""

    def fields(self, x: np.ndarray) -> dict[str, fem.Function]:
        """The fields in a vector."""

    def parts(self, x: np.ndarray, b: np.ndarray, fields: Fields) -> Parts | None:
        """Each residual's norm and lift, if the method has test spaces."""


@dataclass
class Assembled[M]:
    """An engine's matrices with their solver, while it has them. Load cases share one."""

    parts: tuple[M, DefectCorrection] | None = None


class Engine[Posed, M: Matrices](ABC):
    """The matrices and preconditioners of a problem on one mesh, built when first needed.

    Args:
        posed: The problem, as a least-squares functional or as a weak form.
        hierarchy: Its mesh.
        settings: How to solve it.
        cache: What the solves on a coarser mesh have left.
    """

    # The coefficient by which the squared estimator is divided.
    unit = 1.0

    def __init__(
        self,
        posed: Posed,
        hierarchy: Hierarchy,
        settings: Settings,
        cache: LevelCache | None = None,
    ):
        self.posed, self.hierarchy, self.settings = posed, hierarchy, settings
        self.cache, self._status = cache or LevelCache(), Status(hierarchy.labelled)
        self.assembled: Assembled[M] = Assembled()

    @abstractmethod
    def _assembled(self, workspace: Workspace) -> M:
        """The matrices."""

    @abstractmethod
    def _linear_solver(self, matrices: M, is_direct: bool, is_patient: bool) -> Linear:
        """Their solver. If it is not patient, a slow iteration raises."""

    @abstractmethod
    def _equations(self, loads: Posed | None) -> Unknowns:
        """The equations for these loads, or for the problem's own."""

    @property
    def matrices(self) -> M:
        """The matrices. Their first use is collective."""
        return self._opened()[0]

    @property
    def linear(self) -> Linear:
        """Their solver, likewise."""
        return self._opened()[1].linear

    @property
    def is_open(self) -> bool:
        """Whether the matrices are there."""
        return self.assembled.parts is not None

    def is_stale(self) -> bool:
        """Whether the matrices are gone, or data in them have changed. Collective."""
        return not self.is_open or self.matrices.is_stale()

    def solve(
        self,
        loads: Posed | None = None,
        guess: Fields | None = None,
        *,
        fraction: float | None = None,
        expected: float = 0,
    ) -> Result:
        """Solve with the present values of the loads.

        Args:
            loads: A problem to solve instead, with the same operator and kinds of conditions.
            guess: The fields to start from.
            fraction: Without `rtol`, stop once the algebraic error is this share of the estimator.
            expected: A guess at the estimator.
        """
        start, labelled = time.perf_counter(), self.hierarchy.labelled
        self._status = Status(labelled)
        try:
            iterations = -self.linear.iterations
            try:
                found = self._minimise(loads, guess or {}, fraction, expected)
            except ConvergenceError:
                if self.linear.name == "direct" or not self._may_switch(self.matrices.system):
                    raise
                # The norms, from which the preconditioner is made, are too far from the operator.
                iterations += self.linear.iterations
                self.cache.was_slow = True
                self.close()
                found = self._minimise(loads, guess or {}, fraction, expected)
        finally:
            self._status.erase()
        system, linear = self.matrices.system, self.linear
        if unused := system.workspace.unused_options():
            warnings.warn(f"PETSc did not use the petsc_options {unused}.", stacklevel=4)

        fields, estimator, squares, parts = found
        indicators = labelled.cellwise(np.sqrt(squares))
        indicators.name = "indicators"
        dofs, iterations = size_of(system.trials), iterations + linear.iterations
        seconds = from_first(labelled.comm, time.perf_counter() - start)
        figures = dofs, size_of(system.fields) - dofs, estimator, iterations, seconds, linear.name
        meshes = {name: test.mesh for name, test in self.matrices.test_meshes.items()}
        return Result(fields, indicators, meshes, Level(0, labelled.num_cells, *figures), parts)

    def close(self) -> None:
        """Free the matrices, on all ranks together. A later solve builds them again."""
        if self.assembled.parts is not None:
            workspace, self.assembled.parts = self.matrices.system.workspace, None
            workspace.close()

    def _opened(self) -> tuple[M, DefectCorrection]:
        if self.assembled.parts is None:
            workspace = Workspace(self.hierarchy.initial.comm, self.settings.petsc_options)
            try:
                with self._status.phase("assembly"):
                    matrices = self._assembled(workspace)
                with self._status.phase("preconditioner"):
                    may_switch = self._may_switch(matrices.system)
                    is_rescued = may_switch and self.cache.was_slow
                    is_direct = self.settings.solver == "direct" or is_rescued
                    linear = self._linear_solver(matrices, is_direct, not may_switch)
                    self.assembled.parts = matrices, DefectCorrection(matrices.system, linear)
            except Exception:
                workspace.close()
                raise
            self.cache.test_meshes = matrices.test_meshes
        return self.assembled.parts

    def _minimise(
        self, loads: Posed | None, guess: Fields, fraction: float | None, expected: float
    ) -> tuple[dict[str, fem.Function], float, np.ndarray, Parts | None]:
        """The unknowns, the estimator, the squared indicators and the estimator's parts."""
        correct, root = self._opened()[1], float(np.sqrt(self.unit))
        with self._status.phase("assembly"):
            equations = self._equations(loads)
        x, correct.linear.watcher = equations.start(guess), self._status.iteration
        b, estimator, squares = correct(equations, x, self._tolerance(fraction, expected * root))
        with self._status.phase("estimator"):
            squares = squares + equations.dual_indicators(x, b)
            fields = equations.fields(x)
            return fields, estimator / root, squares / self.unit, equations.parts(x, b, fields)

    def _may_switch(self, system: BlockSystem) -> bool:
        """Whether the direct solver may take over. A user who tunes the iteration keeps it."""
        size, dim = size_of(system.fields), self.hierarchy.labelled.dim
        is_free = not self.settings.petsc_options and (self.settings.rtol or 1) >= 1e-15
        return is_free and cholesky.pays_with_mumps(size, dim, cholesky.RESCUE)

    def _tolerance(self, fraction: float | None, expected: float) -> Tolerance:
        if self.linear.name == "direct":
            return Tolerance(1e-12)
        if rtol := self.linear.own_rtol or self.settings.rtol:
            return Relative(rtol)
        return self._inexact(fraction, expected) if fraction else Tolerance()

    def _inexact(self, fraction: float, expected: float) -> Tolerance:
        size = size_of(self.matrices.system.trials)
        return Inexact(fraction, expected, size, self.cache.amplification)


def asks_for_factors(workspace: Workspace) -> bool:
    """Whether the options ask to factorise a saddle point. Raises if they cannot apply to one."""
    pc_type = workspace.given("pc_type")
    if pc_type not in (None, "fieldsplit", "none", "jacobi", "lu", "cholesky"):
        raise ValueError(
            f"petsc_options: the whole system is a saddle point, to which {pc_type!r} does not "
            'apply. Set it for a block, as in "fieldsplit_u_pc_type", or use solver="direct".'
        )
    return pc_type in ("lu", "cholesky")


def size_of(spaces: Mapping[str, Space]) -> int:
    """The number of unknowns of some spaces, on all ranks."""
    return sum(space.global_size for space in spaces.values())
