"""The direct solver: MUMPS on the whole saddle point."""

import dataclasses

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.parallel import offset, total
from qols_fenicsx.solvers import cholesky
from qols_fenicsx.solvers.correction import Residual
from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint

# The values of MUMPS's INFOG(1) that ask for more workspace.
_OUT_OF_WORKSPACE = {-8, -9, -14, -15, -17, -20}


class Direct:
    """An LDLᵀ factorisation of the scaled matrix.

    A kernel is removed by a spring on as many unknowns as it has dimensions. The loads balance,
    so the springs carry no force and change nothing.
    """

    name, iterations, own_rtol = "direct", 0, 0.0

    def __init__(self, system: SaddlePoint):
        if not cholesky.HAS_MUMPS:
            raise ValueError('solver="direct" needs a PETSc that was built with MUMPS.')
        self._system, workspace, names = system, system.workspace, list(system.fields)
        self._scale = np.concatenate([system.diagonal(name) for name in names]) ** -0.5
        self._product = system.product(names, names)
        self._norms = {name: workspace.product(b.matrix) for name, b in system.fields.items()}

        entries = dict(system.entries)
        for name, nullspace in system.nullspaces.items():
            size, diagonal = system.trials[name].size, system.diagonal(name)
            pins = nullspace.pins(diagonal)
            rows = pins + offset(workspace.comm, size)
            entries[name, name] = workspace.keep(system.entry(name, name).copy())
            entries[name, name].axpy(
                -1, workspace.sparse(size, size, [(rows, rows, diagonal[pins])])
            )
        regular = dataclasses.replace(system, entries=entries).submatrix(names, names)
        scaled, scale = (
            workspace.keep(regular.convert("aij", PETSc.Mat())),
            workspace.vector(self._scale),
        )
        scaled.diagonalScale(scale, scale)
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solve = workspace.applying(self._factorised(scaled).solve, system.size, system.size)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Residual:
        """The residual of `x` for the right-hand side there. Its size is that of its correction."""
        system, lifts = self._system, np.zeros(len(x))
        lifts[system.lifts] = x[system.lifts]
        vector = b - self._product(lifts)
        for name, nullspace in system.nullspaces.items():
            nullspace.balance(vector[system.slices[name]])
        self._change = self._scale * self._solve(self._scale * vector)
        for name, nullspace in system.nullspaces.items():
            nullspace.remove(self._change[system.slices[name]])
        parts = {name: self._change[part] for name, part in system.slices.items()}
        square = total(system.workspace.comm, [v @ self._norms[n](v) for n, v in parts.items()])
        return Residual(vector, float(np.sqrt(abs(square))))

    def step(self, residual: Residual, reduction: float) -> np.ndarray:
        """The change that removes the latest residual."""
        return self._change

    def _factorised(self, matrix: PETSc.Mat) -> PETSc.KSP:
        workspace = self._system.workspace
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        workspace.set_defaults(workspace.prefix, options | {"mat_mumps_icntl_14": "50"})
        for extra in (200, 1000, 5000, None):
            ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
            ksp.setOptionsPrefix(workspace.prefix)
            ksp.setOperators(matrix)
            ksp.setFromOptions()
            ksp.setUp()
            if not (code := cholesky.failure(workspace, ksp)):
                return ksp
            if code not in _OUT_OF_WORKSPACE:
                break
            ksp.reset()
            PETSc.Options()[f"{workspace.prefix}mat_mumps_icntl_14"] = extra
        raise ConvergenceError(
            f"MUMPS could not factorise the system: INFOG(1) = {code}. At -10 the problem has no "
            'unique solution; at -9 or -13 memory ran out, and solver="minres" needs far less.'
        )
