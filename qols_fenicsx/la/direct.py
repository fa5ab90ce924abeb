"""The direct solver: MUMPS on the whole saddle point."""

import dataclasses
from collections.abc import Callable

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.ldlt import factorised
from qols_fenicsx.la.saddle_point import SaddlePoint
from qols_fenicsx.parallel import offset, total


class Direct:
    """An LDLᵀ factorisation of the scaled matrix.

    A kernel is removed by a spring on as many unknowns as it has dimensions. The loads balance,
    so the springs carry no force and change nothing.
    """

    name, iterations, own_rtol = "direct", 0, 0.0
    watcher: Callable[[int, float, float], None] | None = None

    def __init__(self, system: SaddlePoint):
        if not cholesky.HAS_MUMPS:
            raise ValueError('solver="direct" needs a PETSc that was built with MUMPS.')
        self._system, workspace, names = system, system.workspace, list(system.fields)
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
        regular = dataclasses.replace(system, entries=entries)
        self._solve = factorised(regular, names, workspace.prefix)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual of `x` for the right-hand side there. Its size is that of its correction."""
        system, lifts = self._system, np.zeros(len(x))
        lifts[system.lifts] = x[system.lifts]
        vector = b - self._product(lifts)
        for name, nullspace in system.nullspaces.items():
            nullspace.balance(vector[system.slices[name]])
        self._change = self._solve(vector)
        for name, nullspace in system.nullspaces.items():
            nullspace.remove(self._change[system.slices[name]])
        parts = {name: self._change[part] for name, part in system.slices.items()}
        square = total(system.workspace.comm, [v @ self._norms[n](v) for n, v in parts.items()])
        return Defect(vector, float(np.sqrt(abs(square))))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that removes the latest residual."""
        return self._change
