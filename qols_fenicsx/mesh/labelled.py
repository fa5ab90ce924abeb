"""A distributed DOLFINx mesh whose cells carry their bisection labels."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import factorial

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx import mesh as dmesh
from dolfinx.common import IndexMap

from qols_fenicsx.failures import check_in
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.partition import partitioner
from qols_fenicsx.native import native
from qols_fenicsx.parallel import Directory, Gather, anywhere, counts, largest

# A UFL element, or (family, degree) with an optional shape, as `fem.functionspace` takes them.
type Element = tuple | ufl.AbstractFiniteElement

# Cells move between ranks once the fullest rank has this many times the mean.
_IMBALANCE = 1.08
# Graph partitioners misbehave on a handful of cells per rank.
_FEWEST_CELLS_PER_RANK = 16


@dataclass(frozen=True, eq=False)
class LabelledMesh:
    """A mesh, with one row of labels for each cell that this rank owns.

    A *side* is a facet as one owned cell sees it, numbered `cell * (dim + 1) + local facet`. A
    boundary facet has one side, and an interior facet has two, possibly on different ranks.

    Attributes:
        mesh: The DOLFINx mesh.
        names: The names of the cell's vertices, in DOLFINx's order.
        order: The local vertices in the order of the bisection rule.
        kind: The cell's kind under that rule.
        lineage: A key that passes to exactly one child. So in any refinement, the cell with
            the same key lies inside this one.
        cuts: The names of the ends of the edges that were cut since the first mesh. Each edge is
            on some rank, which need not have its cells.
    """

    mesh: dmesh.Mesh
    names: np.ndarray
    order: np.ndarray
    kind: np.ndarray
    lineage: np.ndarray
    cuts: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=np.uint64))
    _spaces: dict = field(default_factory=dict, repr=False)
    _kept: dict = field(default_factory=dict, repr=False)

    @classmethod
    def initial(cls, mesh: dmesh.Mesh) -> "LabelledMesh":
        """Label any conforming simplex mesh."""
        names = vertex_names(mesh)
        order, kind = bisection_rule.initial_labels(names, cell_points(mesh))
        return cls(mesh, names, order, kind, bisection_rule.name_of(names))

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    @property
    def dim(self) -> int:
        """The dimension."""
        return self.mesh.topology.dim

    @property
    def num_cells(self) -> int:
        """The number of cells on all ranks."""
        return self.mesh.topology.index_map(self.dim).size_global

    @property
    def is_curved(self) -> bool:
        """Whether the cells are images of polynomial maps of a degree above one."""
        return self.mesh.geometry.cmaps[0].degree > 1

    @property
    def resolution(self) -> float:
        """The least diameter of a cell, over its coordinates, that floating point resolves.

        The rounding of a curved cell's many nodes adds up in its Jacobian.
        """
        return 1e-13 * self.mesh.geometry.cmaps[0].degree ** 3

    @cached_property
    def cell_facets(self) -> np.ndarray:
        """The facets of each owned cell, by opposite vertex."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        links = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        return links.reshape(-1, self.dim + 1)[: len(self.names)]

    @cached_property
    def boundary(self) -> np.ndarray:
        """This rank's sides on the boundary, sorted."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return self.sides_of(dmesh.exterior_facet_indices(self.mesh.topology))

    @cached_property
    def jacobians(self) -> np.ndarray:
        """The straightened cells' Jacobians, as (coordinate, reference coordinate, owned cell)."""
        x = np.ascontiguousarray(self.mesh.geometry.x.T[: self.dim])
        points = x.take(cell_nodes(self.mesh).T, axis=1)
        return points[:, 1:] - points[:, :1]

    def space(self, element: Element) -> fem.FunctionSpace:
        """The function space with this element. It is made once."""
        if element not in self._spaces:
            check_in(self.comm)
            made = _element(self.mesh.basix_cell(), element)
            self._spaces[element] = fem.functionspace(self.mesh, made)
        return self._spaces[element]

    def kept[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, made once for each key. All ranks must give the same key."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def cellwise(self, values: np.ndarray) -> fem.Function:
        """The piecewise constant function with one scalar, vector or tensor per owned cell."""
        check_in(self.comm)
        space = self.space(("DG", 0, values.shape[1:]) if values.ndim > 1 else ("DG", 0))
        function = fem.Function(space)
        rows = function.x.array.reshape(-1, space.dofmap.bs)
        rows[space.dofmap.list[: len(values), 0]] = values.reshape(-1, space.dofmap.bs)
        function.x.scatter_forward()
        return function

    def cell_values(self, tags: dmesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
        """Whether each owned cell is tagged, and with what."""
        size = len(self.names)
        tagged, values = np.zeros(size, dtype=bool), np.zeros(size, dtype=tags.values.dtype)
        owned = tags.indices < size
        tagged[tags.indices[owned]], values[tags.indices[owned]] = True, tags.values[owned]
        return tagged, values

    def sides_of(self, facets: np.ndarray) -> np.ndarray:
        """This rank's sides, sorted, of the facets that any rank lists."""
        cell_facets = self.cell_facets  # This also makes the facets' index map.
        is_listed = listed(self.mesh.topology.index_map(self.dim - 1), facets)
        return np.flatnonzero(is_listed[cell_facets])

    def cells_of(self, sides: np.ndarray) -> np.ndarray:
        """The cell of each side."""
        return sides // (self.dim + 1)

    def pairs(self, sides: np.ndarray) -> np.ndarray:
        """The pair (cell, local facet) of each side, as DOLFINx takes them."""
        return np.column_stack(np.divmod(sides, self.dim + 1)).astype(np.int32)

    def side_vertices(self, sides: np.ndarray) -> np.ndarray:
        """The vertex names of each side, in the order of its cell."""
        cells, local = self.pairs(sides).T
        return self.names[cells[:, None], bisection_rule.facets(self.dim)[local]]

    def side_points(self, sides: np.ndarray) -> np.ndarray:
        """The coordinates of those vertices, always with three components."""
        cells, local = self.pairs(sides).T
        nodes = self.mesh.geometry.dofmaps[0][
            cells[:, None], bisection_rule.facets(self.dim)[local]
        ]
        return self.mesh.geometry.x[nodes]


@cache
def _element(cell: basix.CellType, element: Element) -> ufl.AbstractFiniteElement:
    if not isinstance(element, tuple):
        return element
    family, degree, *shape = element
    return basix.ufl.element(family, cell, degree, shape=shape[0] or None if shape else None)


def listed(index_map: IndexMap, indices: np.ndarray) -> np.ndarray:
    """For each owned index and ghost, whether any rank lists it. Collective."""
    marks = la.vector(index_map)
    marks.array[indices] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0


def cell_nodes(mesh: dmesh.Mesh) -> np.ndarray:
    """The geometry nodes at the vertices of each owned cell."""
    dim = mesh.topology.dim
    return mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local, : dim + 1]


def cell_points(mesh: dmesh.Mesh) -> np.ndarray:
    """The vertex coordinates of each owned cell, of shape (cells, dim + 1, dim)."""
    return mesh.geometry.x[:, : mesh.topology.dim].take(cell_nodes(mesh), axis=0)


def vertex_names(mesh: dmesh.Mesh) -> np.ndarray:
    """Names for the vertices of each owned cell that do not depend on the partition."""
    return bisection_rule.mix(np.asarray(mesh.geometry.input_global_indices))[cell_nodes(mesh)]


def diameters(mesh: dmesh.Mesh) -> np.ndarray:
    """The largest distance between two geometry nodes of each owned cell."""
    return mesh.h(mesh.topology.dim, np.arange(len(cell_nodes(mesh)), dtype=np.int32))


def measures(points: np.ndarray) -> np.ndarray:
    """The length, area or volume of simplices, given as (simplices, vertices, coordinates)."""
    spans = np.zeros((points.shape[1] - 1, len(points), 3))
    spans[..., : points.shape[2]] = np.moveaxis(points[:, 1:] - points[:, :1], 1, 0)
    if len(spans) == 3:
        size = np.abs(np.einsum("ni,ni->n", np.cross(spans[0], spans[1]), spans[2]))
    else:
        size = np.linalg.norm(np.cross(*spans) if len(spans) == 2 else spans[0], axis=1)
    return size / factorial(len(spans))


def build_mesh(comm: MPI.Comm, names: np.ndarray, points: np.ndarray) -> tuple[dmesh.Mesh, Gather]:
    """Make a balanced mesh from each rank's cells, keeping the order of their vertices.

    Returns:
        The mesh, and the plan that takes a row per given cell to a row per owned cell.
    """
    dim = points.shape[2]
    local_names, slots = np.unique(names.ravel(), return_inverse=True)
    local_points = np.empty((len(local_names), dim))
    local_points[slots] = points.reshape(-1, dim)
    directory = Directory(comm, local_names)
    cells = directory.numbers()[slots].reshape(names.shape).astype(np.int64)

    sizes = counts(comm, len(names))
    rebalance = sizes.max() > _IMBALANCE * sizes.mean() >= _FEWEST_CELLS_PER_RANK
    cell = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    element = _element(cell, ("P", 1, (dim,)))
    # dolfinx.mesh.create_mesh would take `None` to mean its default partitioner.
    built = cpp.mesh.create_mesh(
        comm,
        cells,
        native(fem.coordinate_element(element.basix_element)),
        directory.store(local_points),
        partitioner() if rebalance else None,
        2,
    )
    mesh = dmesh.Mesh(built, ufl.Mesh(element))
    gather = Gather(comm, len(names), mesh.topology.original_cell_index)
    # Ranks may disagree on a shared vertex in its last bits.
    slack = 1e-13 * largest(comm, np.abs(local_points))
    if anywhere(comm, np.abs(gather(points) - cell_points(mesh)) > slack):
        raise RuntimeError("Two vertices got the same 64-bit name. Renumber the initial mesh.")
    return mesh, gather
