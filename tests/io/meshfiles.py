"""What the tests of mesh files share."""

from mpi4py import MPI

import basix
import numpy as np

from qols_fenicsx.mesh.curved_cells import map_element
from qols_fenicsx.parallel import collectively


def on_first_rank(action, *arguments):
    with collectively(MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            action(*arguments)


def meshed(gmsh, folder, dim, name="model.msh", **options):
    """Mesh Gmsh's present model with these of its `Mesh` options, and return the file."""
    gmsh.model.occ.synchronize()
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(dim)
    on_first_rank(gmsh.write, str(folder / name))
    return folder / name


def measure(domain, dim, key=None):
    """The length, area or volume of a group, or of all cells, curved or not."""
    mesh, top = domain.mesh, domain.mesh.topology.dim
    entities = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    if key is not None:
        tags = domain.cell_tags if dim == top else domain.facet_tags
        values = (domain.cell_groups if dim == top else domain.facet_groups).get(key, key)
        entities = np.intersect1d(entities, tags.indices[np.isin(tags.values, values)])
    mesh.topology.create_connectivity(dim, top)
    mesh.topology.create_connectivity(top, dim)
    above = mesh.topology.connectivity(dim, top)
    cells = above.array[above.offsets[entities]]
    corners, parts = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[dim]
    below = mesh.topology.connectivity(top, dim).array.reshape(-1, len(parts))[cells]
    shape = basix.CellType[("interval", "triangle", "tetrahedron")[dim - 1]]
    points, weights = basix.make_quadrature(shape, 3 * map_element(mesh).degree)
    total = 0.0
    for local, vertices in enumerate(parts):
        spans = corners[vertices[1:]] - corners[vertices[0]]
        table = map_element(mesh).tabulate(1, corners[vertices[0]] + points @ spans)[1:, ..., 0]
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[below[:, local] == entities]]]
        tangents = np.einsum("sr,rpn,cni->cpsi", spans, table, nodes, optimize=True)
        total += np.sum(np.sqrt(np.linalg.det(tangents @ tangents.mT)) @ weights)
    return mesh.comm.allreduce(total)


def order_of(domain):
    return domain.mesh.geometry.cmaps[0].degree
