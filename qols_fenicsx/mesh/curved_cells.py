"""The polynomial maps of curved cells, and their restrictions to the cells' descendants."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh.reference import barycentric, bernstein, placements
from qols_fenicsx.native import native


def map_element(mesh: dmesh.Mesh) -> basix.finite_element.FiniteElement:
    """The scalar element whose basis functions go with a cell's geometry nodes."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def map_nodes(mesh: dmesh.Mesh) -> np.ndarray:
    """All geometry nodes of each owned cell, vertices first, as (cells, nodes, dim)."""
    dim = mesh.topology.dim
    owned = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    return mesh.geometry.x[:, :dim].take(owned, axis=0)


def restricted(
    element: basix.finite_element.FiniteElement, nodes: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    """The nodes of the same maps on simplices inside their cells.

    Old vertices, and facets on which a coordinate is constant, are kept to the last bit.

    Args:
        element: The element of the maps.
        nodes: For each simplex, the nodes of the cell that holds it.
        corners: The barycentric coordinates there of its vertices.
    """
    lattice = barycentric(element.points)
    first, way = placements(corners)
    result = np.empty_like(nodes)
    for chunk in np.array_split(np.argsort(way), len(way) * element.dim**2 // 2**21 + 1):
        if len(chunk) == 0:
            continue
        ways, slots = np.unique(way[chunk], return_inverse=True)
        points = lattice @ corners[first[ways]]
        weights = element.tabulate(0, points.reshape(-1, lattice.shape[1])[:, 1:].copy())
        weights = weights.reshape(len(ways), element.dim, element.dim)
        # A point of an edge or a face depends on the nodes of that edge or face alone.
        weights[(points == 0) @ (lattice > 0).T] = 0
        # Offsets from the nearest vertex keep their digits where coordinates would not.
        nearest = points.argmax(axis=2)[slots]
        weights, outer, inner = weights[slots], nodes[chunk], np.empty_like(nodes[chunk])
        for vertex in range(lattice.shape[1]):
            origin = outer[:, vertex, None]
            placed = origin + weights @ (outer - origin)
            np.copyto(inner, placed, where=(nearest == vertex)[..., None])
        result[chunk] = inner
    return result


def bent(straight: dmesh.Mesh, like: dmesh.Mesh, nodes: np.ndarray) -> dmesh.Mesh:
    """A mesh with the cells of a straight one without ghosts, and these nodes for each.

    Args:
        straight: Gives the topology, which the two then share.
        like: Gives the coordinate element.
        nodes: As `map_nodes` returns them.
    """
    raised = fem.interpolate_geometry(straight, like.geometry.cmaps[0])
    mesh = dmesh.Mesh(native(raised), ufl.Mesh(like.ufl_domain().ufl_coordinate_element()))
    # Neighbours agree on a shared node only up to round-off, so its owner decides.
    x = la.vector(mesh.geometry.index_map(), 3)
    x.array.reshape(-1, 3)[mesh.geometry.dofmaps[0], : nodes.shape[2]] = nodes
    x.scatter_forward()
    mesh.geometry.x[:] = x.array.reshape(-1, 3)
    return mesh


def hulls(mesh: dmesh.Mesh) -> dmesh.Mesh:
    """The mesh with Bézier control points for nodes, so that each cell lies within their hull."""
    element, dofmap = map_element(mesh), mesh.geometry.dofmaps[0]
    even = basix.create_element(
        element.family, element.cell_type, element.degree, basix.LagrangeVariant.equispaced
    )
    powers = np.rint(element.degree * barycentric(even.points)).astype(int)
    to_control = np.linalg.inv(bernstein(powers, barycentric(element.points)))
    x = mesh.geometry.x[:, : mesh.geometry.dim].copy()
    nodes, inner = x[dofmap], slice(mesh.topology.dim + 1, None)
    x[dofmap[:, inner]] = nodes[:, :1] + to_control[inner] @ (nodes - nodes[:, :1])
    return with_nodes(mesh, x)


def with_nodes(mesh: dmesh.Mesh, x: np.ndarray) -> dmesh.Mesh:
    """A mesh that shares this one's topology, and so its tags, but has other coordinates."""
    old = mesh.geometry
    new = dmesh.create_geometry(
        old.index_map(),
        old.dofmaps[0],
        old.cmaps[0],
        np.ascontiguousarray(x),
        old.input_global_indices,
    )
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    built = cpp.mesh.Mesh_float64(mesh.comm, native(mesh.topology), native(new))
    return dmesh.Mesh(built, ufl.Mesh(basix.ufl.blocked_element(element, shape=x.shape[1:])))
