"""Which meshes and tags the method accepts."""

import numpy as np
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.curved_cells import map_element, map_nodes
from qols_fenicsx.mesh.folds import find_fold
from qols_fenicsx.mesh.labelled import (
    LabelledMesh,
    build_mesh,
    cell_points,
    diameters,
    measures,
    vertex_names,
)
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.native import native
from qols_fenicsx.parallel import collectively, largest


def check_mesh(mesh: dmesh.Mesh) -> None:
    """Raise, on every rank, unless this is a sound mesh of triangles or tetrahedra."""
    if not isinstance(mesh, dmesh.Mesh):
        raise TypeError(
            f"A Domain needs a DOLFINx mesh, not {type(mesh).__name__}. For a file, use read_mesh."
        )
    dim, cell = mesh.topology.dim, mesh.topology.cell_name()
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(f"The mesh has {cell} cells, but triangles or tetrahedra are needed.")
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh has {mesh.geometry.x.dtype} coordinates; float64 is needed.")
    if mesh.topology.index_map(dim).size_global == 0:
        raise ValueError("The mesh has no cells.")
    if mesh.geometry.dim != dim:
        comm, x = mesh.comm, mesh.geometry.x
        *sides, height = (largest(comm, row) + largest(comm, -row) for row in x.T)
        if height > 1e-13 * max(sides):
            raise ValueError(
                "The mesh is a surface in 3D, but triangles must lie in a plane of constant z."
            )
    points = cell_points(mesh)
    with collectively(mesh.comm):
        if not np.isfinite(points).all():
            raise ValueError("The mesh has coordinates that are not finite.")
        flat = measures(points) <= 1e-13 * diameters(mesh) ** dim
        if flat.any():
            raise ValueError(
                f"The mesh has a degenerate cell, of zero {'area' if dim == 2 else 'volume'}, "
                f"with the vertices {points[flat][0].tolist()}."
            )


def check_curved_cells(mesh: dmesh.Mesh) -> None:
    """Raise, on every rank, if a cell of a mesh that passed `check_mesh` folds over."""
    if mesh.geometry.cmaps[0].degree == 1:
        return
    nodes = map_nodes(mesh)
    with collectively(mesh.comm):
        if not np.isfinite(nodes).all():
            raise ValueError("The mesh has coordinates that are not finite.")
        if (place := find_fold(map_element(mesh), nodes)) is not None:
            raise ValueError(
                f"A curved cell folds over at ({', '.join(f'{x:.6g}' for x in place)}): its "
                "Jacobian vanishes or changes sign. Mesh more finely there, let Gmsh repair it "
                "(Mesh.HighOrderOptimize = 2), or straighten the cells with curved=False."
            )


def check_tags(keyword: str, tags: dmesh.MeshTags | None, mesh: dmesh.Mesh, dim: int) -> None:
    """Raise unless these are tags on the mesh's entities of this dimension."""
    if tags is None:
        return
    if not isinstance(tags, dmesh.MeshTags):
        raise TypeError(f"{keyword} must be DOLFINx MeshTags, not {type(tags).__name__}.")
    if tags.dim != dim:
        raise ValueError(f"{keyword} must tag entities of dimension {dim}, not {tags.dim}.")
    if tags.topology is not native(mesh.topology):
        raise ValueError(f"{keyword} belongs to another mesh.")


def straightened(curved: LabelledMesh) -> Refinement:
    """The passage from a mesh of higher order to the one with straight sides."""
    mesh, moved = build_mesh(curved.comm, vertex_names(curved.mesh), cell_points(curved.mesh))
    names = moved(curved.names)
    straight = LabelledMesh(
        mesh, names, moved(curved.order), moved(curved.kind), bisection_rule.name_of(names)
    )
    identity = np.tile(np.eye(curved.dim + 1), (len(names), 1, 1))
    return Refinement(curved, straight, mesh.topology.original_cell_index, identity)
