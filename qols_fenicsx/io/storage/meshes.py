"""A mesh as its first mesh and the edges that were cut since.

It is made again by the same bisections. So it has the names, labels and lineage of the original,
and the way from the first mesh to it is known. The stored cells serve to check that.
"""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.io.storage.container import Arrays
from qols_fenicsx.io.storage.elements import Description, made
from qols_fenicsx.io.storage.rows import CellOrder
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.bisection import Bisection
from qols_fenicsx.mesh.curved_cells import map_nodes
from qols_fenicsx.mesh.hierarchy import Hierarchy
from qols_fenicsx.mesh.labelled import LabelledMesh, cell_points
from qols_fenicsx.mesh.partition import partitioner
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import Directory, Lookup, Route, anywhere, from_first, largest, offset


def mesh_arrays(hierarchy: Hierarchy, order: CellOrder) -> Arrays:
    """What a file holds of a mesh, whose rows are in this order."""
    first, fine, comm = hierarchy.initial, hierarchy.labelled, hierarchy.labelled.comm
    corners = Lookup(comm, fine.names.ravel(), first.names.ravel())
    moves = corners(cell_points(fine.mesh).reshape(-1, fine.dim)).ravel()
    moves -= cell_points(first.mesh).ravel()
    if largest(comm, np.abs(moves)) > 1e-12 * largest(comm, np.abs(first.mesh.geometry.x)):
        raise ValueError(
            "The mesh that this one was refined from has been moved since, so the two cannot be "
            "saved together. Move a mesh before refining it."
        )
    first_order = CellOrder(first)
    arrays = {f"first/{name}": first_order.collect(a) for name, a in _first_rows(first).items()}
    arrays |= {f"cells/{name}": order.collect(a) for name, a in _cell_rows(fine).items()}
    arrays["first/nodes"] = first_order.collect(_node_numbers(first))
    cuts = Route(comm, np.zeros(len(fine.cuts), dtype=np.int32)).send(np.sort(fine.cuts, axis=1))
    arrays["cuts"] = cuts[np.unique(bisection_rule.name_of(cuts), return_index=True)[1]]
    return arrays


def first_mesh(comm: MPI.Comm, arrays: Arrays, element: Description) -> dmesh.Mesh:
    """The stored first mesh, with the coordinate element of this description."""
    nodes, places = arrays["first/nodes"], arrays["first/points"]
    dim = places.shape[2]
    points = np.zeros((nodes.max(initial=-1) + 1, dim))
    points[nodes] = places
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    return dmesh.create_mesh(comm, nodes, made(element, cell), points, partitioner())


def regrown(hierarchy: Hierarchy, arrays: Arrays) -> tuple[Refinement, CellOrder]:
    """The way from a mesh to the stored one, or a ValueError that says why there is none."""
    _check_first(hierarchy.initial, arrays)
    start = hierarchy.labelled
    order = CellOrder(start)
    if not _differences(order, _cell_rows(start), arrays, "cells"):
        cells = offset(start.comm, len(start.names)) + np.arange(len(start.names))
        corners = np.tile(np.eye(start.dim + 1), (len(cells), 1, 1))
        return Refinement(start, start, cells, corners), order
    fine, refinement = _bisected(start, bisection_rule.name_of(arrays["cuts"]))
    order = CellOrder(fine)
    if _differences(order, _cell_rows(fine), arrays, "cells"):
        raise ValueError("it was made for another domain: its mesh is no refinement of this one")
    return refinement, order


def _check_first(first: LabelledMesh, arrays: Arrays) -> None:
    order, rows = CellOrder(first), _first_rows(first)
    if not (differences := _differences(order, rows, arrays, "first")):
        return
    reason = "other cells" if "names" in differences else "other coordinates or curves"
    ours, stored = (
        np.sort(x, None) for x in (order.collect(rows["points"]), arrays["first/points"])
    )
    is_alike = ours.shape == stored.shape and np.allclose(ours, stored, rtol=0, atol=1e-14)
    if from_first(first.comm, is_alike) and "names" in differences:
        reason = (
            "the same nodes in another numbering. DOLFINx numbers a mesh that it derives from "
            "another by its partition: resume on as many ranks as the run began on"
        )
    raise ValueError(f"it was made for another domain: its first mesh has {reason}")


def _bisected(start: LabelledMesh, midpoints: np.ndarray) -> tuple[LabelledMesh, Refinement]:
    """Bisect until no cell's next midpoint is among those that any rank gives."""
    known, bisection = Directory(start.comm, midpoints), Bisection(start)
    while anywhere(start.comm, due := known.find(bisection.edges[:, 0]) >= 0):
        bisection.bisect(due[:, None])
    return bisection.finish()


def _first_rows(first: LabelledMesh) -> Arrays:
    return {"names": first.names, "points": map_nodes(first.mesh)}


def _cell_rows(labelled: LabelledMesh) -> Arrays:
    rows = {name: getattr(labelled, name) for name in ("names", "order", "kind", "lineage")}
    return rows | {"points": cell_points(labelled.mesh)}


def _differences(order: CellOrder, rows: Arrays, arrays: Arrays, group: str) -> list[str]:
    return [name for name in rows if not order.agrees(rows[name], arrays[f"{group}/{name}"])]


def _node_numbers(first: LabelledMesh) -> np.ndarray:
    """Numbers for each cell's nodes. A vertex has the one that its name was made from."""
    geometry, vertices = first.mesh.geometry, _unmixed(first.names)
    others = np.ascontiguousarray(geometry.dofmaps[0][: len(vertices), first.dim + 1 :])
    numbers = geometry.index_map().local_to_global(others.ravel()).reshape(others.shape)
    return np.column_stack([vertices, int(largest(first.comm, vertices)) + 1 + numbers])


def _unmixed(names: np.ndarray) -> np.ndarray:
    """The inverse of `bisection_rule.mix`."""
    z = names
    for shift, factor in ((31, 0x94D049BB133111EB), (27, 0xBF58476D1CE4E5B9), (30, 1)):
        z = z ^ (z >> np.uint64(shift)) ^ (z >> np.uint64(2 * shift))
        z = z * np.uint64(pow(factor, -1, 2**64))
    return (z - np.uint64(0x9E3779B97F4A7C15)).astype(np.int64)
