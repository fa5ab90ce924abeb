"""Mesh files to a distributed `Domain`."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import graph, io
from dolfinx import mesh as dmesh

from qols_fenicsx.domains.domain import Domain, attach_model
from qols_fenicsx.geometry.cad_model import CadModel
from qols_fenicsx.io.cad_files import CadMesh, read_cad
from qols_fenicsx.io.formats.abaqus import read_abaqus
from qols_fenicsx.io.formats.cell_maps import HIGHEST_ORDER
from qols_fenicsx.io.formats.dolfin import read_dolfin
from qols_fenicsx.io.formats.exodus import read_exodus
from qols_fenicsx.io.formats.med import read_med
from qols_fenicsx.io.formats.medit import read_medit
from qols_fenicsx.io.formats.mesh_arrays import CleanMesh, Tags, clean
from qols_fenicsx.io.formats.msh import read_msh
from qols_fenicsx.io.formats.netgen import read_netgen
from qols_fenicsx.io.formats.records import MeshFile
from qols_fenicsx.io.formats.vtk import read_vtk
from qols_fenicsx.io.formats.xdmf import read_xdmf
from qols_fenicsx.io.mesher.modes import lattice
from qols_fenicsx.mesh.partition import partitioner
from qols_fenicsx.parallel import collectively, from_first, gathered

type PathLike = str | os.PathLike[str]

# For each format: how its files' names end, and the keywords that its parser takes.
_FORMATS: dict[Callable[..., MeshFile | CadMesh], tuple[tuple[str, ...], tuple[str, ...]]] = {
    read_msh: ((".msh", ".msh2", ".msh4"), ()),
    read_xdmf: ((".xdmf", ".xmf"), ("attributes", "tags")),
    read_cad: ((".step", ".stp", ".brep", ".geo"), ("size", "order")),
    read_vtk: ((".vtu", ".vtk"), ("attributes",)),
    read_medit: ((".mesh",), ()),
    read_abaqus: ((".inp",), ()),
    read_netgen: ((".vol", ".vol.gz"), ()),
    read_med: ((".med",), ()),
    read_exodus: ((".e", ".exo", ".ex2", ".exii", ".g", ".gen"), ()),
    read_dolfin: ((".xml", ".xml.gz"), ("tags",)),
}
_SURFACE_FORMATS = {
    (".igs", ".iges"): "an IGES file holds loose surfaces, as a rule, and no solids",
    (".stl", ".obj", ".3mf", ".ply"): "it holds only flat facets of a surface, not the true shape",
}


def read_mesh(
    path: PathLike,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    attributes: Sequence[str] | None = None,
    tags: PathLike | Sequence[PathLike] | None = None,
    curved: bool = True,
    size: float | None = None,
    order: int | None = None,
) -> Domain:
    """Read a mesh of triangles or tetrahedra with its groups, or mesh a CAD file.

    The first rank reads the file and distributes it. A .geo file is a program, and is run.

    Args:
        path: The file. Its extension gives the format.
        comm: The ranks that share the mesh. All of them must call this function.
        attributes: For an XDMF or VTK file with several sets of tags, the names of those to use.
        tags: For an XDMF or DOLFIN mesh, a second file that holds its tags, or a list of such.
        curved: If false, curved cells are straightened.
        size: For a CAD file, the largest size of a cell. By default the mesh is coarse.
        order: For a CAD file, the order of the cells, from 1 to 5: 4 in 2D and 3 in 3D by default.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, or holds no mesh that `Domain` accepts.
        ImportError: If its format needs the `cad` extra.
    """
    path = Path(path).expanduser()
    part = cad = None
    with collectively(comm, is_long=True), _naming(path):
        keywords = _checked(attributes, tags, curved, size, order)
        if comm.rank == 0:
            part, cad = _cleaned(_parsed(path, curved, keywords), curved)
    for warning in from_first(comm, part and part.warnings):
        warnings.warn(f"{path}: {warning}.", stacklevel=2)
    return _domain(path, comm, part, cad)


def _domain(path: Path, comm: MPI.Comm, part: CleanMesh | None, cad: CadMesh | None) -> Domain:
    """Distribute what the first rank has read."""
    outline = from_first(comm, part and _without_arrays(part))
    part = part or outline
    dim = part.points.shape[1]
    cell, variant = ("triangle", "tetrahedron")[dim - 2], basix.LagrangeVariant.equispaced
    variants = {"lagrange_variant": variant} if part.order > 2 else {}
    element = basix.ufl.element("Lagrange", cell, part.order, shape=(dim,), **variants)
    mesh = dmesh.create_mesh(comm, part.cells, element, part.points, partitioner())
    facet_tags = _distribute("facet_tags", part.facet_tags, mesh, dim - 1)
    cell_tags = _distribute("cell_tags", part.cell_tags, mesh, dim)
    with _naming(path):
        domain = Domain(
            mesh,
            facet_tags,
            cell_tags,
            facet_groups=part.facet_tags.groups if part.facet_tags else None,
            cell_groups=part.cell_tags.groups if part.cell_tags else None,
        )

    def remesh(points: np.ndarray, sizes: np.ndarray, order: int | None) -> Domain:
        part = finer = None
        rows = np.column_stack([points, np.zeros((len(points), 3 - dim)), sizes])
        requests = gathered(mesh.comm, rows, root=0)
        with collectively(mesh.comm, is_long=True), _naming(path, "mesh {} again"):
            if cad:
                part, finer = _cleaned(cad.finer(np.unique(np.vstack(requests), axis=0), order))
        return _domain(path, mesh.comm, part, finer)

    if measured := from_first(comm, cad and _measured(cad, dim)):
        attach_model(domain, CadModel(**measured, order=part.order, mesher=remesh))
    return domain


def _measured(cad: CadMesh, dim: int) -> dict[str, Any] | None:
    """The mesher's account of the model, with the nodes in Basix's order."""
    result, degree = cad.result, cad.result.gap_degree
    if result.corners is None:
        return None
    cell = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    x = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced)
    distances = np.abs(degree * x.points[:, None] - lattice(dim - 1, degree)[:, 1:]).sum(axis=2)
    gap = result.gap[:, distances.argmin(axis=1)]
    return {"corners": result.corners, "gap": gap, "gap_degree": degree, "kinds": result.kinds}


@contextmanager
def _naming(path: Path, action: str = "read {}") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Cannot {action.format(path)}: {str(error).rstrip('.')}.") from None


def _checked(attributes: Any, tags: Any, curved: Any, size: Any, order: Any) -> dict[str, Any]:
    """The keywords as the parsers take them."""
    if not isinstance(curved, bool | np.bool_):
        raise ValueError(f"curved must be True or False, not {curved!r}")
    if size is not None and not (isinstance(size, Real) and 0 < float(size) < math.inf):
        raise ValueError(f"size must be a positive number, not {size!r}")
    if order is not None:
        if not isinstance(order, Integral) or not 1 <= int(order) <= HIGHEST_ORDER:
            raise ValueError(f"order must be from 1 to {HIGHEST_ORDER}, not {order!r}")
        if order != 1 and not curved:
            raise ValueError(f"order={order} asks for curved cells, but curved is False")
    files = [tags] if isinstance(tags, str | os.PathLike) else tags
    return {
        "attributes": [attributes] if isinstance(attributes, str) else attributes,
        "tags": None if files is None else [Path(file).expanduser() for file in files],
        "size": size and float(size),
        "order": order and int(order),
    }


def _parsed(path: Path, curved: bool, keywords: dict[str, Any]) -> MeshFile | CadMesh:
    is_empty, name = path.stat().st_size == 0, path.name.lower()
    parser = next((parser for parser, (ends, _) in _FORMATS.items() if name.endswith(ends)), None)
    for ends, reason in _SURFACE_FORMATS.items():
        if name.endswith(ends):
            raise ValueError(f"{reason}. Export the solids from the CAD program as STEP")
    if parser is None:
        known = ", ".join(end for ends, _ in _FORMATS.values() for end in ends)
        raise ValueError(f"its name must end in one of {known}")
    if is_empty:
        raise ValueError("it is empty")
    taken = _FORMATS[parser][1]
    for keyword, value in keywords.items():
        if value is not None and keyword not in taken:
            others = [end for ends, known in _FORMATS.values() if keyword in known for end in ends]
            raise ValueError(f"{keyword} applies only to {', '.join(others)} files")
    if not curved:
        keywords = keywords | {"order": 1}
    return parser(path, **{keyword: keywords[keyword] for keyword in taken})


def _cleaned(parsed: MeshFile | CadMesh, curved: bool = True) -> tuple[CleanMesh, CadMesh | None]:
    if isinstance(parsed, CadMesh):
        return clean(replace(parsed.result.file)), parsed
    return clean(parsed, curved), None


def _without_arrays(mesh: CleanMesh) -> CleanMesh:
    """The part of the ranks that read nothing."""
    facet_tags, cell_tags = (
        tags and Tags(tags.vertices[:0], tags.values[:0], tags.groups)
        for tags in (mesh.facet_tags, mesh.cell_tags)
    )
    points, cells = mesh.points[:0], mesh.cells[:0]
    return replace(mesh, points=points, cells=cells, facet_tags=facet_tags, cell_tags=cell_tags)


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
