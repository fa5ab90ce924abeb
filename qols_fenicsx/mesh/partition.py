"""Sharing cells out among the ranks."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, graph
from dolfinx import mesh as dmesh

from qols_fenicsx.parallel import anywhere


def partitioner() -> Callable:
    """DOLFINx's default partitioner, without ghost cells, made safe for isolated cells."""
    return dmesh.create_cell_partitioner(_destinations, dmesh.GhostMode.none, 2)


def _destinations(
    comm: MPI.Comm, parts: int, neighbours: cpp.graph.AdjacencyList_int64, ghosting: bool
) -> cpp.graph.AdjacencyList_int32:
    # ParMETIS fails on a rank whose cells have no neighbours, and the other ranks then hang.
    if parts == 1 or anywhere(comm, neighbours.num_nodes > 0 and neighbours.array.size == 0):
        here = np.full((neighbours.num_nodes, 1), comm.rank, dtype=np.int32)
        return cpp.graph.AdjacencyList_int32(here)
    return graph.partitioner()(comm, parts, neighbours, ghosting)
