"""Noticing that Functions and Constants have been changed in place."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.parallel import anywhere


class Snapshots:
    """The values that some data had when they went into a matrix."""

    def __init__(self, comm: MPI.Comm):
        self._comm = comm
        self._values: dict[Expr, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, terminals: Iterable[Expr]) -> None:
        """Remember the Functions and Constants among these."""
        for datum in terminals:
            if isinstance(datum, (fem.Function, fem.Constant)):
                values = datum.x.array if isinstance(datum, fem.Function) else datum.value
                self._values[datum] = (values, values.copy())

    def has_changed(self) -> bool:
        """Whether any of them has other values now, on any rank."""
        changed = [not np.array_equal(now, then) for now, then in self._values.values()]
        return anywhere(self._comm, any(changed))
