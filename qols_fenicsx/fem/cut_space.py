"""A DOLFINx space of Lagrange functions that are continuous but for their jumps across joints."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem
from dolfinx.common import IndexMap

from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.native import native
from qols_fenicsx.parallel import Route, counts, offset

# The tag of the messages by which an index map finds its neighbours.
_TAG = 1301


class CutSpace(NamedTuple):
    """The space, and its local nodes with the names that were asked for besides."""

    space: fem.FunctionSpace
    further: np.ndarray


def cut_space(labelled: LabelledMesh, degree: int, names: np.ndarray, more: np.ndarray) -> CutSpace:
    """The scalar space with one unknown for each name.

    Its element is the discontinuous one. So whatever copies, refines or stores a function by its
    element alone keeps the jumps.

    Args:
        labelled: The mesh.
        degree: The degree.
        names: The name of each node of each owned cell, in the order of that element.
        more: Names of other cells' nodes, which this rank must be able to reach.
    """
    comm, broken = labelled.comm, labelled.space(("DG", degree))
    # Ghost cells learn their names as two halves, since a float cannot hold a whole one.
    half, every = fem.Function(broken), np.zeros(broken.dofmap.list.shape, dtype=np.uint64)
    for shift in map(np.uint64, (0, 32)):
        half.x.array[broken.dofmap.list[: len(names)]] = (names >> shift) & np.uint64(2**32 - 1)
        half.x.scatter_forward()
        every |= half.x.array[broken.dofmap.list].astype(np.uint64) << shift

    wanted = np.concatenate([every.ravel(), more.ravel()])
    keys, first, slots = np.unique(wanted, return_index=True, return_inverse=True)
    local, index_map = _numbered(comm, keys, first, first < names.size)
    dofs = local[slots]
    table = cpp.graph.AdjacencyList_int32(dofs[: every.size].reshape(every.shape))
    dofmap = cpp.fem.DofMap(broken.dofmap.dof_layout, index_map, 1, table, 1)
    made = type(native(broken))(native(labelled.mesh), native(broken.element), dofmap)
    space = fem.FunctionSpace(labelled.mesh, broken.ufl_element(), made)
    return CutSpace(space, dofs[every.size :].reshape(more.shape))


def _numbered(
    comm: MPI.Comm, keys: np.ndarray, first: np.ndarray, may_own: np.ndarray
) -> tuple[np.ndarray, IndexMap]:
    """Local numbers for distinct keys: the owned ones in the order of `first`, and then ghosts."""
    route = Route(comm, keys % np.uint64(comm.size))
    kept, slots = np.unique(route.send(keys), return_inverse=True)

    def least(values: np.ndarray) -> np.ndarray:
        found = np.full(len(kept), np.iinfo(np.int64).max)
        np.minimum.at(found, slots, route.send(values))
        return route.reply(found[slots])

    is_owned = least(np.where(may_own, comm.rank, comm.size)) == comm.rank
    order, size = np.lexsort((first, ~is_owned)), int(is_owned.sum())
    local = np.empty(len(keys), dtype=np.int32)
    local[order] = np.arange(len(keys))
    own = offset(comm, size) + local.astype(np.int64)
    ghosts = least(np.where(is_owned, own, np.iinfo(np.int64).max))[order[size:]]
    owners = np.searchsorted(np.cumsum(counts(comm, size)), ghosts, side="right")
    return local, IndexMap(comm, size, ghosts, owners.astype(np.int32), _TAG)
