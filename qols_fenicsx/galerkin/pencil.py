"""The matrices K + s M of a scalar weak form, for any shift s, and their solves."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.galerkin.boundary_fit import BoundaryFit
from qols_fenicsx.galerkin.law import State
from qols_fenicsx.galerkin.stiffness import mass_matrix, stiffness_block
from qols_fenicsx.galerkin.weak_form import WeakForm
from qols_fenicsx.galerkin.weak_residual import Quadrature, WeakResidual
from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.conjugate_gradients import ConjugateGradients
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.lagrange import LagrangeSpace

# The solvers of so many shifts are kept, which bounds the memory.
MOST_SHIFTS = 4
# Each matrix serves about so many solves, which is what its factorisation is worth.
_SOLVES = 30
# Within this ratio, another shift's solver costs fewer iterations than a new one is worth.
_NEAR = 1.15


class Pencil:
    """A trial space with its matrices. Vectors are this rank's unknowns, held ones included.

    Args:
        form: A linear weak form. Its conditions stay, while `renew` changes its law.
        degree: That of the space.
    """

    def __init__(self, form: WeakForm, degree: int):
        self.form, self._fitted, self.comm = form, form, form.hierarchy.initial.comm
        self.space = LagrangeSpace(form.frames, degree, ())
        self.quadrature = Quadrature(form.frames, degree)
        self._boundary: tuple[Workspace, BoundaryFit] | None = None
        self._matrices: _Matrices | None = None
        self._solvers: dict[float, tuple[Workspace, ConjugateGradients]] = {}

    def free(self, vector: np.ndarray) -> np.ndarray:
        """A vector without its held unknowns."""
        return self._fit.free_part(vector.copy())

    def lift(self, form: WeakForm) -> np.ndarray:
        """The fit of a form's Dirichlet data."""
        return self._fit(replace(form, law=self._fitted.law))[0][: self.space.owned, 0]

    def polynomials(self, vector: np.ndarray) -> np.ndarray:
        """A vector's function, as (component, cell, node)."""
        return self.space.polynomials(self.space.values(self.space.function(vector)))

    def residual(self, form: WeakForm, u: np.ndarray) -> np.ndarray:
        """ℓ - K u for a linear form, at every basis function."""
        found = WeakResidual(form, self.quadrature).vector(State(self.polynomials(u)), self.space)
        return found[: self.space.owned, 0]

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        """K times a vector that has no held unknowns."""
        return self._assembled.stiffness(x)

    def mass(self, u: np.ndarray) -> np.ndarray:
        """M times any vector."""
        return self._assembled.with_mass()[1](u)

    def nearest(self, shift: float) -> float:
        """A shift near this one that has its solver, or else the given one."""
        near = [s for s in self._solvers if shift / _NEAR <= s <= shift * _NEAR]
        return min(near, key=lambda s: abs(s - shift), default=shift)

    def solve(self, load: np.ndarray, shift: float, reduction: float = 1e-6) -> np.ndarray:
        """The x without held unknowns that has (K + s M) x = load at the others."""
        # The latest goes last, so that the one longest unused is dropped first.
        is_kept = shift in self._solvers
        self._solvers[shift] = self._solvers.pop(shift) if is_kept else self._solver(shift)
        linear = self._solvers[shift][1]
        defect = linear.residual(self.free(load), load)
        return self.free(linear.step(defect, reduction)) if defect.size else 0 * load

    def renew(self, form: WeakForm) -> None:
        """Free the matrices, and take those of another form from now on."""
        self.form = form
        while self._solvers:
            self._solvers.popitem()[1][0].close()
        if self._matrices is not None:
            self._matrices.workspace.close()
            self._matrices = None

    def close(self) -> None:
        """Free everything, on all ranks together. A later use builds it again."""
        self.renew(self.form)
        if self._boundary is not None:
            self._boundary[0].close()
            self._boundary = None

    @property
    def _fit(self) -> BoundaryFit:
        if self._boundary is None:
            workspace = Workspace(self.comm)
            self._boundary = workspace, BoundaryFit(workspace, self._fitted, self.space)
        return self._boundary[1]

    @property
    def _assembled(self) -> "_Matrices":
        if self._matrices is None:
            self._matrices = _Matrices(self.form, self.space, self.quadrature, self._fit)
        return self._matrices

    def _solver(self, shift: float) -> tuple[Workspace, ConjugateGradients]:
        if len(self._solvers) == MOST_SHIFTS:
            self._solvers.pop(next(iter(self._solvers)))[0].close()
        matrices, workspace = self._assembled, Workspace(self.comm)
        try:
            mass = matrices.with_mass()[0] if shift else None
            block = _shifted(workspace, matrices.block, mass, shift)
            system = BlockSystem(workspace, {"u": block}, {("u", "u"): block.matrix}, {})
            pays = cholesky.pays_with_mumps(block.global_size, block.labelled.dim, _SOLVES)
            return workspace, ConjugateGradients(system, pays, True)
        except Exception:
            workspace.close()
            raise


class _Matrices:
    """K, and M once it is needed."""

    def __init__(self, form: WeakForm, space: LagrangeSpace, rules: Quadrature, fit: BoundaryFit):
        self.workspace = workspace = Workspace(form.hierarchy.initial.comm)
        self.block = stiffness_block(workspace, form, space, rules, fit)
        self.stiffness = workspace.applying(self.block.matrix.mult, space.owned, space.owned)

        @cache
        def with_mass() -> tuple[PETSc.Mat, Callable]:
            """M without the held unknowns, and the product with all of it."""
            whole = mass_matrix(workspace, form.law, space, rules)
            free = workspace.keep(whole.copy())
            free.zeroRowsColumns(space.numbers[fit.held[fit.held < space.owned]], diag=0)
            return free, workspace.applying(whole.mult, space.owned, space.owned)

        self.with_mass = with_mass


def _shifted(workspace: Workspace, block: Block, mass: PETSc.Mat | None, shift: float) -> Block:
    """A block with s M added to its matrix, and to those of the degrees that correct it."""
    twin, matrix = replace(block, workspace=workspace), block.matrix
    if mass is not None:
        matrix = workspace.keep(matrix.copy())
        matrix.axpy(shift, mass)
    twin.adopt(matrix)
    if block.coarser is not None:
        # All shifts share the lower degree.
        own = block.workspace.shared.setdefault(block, cache(block.coarser))

        def coarser() -> tuple[Block, PETSc.Mat]:
            lower, inclusion = own()
            restricted = None if mass is None else workspace.keep(mass.ptap(inclusion))
            return _shifted(workspace, lower, restricted, shift), inclusion

        twin.coarser = coarser
    return twin
