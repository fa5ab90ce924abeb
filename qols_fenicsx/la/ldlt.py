"""The LDLᵀ factorisation of part of a saddle point, by MUMPS."""

from collections.abc import Callable, Sequence

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.saddle_point import ConvergenceError

# The values of MUMPS's INFOG(1) that ask for more workspace.
_OUT_OF_WORKSPACE = {-8, -9, -14, -15, -17, -20}


def factorised(
    system: BlockSystem, names: Sequence[str], prefix: str
) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of these rows and columns. They are scaled to unit norms first."""
    workspace = system.workspace
    scale = np.concatenate([system.diagonal(name) for name in names]) ** -0.5
    matrix = workspace.keep(system.submatrix(names, names).convert("aij", PETSc.Mat()))
    matrix.diagonalScale(*[workspace.vector(scale)] * 2)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    # The matrix is scaled already. MUMPS's own matching, and the ordering that it constrains,
    # only add fill.
    options |= {"mat_mumps_icntl_6": "0", "mat_mumps_icntl_12": "1", "mat_mumps_icntl_14": "50"}
    workspace.set_defaults(prefix, options)
    for extra in (200, 1000, 5000, None):
        ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        ksp.setUp()
        if not (code := cholesky.failure(workspace, ksp)):
            solve = workspace.applying(ksp.solve, len(scale), len(scale))
            return lambda b: scale * solve(scale * b)
        if code not in _OUT_OF_WORKSPACE:
            break
        ksp.reset()
        PETSc.Options()[f"{prefix}mat_mumps_icntl_14"] = extra
    raise ConvergenceError(
        f"MUMPS could not factorise the system: INFOG(1) = {code}. At -10 the problem has no "
        'unique solution; at -9 or -13 memory ran out, and solver="minres" needs far less.'
    )
