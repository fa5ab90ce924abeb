"""Unstructured meshes from Gmsh, straight or curved, for tests on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
from dolfinx import mesh as dmesh

import qols_fenicsx as qols


def part(build, dim, size, order=1, comm=MPI.COMM_WORLD, **keywords):
    """The domain that `build(gmsh.model.occ)` draws, tagged by Gmsh's faces and solids."""
    cell = ("triangle", "tetrahedron")[dim - 2]
    element = basix.ufl.element("P", cell, order, basix.LagrangeVariant.equispaced, shape=(dim,))
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)
        numbers, x, _ = gmsh.model.mesh.getNodes()
        points = np.zeros((int(numbers.max()), dim))
        points[numbers - 1] = x.reshape(-1, 3)[:, :dim]
        (cells, solids, reference), (facets, faces, _) = _elements(dim), _elements(dim - 1)
    finally:
        gmsh.finalize()
    distances = np.linalg.norm(element.basix_element.points[:, None] - reference, axis=2)
    cells = cells[:, distances.argmin(axis=1)]
    mine = slice(None if comm.rank == 0 else 0)
    mesh = dmesh.create_mesh(comm, cells[mine], element, points[mine])
    cell_tags = dmesh.meshtags(
        mesh,
        dim,
        np.arange(len(mesh.geometry.dofmaps[0])),
        solids[mesh.topology.original_cell_index],
    )
    return qols.Domain(mesh, _facet_tags(mesh, facets[:, :dim], faces), cell_tags, **keywords)


def shell(dim, size, order=1, **keywords):
    """The region between the radii 1 and 2, with the groups "inner" and "outer"."""

    def build(occ):
        balls = [
            occ.addDisk(0, 0, 0, r, r) if dim == 2 else occ.addSphere(0, 0, 0, r) for r in (2, 1)
        ]
        occ.cut([(dim, balls[0])], [(dim, balls[1])])

    return part(build, dim, size, order, facet_groups={"inner": 2, "outer": 3}, **keywords)


def _elements(dim):
    rows, tags = [], []
    for _, tag in gmsh.model.getEntities(dim):
        (kind,), _, (nodes,) = gmsh.model.mesh.getElements(dim, tag)
        width, reference = gmsh.model.mesh.getElementProperties(kind)[3:5]
        rows.append(nodes.astype(np.int64).reshape(-1, width) - 1)
        tags.append(np.full(len(rows[-1]), tag, dtype=np.int32))
    return np.concatenate(rows), np.concatenate(tags), reference.reshape(width, dim)


def _facet_tags(mesh, vertices, values):
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    known = {frozenset(row): value for row, value in zip(vertices.tolist(), values, strict=True)}
    facets = np.arange(mesh.topology.connectivity(dim - 1, dim).num_nodes, dtype=np.int32)
    nodes = dmesh.entities_to_geometry(mesh, dim - 1, facets)[:, :dim]
    rows = np.asarray(mesh.geometry.input_global_indices)[nodes].tolist()
    found = np.array([known.get(frozenset(row), 0) for row in rows], dtype=np.int32)
    return dmesh.meshtags(mesh, dim - 1, facets[found > 0], found[found > 0])
