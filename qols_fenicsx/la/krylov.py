"""The iterative solvers: MINRES on the saddle point, and CG on its Schur complement."""

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import block_preconditioner
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.elimination import Elimination, is_exact
from qols_fenicsx.la.iteration import Iteration
from qols_fenicsx.la.saddle_point import SaddlePoint


class Krylov(Iteration):
    """A Krylov method, under a positive definite preconditioner, on what elimination leaves.

    MINRES eliminates the test spaces that have an exact inverse. CG eliminates all, and a
    preconditioner may then stand for an inverse.

    Attributes:
        positions: Where the unknowns that are left lie in a vector of the whole system.
    """

    def __init__(self, system: SaddlePoint, name: str, is_patient: bool = True):
        workspace = system.workspace
        gone = [row for row in system.tests if name == "cg" or is_exact(system, row)]
        tests = [row for row in system.tests if row not in gone]
        kept = [*tests, *system.trials]
        self._eliminate = Elimination(system, gone)
        layout = system.layout(kept)
        self.positions, self._gone = (_positions(system, n) for n in (kept, self._eliminate.names))
        self._lifts = layout[next(iter(system.trials))].start
        self._inner = system.product(kept, kept)
        if gone:
            self._upper = system.product(self._eliminate.names, kept)
            self._lower = system.product(kept, self._eliminate.names)

        size, norm = len(self.positions), block_preconditioner.of_all(system, tests)
        operator = workspace.keep(
            PETSc.Mat().createPython([(size, None)] * 2, self, comm=workspace.comm)
        )
        super().__init__(system, name, operator, norm, is_patient)
        self.layout, self._has_gone = layout, bool(gone)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The product with the operator, as PETSc calls it."""
        values = self._system.without_kernel(x.array_r.copy(), self.layout)
        product = self._inner(values)
        if self._has_gone:
            product -= self._lower(self._eliminate(self._upper(values)))
        y.array[:] = self._system.balanced(product, self.layout)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual of `x`, whose eliminated part is set here, for the right-hand side there."""
        vector = b[self.positions]
        if self._has_gone:
            x[self._gone] = lifts = self._eliminate(b[self._gone])
            self._eliminate.check()
            vector -= self._lower(lifts)
        if len(self.layout) > len(self._system.trials):
            lifts = x[self.positions]
            lifts[self._lifts :] = 0
            vector -= self._inner(lifts)
        kept, whole = super().residual(vector, x), np.zeros(len(x))
        whole[self.positions] = kept.vector
        return Defect(whole, kept.size)

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that lowers a residual by this factor."""
        kept, whole = Defect(residual.vector[self.positions], residual.size), 0 * residual.vector
        whole[self.positions] = super().step(kept, reduction)
        return whole


def _positions(system: SaddlePoint, names: list[str]) -> np.ndarray:
    return np.r_[tuple(system.slices[name] for name in names)] if names else np.empty(0, int)
