"""The direct solver: MUMPS on the whole saddle point."""

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.solvers.saddle_point import ConvergenceError, SaddlePoint
from qols_fenicsx.solvers.tolerance import Tolerance

# The values of MUMPS's INFOG(1) that ask for more workspace.
_OUT_OF_WORKSPACE = {-8, -9, -14, -15, -17, -20}
_REGULARISATION = 1e-10


class Direct:
    """An LDLᵀ factorisation of the scaled matrix, with iterative refinement.

    Where the matrix has a kernel, a tiny multiple of the norm is added before factorising.
    The refinement removes its effect.
    """

    def __init__(self, system: SaddlePoint):
        workspace = system.workspace
        self._matrix = system.matrix
        self._r, self._x, scale = (workspace.vector(np.zeros(system.size)) for _ in range(3))
        for name, block in system.fields.items():
            diagonal = workspace.keep(block.matrix.getDiagonal()).array_r
            scale.array[system.slices[name]] = diagonal**-0.5
        self._scale = scale.array_r.copy()

        entries = dict(system.entries)
        for name in system.singular:
            shifted = workspace.keep(system.trials[name].matrix.copy())
            shifted.scale(-_REGULARISATION)
            if (name, name) in entries:
                shifted.axpy(1.0, entries[name, name])
            entries[name, name] = shifted
        regular = SaddlePoint(workspace, system.tests, system.trials, entries).matrix
        scaled = workspace.keep(regular.convert("aij", PETSc.Mat()))
        scaled.diagonalScale(scale, scale)
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        workspace.set_defaults(
            workspace.prefix,
            {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
        )
        for extra in (None, 200, 1000, 5000):
            if extra is not None:
                PETSc.Options()[f"{workspace.prefix}mat_mumps_icntl_14"] = extra
            workspace.set_defaults(workspace.prefix, {"mat_mumps_icntl_14": 50})
            self._ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
            self._ksp.setOptionsPrefix(workspace.prefix)
            self._ksp.setOperators(scaled)
            self._ksp.setFromOptions()
            self._ksp.setUp()
            pc = workspace.keep(self._ksp.getPC())
            if not pc.getFailedReason():
                return
            code = workspace.keep(pc.getFactorMatrix()).getMumpsInfog(1)
            if code not in _OUT_OF_WORKSPACE:
                break
            self._ksp.reset()
        raise ConvergenceError(
            f"MUMPS could not factorise the system: INFOG(1) = {code}. At -10 the problem has no "
            'unique solution; at -9 or -13 memory ran out, and solver="minres" needs far less.'
        )

    def solve(self, b: np.ndarray, x: np.ndarray, tolerance: Tolerance, patient: bool) -> int:
        """Overwrite `x` with the solution, as accurate as round-off allows."""
        x[:] = 0
        self._r.array[:] = self._scale * b
        initial = size = self._r.norm()
        for _ in range(10):
            self._ksp.solve(self._r, self._x)
            x += self._scale * self._x.array_r
            self._x.array[:] = x
            self._matrix.mult(self._x, self._r)
            self._r.array[:] = self._scale * (b - self._r.array_r)
            previous, size = size, self._r.norm()
            if not 1e-13 * initial < size < previous / 4:
                break
        if not size <= max(tolerance.rtol, 1e-6) * initial:
            raise ConvergenceError(
                f"The direct solver left a relative residual of {size / initial:.1e}: the system "
                "is singular, or too ill-conditioned for double precision."
            )
        return 0
