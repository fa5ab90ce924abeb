"""A two-point flux scheme: the weighted graph Laplacian between cells, or between vertices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.parallel import offset, total_count
from qols_fenicsx.petsc import Workspace

_MUMPS_FROM = 5000


class TwoPointScheme:
    """The potentials that sources cause in a network. Call `close` on all ranks.

    Args:
        comm: The ranks, by which the nodes are numbered.
        ground: Each owned node's conductance to the potential zero.
        links: The global numbers of two nodes in each row. One rank lists each link.
        conductances: Those of the links.
    """

    def __init__(
        self, comm: MPI.Comm, ground: np.ndarray, links: np.ndarray, conductances: np.ndarray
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

        options = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
        options["pc_factor_zeropivot"] = "0"
        if total_count(comm, size) > _MUMPS_FROM and PETSc.Sys.hasExternalPackage("mumps"):
            options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        elif comm.size > 1:
            options = {"pc_type": "redundant"} | {f"redundant_{k}": v for k, v in options.items()}
        workspace.set_defaults(workspace.prefix, {"ksp_type": "preonly", **options})
        self._ksp = workspace.keep(PETSc.KSP().create(comm))
        self._ksp.setOptionsPrefix(workspace.prefix)
        self._ksp.setOperators(matrix)
        self._ksp.setFromOptions()
        self._b, self._x = workspace.vector(ground), workspace.vector(ground)

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        """The potential at each owned node."""
        self._b.array[:] = sources
        self._ksp.solve(self._b, self._x)
        if not np.isfinite(self._x.norm()):
            raise ConvergenceError(
                "The cells' balances could not be solved: memory ran out, the data are not "
                "finite, or their contrast is beyond double precision."
            )
        return self._x.array_r.copy()

    def close(self) -> None:
        """Free the factors."""
        self._workspace.close()
