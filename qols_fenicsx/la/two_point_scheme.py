"""A two-point flux scheme: the weighted graph Laplacian between cells, or between vertices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky, multigrid
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import offset, total_count
from qols_fenicsx.petsc import Workspace

_MOST_CYCLES = 100


class TwoPointScheme:
    """The potentials that sources cause in a network. Call `close` on all ranks.

    Args:
        comm: The ranks, by which the nodes are numbered.
        dim: The dimension of the mesh that the network comes from.
        ground: Each owned node's conductance to the potential zero.
        links: The global numbers of two nodes in each row. One rank lists each link.
        conductances: Those of the links.

    Attributes:
        is_exact: Whether the network is small, and so is factorised.
        cycles: The number of multigrid cycles so far.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        dim: int,
        ground: np.ndarray,
        links: np.ndarray,
        conductances: np.ndarray,
    ):
        self._workspace = workspace = Workspace(comm)
        size, (i, j) = len(ground), links.T.astype(PETSc.IntType)
        own = (offset(comm, size) + np.arange(size)).astype(PETSc.IntType)
        entries = [(own, own, ground), (i, i, conductances), (j, j, conductances)]
        entries += [(i, j, -conductances), (j, i, -conductances)]
        matrix = workspace.sparse(size, size, entries)
        # The shift keeps a network definite whose only way to ground is lost in round-off.
        diagonal = workspace.keep(matrix.getDiagonal())
        diagonal.scale(1 + 1e-15)
        matrix.setDiagonal(diagonal)
        matrix.setOption(PETSc.Mat.Option.SPD, True)

        self.is_exact = total_count(comm, size) <= cholesky.limit(dim, cholesky.NETWORK)
        self.cycles = 0
        exact = {"ksp_type": "preonly", **cholesky.on_each_rank(comm)}
        options = exact if self.is_exact else _multigrid()
        workspace.set_defaults(workspace.prefix, options)
        self._ksp = workspace.keep(PETSc.KSP().create(comm))
        self._ksp.setOptionsPrefix(workspace.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()
        self._b, self._x = workspace.vector(ground), workspace.vector(ground)

    def __call__(self, sources: np.ndarray, tolerance: float) -> np.ndarray:
        """The potential at each owned node, with about this relative error in energy.

        An iteration that stalls returns what it has, so no bound may rest on the tolerance.
        """
        self._b.array[:] = sources
        self._ksp.setTolerances(rtol=tolerance, atol=0, max_it=_MOST_CYCLES)
        self._ksp.solve(self._b, self._x)
        self.cycles += 0 if self.is_exact else self._ksp.getIterationNumber() + 1
        if not np.isfinite(self._x.norm()):
            raise ConvergenceError(
                "The cells' balances could not be solved: memory ran out, the data are not "
                "finite, or their contrast is beyond double precision."
            )
        return self._x.array_r.copy()

    def close(self) -> None:
        """Free the factors, or the levels."""
        self._workspace.close()


def _multigrid() -> dict[str, object]:
    # The default pivot is absolute, and conductances come in any units.
    options = {
        "ksp_type": "cg",
        "ksp_norm_type": "natural",
        "mg_coarse_sub_pc_factor_zeropivot": "0",
    }
    return multigrid.one_way(multigrid.algebraic()) | options
