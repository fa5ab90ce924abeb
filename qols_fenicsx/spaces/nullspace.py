"""Fields that no residual sees, such as constants and rigid motions, on each piece of a mesh."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.compilation import compile_form, evaluate
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.parallel import anywhere, largest, summed
from qols_fenicsx.spaces.blocks import Block


class Nullspace:
    """The span of some fields, taken on each piece by itself.

    A field that is zero on a piece does not count there.

    Args:
        comm: The ranks.
        pieces: The piece of each of this rank's unknowns.
        modes: The fields, as (unknown, field).
        moments: Their products in L2 with the basis functions.
    """

    def __init__(self, comm: MPI.Comm, pieces: np.ndarray, modes: np.ndarray, moments: np.ndarray):
        self._comm, self._pieces, self._modes, self._moments = comm, pieces, modes, moments
        self._count = int(largest(comm, pieces)) + 1
        gram = np.stack([self._sums(moments * mode[:, None]) for mode in modes.T], 1)
        absent = np.einsum("pii->pi", gram) == 0
        self._inverse = np.linalg.inv(gram + absent[:, None] * np.eye(modes.shape[1]))

    @classmethod
    def of_fields(
        cls, hierarchy: Hierarchy, block: Block, fields: Sequence[Expr], weight: Expr | float = 1
    ) -> "Nullspace":
        """The span of some expressions in a Lagrange block, with a weight in the product of L2."""
        comm, space = block.labelled.comm, block.space
        cells = np.arange(len(hierarchy.pieces), dtype=np.int32)
        nodes, points = space.dofmap.list[cells], space.element.interpolation_points

        def nodal(values: np.ndarray) -> fem.Function:
            function = fem.Function(space)
            function.x.array.reshape(-1, space.dofmap.bs)[nodes] = values
            function.x.scatter_forward()
            return function

        shape = (*nodes.shape, space.dofmap.bs)
        values = [evaluate(space.mesh, field, points, cells).reshape(shape) for field in fields]
        pieces = nodal(hierarchy.pieces[:, None, None]).x.array
        is_shared = pieces.reshape(-1, space.dofmap.bs)[nodes, 0] != hierarchy.pieces[:, None]
        is_free = hierarchy.piece_sums(np.any(values, axis=(0, 2, 3))) > 0
        others = pieces.reshape(-1, space.dofmap.bs)[nodes, 0].astype(int)
        if anywhere(comm, is_shared & (is_free[others] | is_free[hierarchy.pieces, None])):
            raise ValueError(
                "A piece of the mesh has no boundary condition that fixes the solution, and "
                "meets another piece only at a vertex or an edge. Join the two, or part them."
            )
        modes, v = [nodal(value) for value in values], ufl.TestFunction(space)
        degree = block.degree + 4
        forms = [
            compile_form(weight * ufl.inner(mode, v) * ufl.dx, degree, [mode]) for mode in modes
        ]
        columns = np.column_stack([mode.x.array[block.free] for mode in modes])
        moments = np.column_stack([block.vector(form) for form in forms])
        return cls(comm, pieces[block.free].astype(int), columns, moments)

    def under(self, mass: Callable[[np.ndarray], np.ndarray]) -> "Nullspace":
        """The same span, with the inner product of another mass matrix."""
        moments = np.column_stack([mass(mode) for mode in self._modes.T])
        return Nullspace(self._comm, self._pieces, self._modes, moments)

    def remove(self, values: np.ndarray) -> None:
        """Make a function's unknowns orthogonal to the span in L2, in place."""
        self._project(values, self._moments, self._modes)

    def balance(self, loads: np.ndarray) -> None:
        """Make a load vector vanish on the span, in place. This is the transpose of `remove`."""
        self._project(loads, self._modes, self._moments)

    def pins(self, stiffness: np.ndarray) -> np.ndarray:
        """This rank's unknowns among a fewest that fix the span, stiff ones by preference."""
        modes, pins = self._modes.copy(), []
        untie = np.sqrt(stiffness) * np.random.default_rng(self._comm.rank).uniform(
            1, 1.1, len(modes)
        )
        for mode in modes.T:
            score, best = np.abs(mode) * untie, np.zeros(self._count)
            np.maximum.at(best, self._pieces, score)
            self._comm.Allreduce(MPI.IN_PLACE, best, op=MPI.MAX)
            pins.append(chosen := (score == best[self._pieces]) & (score > 0))
            ratios = self._sums(modes * (chosen / np.where(chosen, mode, 1))[:, None])
            modes -= ratios[self._pieces] * mode[:, None]
        return np.flatnonzero(np.any(pins, axis=0))

    def _project(self, vector: np.ndarray, tests: np.ndarray, basis: np.ndarray) -> None:
        amounts = np.einsum("pij,pj->pi", self._inverse, self._sums(tests * vector[:, None]))
        vector -= np.einsum("ni,ni->n", basis, amounts[self._pieces])

    def _sums(self, rows: np.ndarray) -> np.ndarray:
        columns = [np.bincount(self._pieces, column, self._count) for column in rows.T]
        return summed(self._comm, np.column_stack(columns))
