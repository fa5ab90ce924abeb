"""Mesh files to a distributed `Domain`."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io
from dolfinx import mesh as dmesh

from qols_fenicsx.domains.domain import Domain
from qols_fenicsx.formats.cleaning import CleanMesh, Tags, clean
from qols_fenicsx.formats.msh import read_msh
from qols_fenicsx.formats.xdmf import read_xdmf
from qols_fenicsx.parallel import collectively, from_first


def read_mesh(
    path: str | os.PathLike[str],
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    attributes: Sequence[str] | None = None,
) -> Domain:
    """Read a Gmsh (.msh) or XDMF (.xdmf) mesh of triangles or tetrahedra, with its groups.

    The first rank reads the file and distributes it. Curved cells are straightened, with a warning.

    Args:
        path: The file.
        comm: The ranks that share the mesh. All of them must call this function.
        attributes: For an XDMF file with several sets of tags, the names of those to use.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or holds no mesh that `Domain` accepts.
    """
    path = Path(path)
    part = None
    with collectively(comm), _naming(path):
        if comm.rank == 0:
            part = _read(path, attributes)
    outline = from_first(comm, part and _without_arrays(part))
    part = part or outline
    for warning in part.warnings:
        warnings.warn(f"{path}: {warning}.", stacklevel=2)

    dim = part.points.shape[1]
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    mesh = dmesh.create_mesh(comm, part.cells, element, part.points)
    facet_tags = _distribute("facet_tags", part.facet_tags, mesh, dim - 1)
    cell_tags = _distribute("cell_tags", part.cell_tags, mesh, dim)
    with _naming(path):
        return Domain(
            mesh,
            facet_tags,
            cell_tags,
            facet_groups=part.facet_tags.groups if part.facet_tags else None,
            cell_groups=part.cell_tags.groups if part.cell_tags else None,
        )


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {str(error).rstrip('.')}.") from None


def _read(path: Path, attributes: Sequence[str] | None) -> CleanMesh:
    size, suffix = path.stat().st_size, path.suffix.lower()
    if suffix not in (".msh", ".msh2", ".msh4", ".xdmf", ".xmf"):
        raise ValueError("its name must end in .msh (Gmsh) or .xdmf")
    if size == 0:
        raise ValueError("it is empty")
    if not suffix.startswith(".msh"):
        return clean(read_xdmf(path, [attributes] if isinstance(attributes, str) else attributes))
    if attributes is not None:
        raise ValueError("attributes applies to XDMF files only")
    return clean(read_msh(path))


def _without_arrays(mesh: CleanMesh) -> CleanMesh:
    """The part of the ranks that read nothing."""
    facet_tags, cell_tags = (
        tags and Tags(tags.vertices[:0], tags.values[:0], tags.groups)
        for tags in (mesh.facet_tags, mesh.cell_tags)
    )
    return CleanMesh(mesh.points[:0], mesh.cells[:0], facet_tags, cell_tags, mesh.warnings)


def _distribute(name: str, tags: Tags | None, mesh: dmesh.Mesh, dim: int) -> dmesh.MeshTags | None:
    if tags is None:
        return None
    vertices, values = io.distribute_entity_data(mesh, dim, tags.vertices, tags.values)
    mesh.topology.create_connectivity(dim, 0)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities = graph.adjacencylist(vertices.astype(np.int32))
    distributed = dmesh.meshtags_from_entities(mesh, dim, entities, values)
    distributed.name = name
    return distributed
