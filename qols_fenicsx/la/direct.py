"""The direct solver: MUMPS on the whole saddle point."""

import dataclasses
from collections.abc import Callable

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.defect_correction import Defect
from qols_fenicsx.la.ldlt import factorised
from qols_fenicsx.parallel import total


class Direct:
    """An LDLᵀ factorisation of the scaled matrix.

    Args:
        system: The system.
        regular: The blocks to factorise in place of its own. By default, springs fix the kernel.
        name: The solver that it stands for. Unless that is "direct", its steps count as iterations.
    """

    iterations, own_rtol = 0, 0.0
    watcher: Callable[[int, float, float], None] | None = None

    def __init__(self, system: BlockSystem, regular: dict | None = None, name: str = "direct"):
        if not cholesky.HAS_MUMPS:
            raise ValueError('solver="direct" needs a PETSc that was built with MUMPS.')
        self._system, workspace, names = system, system.workspace, list(system.fields)
        self.name, self._product = name, system.product(names, names)
        self._norms = {name: workspace.product(b.matrix) for name, b in system.fields.items()}

        if regular is None:
            regular = {(n, n): workspace.keep(system.entry(n, n).copy()) for n in system.nullspaces}
            for (own, _), block in regular.items():
                block.axpy(-1, system.springs(own))
        system = dataclasses.replace(system, entries=system.entries | regular)
        self._solve = factorised(system, names, workspace.prefix)

    def residual(self, b: np.ndarray, x: np.ndarray) -> Defect:
        """The residual of `x` for the right-hand side there. Its size is that of its correction."""
        system, lifts = self._system, np.zeros(len(x))
        lifts[system.lifts] = x[system.lifts]
        has_lifts = len(system.fields) > len(system.trials)
        vector = system.balanced(b - (self._product(lifts) if has_lifts else 0))
        self._change = system.without_kernel(self._solve(vector))
        parts = {name: self._change[part] for name, part in system.slices.items()}
        square = total(system.workspace.comm, [v @ self._norms[n](v) for n, v in parts.items()])
        return Defect(vector, float(np.sqrt(abs(square))))

    def step(self, residual: Defect, reduction: float) -> np.ndarray:
        """The change that removes the latest residual."""
        self.iterations += self.name != "direct"
        return self._change
