"""A DOLFINx space of Lagrange functions that are continuous but for their jumps across joints."""

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem
from dolfinx.common import IndexMap

from qols_fenicsx.mesh.branches import vertex_sets
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.native import native
from qols_fenicsx.parallel import Route, counts, offset
from qols_fenicsx.quadrature.frames import Joints, barycentric

# The tag of the messages by which an index map finds its neighbours.
_TAG = 1301
# A point this near a facet, in barycentric coordinates, lies on it.
_ON_FACET = 1e-7


class CutSpace(fem.FunctionSpace):
    """The scalar space. Its element is the discontinuous one, but its cells share their nodes.

    So whatever copies, refines or stores a function by its element alone keeps the jumps.

    Attributes:
        joints: Where it is cut.
        twins: For each side of a joint, the local nodes of the other side.
    """

    joints: Joints
    twins: np.ndarray


def joints_of(function: fem.Function) -> Joints | None:
    """The joints at which a function's space is cut, if it is."""
    space = function.function_space
    return space.joints if isinstance(space, CutSpace) else None


def branches_at(
    labelled: LabelledMesh, joints: Joints, cells: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For one point in each of some cells, a name for the least simplex that holds it, and the
    cell's branch there. That is zero where no function jumps.
    """
    names, holds = labelled.names[cells], barycentric(reference) > _ON_FACET
    sets = vertex_sets(np.take_along_axis(holds, np.argsort(names), axis=1))
    return np.sum(names * holds, axis=1), joints.branches[cells, sets].astype(np.uint64)


def cut_space(
    labelled: LabelledMesh, joints: Joints, degree: int, names: np.ndarray, more: np.ndarray
) -> CutSpace:
    """The space with one unknown for each name.

    Args:
        labelled: The mesh.
        joints: Its joints.
        degree: The degree.
        names: The name of each node of each owned cell, in the order of the element.
        more: Those of the twins.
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
    space = CutSpace(labelled.mesh, broken.ufl_element(), made)
    space.joints, space.twins = joints, dofs[every.size :].reshape(more.shape)
    return space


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
