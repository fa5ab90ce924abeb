"""Newest-vertex bisection of a distributed mesh, with its conforming closure."""

import numpy as np

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import bent, map_element, map_nodes, restricted
from qols_fenicsx.mesh.labelled import LabelledMesh, build_mesh, cell_points
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import Route, anywhere


class Bisection:
    """Cells on their way from one mesh to a finer one. They stay on their rank until `finish`.

    Curved cells are cut in their reference coordinates, and each child keeps its parent's map.

    Attributes:
        size: The number of cells on this rank.
    """

    def __init__(self, coarse: LabelledMesh):
        self._coarse = coarse
        self._dim = dim = coarse.dim
        self.size = size = len(coarse.names)
        self._neighbours, shared = _interfaces(coarse)
        cell, order = np.arange(size)[:, None], coarse.order
        names = coarse.names[cell, order]
        # One row per cell, vertices in the order of the rule. Arrays may have spare rows.
        self._cells = {
            "names": names,
            "edges": bisection_rule.name_of(names[:, bisection_rule.edges(dim)]),
            "kind": coarse.kind.copy(),
            "lineage": coarse.lineage.copy(),
            "parent": np.arange(size),
            "points": cell_points(coarse.mesh)[cell, order],
            "barycentric": np.eye(dim + 1)[order],
            "shared": shared[cell, order],
            "depth": np.zeros((size, dim + 1), dtype=np.int8),
        }
        self._cut = _NameSet()
        self._cuts = [coarse.cuts]
        self._unsent: list[np.ndarray] = []

    @property
    def edges(self) -> np.ndarray:
        """The names of each cell's edges, which are those of their midpoints."""
        return self._cells["edges"][: self.size]

    def bisect(self, depth: np.ndarray | int) -> None:
        """Bisect cells, and then the fewest others that leave no hanging vertex on any rank.

        Args:
            depth: For each cell and vertex (broadcast, in DOLFINx's order on the first call),
                how many generations of the cell's descendants at that vertex are bisected.
                Equal values at a cell's vertices bisect all its descendants.
        """
        depth = np.broadcast_to(depth, (self.size, self._dim + 1))
        if self.size == len(self._coarse.order):
            depth = np.take_along_axis(depth, self._coarse.order, axis=1)
        self._cells["depth"][: self.size] = depth
        comm = self._coarse.comm
        while True:
            while len(due := self._due()):
                self._split(due)
            if not anywhere(comm, any(map(len, self._unsent))):
                return
            news = np.unique(np.concatenate([np.empty(0, np.uint64), *self._unsent]))
            self._unsent = []
            route = Route(comm, np.repeat(self._neighbours, len(news)))
            self._cut.add(route.send(np.tile(news, len(self._neighbours))))

    def finish(self) -> tuple[LabelledMesh, Refinement]:
        """The new mesh, rebalanced, and the means to carry data over to it."""
        cells = {key: rows[: self.size] for key, rows in self._cells.items()}
        mesh, moved = build_mesh(self._coarse.comm, cells["names"], cells["points"])
        if self._coarse.is_curved:
            old = self._coarse.mesh
            nodes = map_nodes(old)[cells["parent"]]
            mesh = bent(mesh, old, moved(restricted(map_element(old), nodes, cells["barycentric"])))
        names = moved(cells["names"])
        order = np.broadcast_to(np.arange(self._dim + 1, dtype=np.int8), names.shape)
        kind, lineage = moved(cells["kind"]), moved(cells["lineage"])
        fine = LabelledMesh(mesh, names, order, kind, lineage, np.concatenate(self._cuts))
        offset = self._coarse.mesh.topology.index_map(self._dim).local_range[0]
        parents = moved(cells["parent"] + offset)
        return fine, Refinement(self._coarse, fine, parents, moved(cells["barycentric"]))

    def _due(self) -> np.ndarray:
        """The cells with depth left, or with an edge that a neighbour has cut."""
        asked = np.flatnonzero(self._cells["depth"][: self.size].ravel() > 0) // (self._dim + 1)
        due = np.zeros(self.size, dtype=bool)
        due[asked] = True
        due[self._cut.positions(self.edges.ravel()) // self.edges.shape[1]] = True
        return np.flatnonzero(due)

    def _split(self, due: np.ndarray) -> None:
        """Replace each cell by its first child, and append the second."""
        old = {key: rows[due] for key, rows in self._cells.items()}
        midpoint = old["edges"][:, 0]
        old["depth"] = np.maximum(old["depth"] - 1, 0)
        at_midpoint = {
            "names": midpoint,
            "points": (old["points"][:, 0] + old["points"][:, 1]) / 2,
            "barycentric": (old["barycentric"][:, 0] + old["barycentric"][:, 1]) / 2,
            "shared": old["shared"][:, 0] & old["shared"][:, 1],
            "depth": np.minimum(old["depth"][:, 0], old["depth"][:, 1]),
        }
        distinct, first = np.unique(midpoint, return_index=True)
        self._cut.add(distinct)
        self._cuts.append(old["names"][first, :2])
        self._unsent.append(midpoint[at_midpoint["shared"]])

        vertices, kinds = bisection_rule.children(self._dim)
        picks = (self._dim + 2) * np.arange(len(due))[:, None, None] + vertices[old["kind"]]
        new = {"kind": kinds[old["kind"]], "parent": np.column_stack([old["parent"]] * 2)}
        new["lineage"] = np.column_stack(
            [old["lineage"], bisection_rule.mix(old["lineage"] + midpoint)]
        )
        for key, value in at_midpoint.items():
            pool = np.concatenate([old[key], value[:, None]], axis=1)
            new[key] = np.take(pool.reshape(-1, *value.shape[1:]), picks, axis=0)
        new["edges"] = bisection_rule.name_of(new["names"][..., bisection_rule.edges(self._dim)])

        end = self.size + len(due)
        for key, rows in self._cells.items():
            if end > len(rows):
                grown = np.empty((2 * end, *rows.shape[1:]), dtype=rows.dtype)
                grown[: self.size] = rows[: self.size]
                self._cells[key] = rows = grown
            rows[due], rows[self.size : end] = new[key][:, 0], new[key][:, 1]
        self.size = end


class _NameSet:
    """A growing set of names, with a table of their low bits that rules most others out."""

    _MASK = np.uint64(2**21 - 1)

    def __init__(self) -> None:
        self._names = np.empty(0, dtype=np.uint64)
        self._table = np.zeros(int(self._MASK) + 1, dtype=bool)

    def add(self, names: np.ndarray) -> None:
        self._names = np.sort(np.concatenate([self._names, np.sort(names)]), kind="stable")
        self._table[(names & self._MASK).view(np.int64)] = True

    def positions(self, names: np.ndarray) -> np.ndarray:
        """Where the array holds a member."""
        maybe = np.flatnonzero(self._table[(names & self._MASK).view(np.int64)])
        slots = np.minimum(np.searchsorted(self._names, names[maybe]), len(self._names) - 1)
        return maybe[self._names[slots] == names[maybe]]


def _interfaces(labelled: LabelledMesh) -> tuple[np.ndarray, np.ndarray]:
    """The ranks that share a vertex with this one, and which vertices of each cell are shared."""
    topology = labelled.mesh.topology
    sharers = topology.index_map(0).index_to_dest_ranks(0)
    shared = np.diff(sharers.offsets) > 0
    vertices = topology.connectivity(labelled.dim, 0).array.reshape(-1, labelled.dim + 1)
    return np.unique(sharers.array), shared[vertices[: len(labelled.names)]]
