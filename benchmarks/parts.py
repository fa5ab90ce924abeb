"""Parts of different character, meshed by Gmsh as a user would, and problems on them."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

import qols_fenicsx as qols

FOLDER = Path(tempfile.gettempdir()) / "qols-benchmark-meshes"


def finned(occ: Any) -> None:
    """A 4 × 3 plate with five fins, and a bore through them."""
    plate = occ.addBox(0, 0, 0, 4, 3, 0.5)
    fins = [(3, occ.addBox(x, 0, 0.5, 0.3, 3, 1.5)) for x in 0.2 + 0.8 * np.arange(5)]
    occ.cut(occ.fuse([(3, plate)], fins)[0], [(3, occ.addCylinder(-1, 1.5, 1.2, 6, 0, 0, 0.4))])


def housing(occ: Any) -> None:
    """An open box with a window. Its walls are a hundredth of its length."""
    outer, inner = occ.addBox(0, 0, 0, 4, 3, 2), occ.addBox(0.04, 0.04, 0.04, 3.92, 2.92, 3)
    occ.cut([(3, outer)], [(3, inner), (3, occ.addCylinder(2, -1, 1, 0, 2, 0, 0.5))])


def manifold(occ: Any) -> None:
    """A bulky block with two bores, and an insert of a second material."""
    bores = [occ.addCylinder(-1, 1, 1, 5, 0, 0, 0.3), occ.addCylinder(2.2, -1, 0.5, 0, 4, 0, 0.15)]
    block = occ.cut([(3, occ.addBox(0, 0, 0, 3, 2, 2))], [(3, bore) for bore in bores])[0]
    occ.fragment(block, [(3, occ.addBox(0.5, 0.2, 1.5, 1, 1, 0.5))])


@contextlib.contextmanager
def _model(path: Path, dim: int) -> Iterator[Any]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
        gmsh.model.occ.synchronize()
        for _, tag in gmsh.model.getEntities(dim):
            gmsh.model.addPhysicalGroup(dim, [tag])
        gmsh.model.mesh.generate(dim)
        gmsh.option.setNumber("Mesh.Binary", 1)
        path.parent.mkdir(exist_ok=True)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def meshed(name: str, dim: int, build: Callable[[Any], None]) -> qols.Domain:
    """The mesh of a Gmsh model, which is made once and kept."""
    path = FOLDER / f"{name}.msh"
    if MPI.COMM_WORLD.rank == 0 and not path.exists():
        with _model(path, dim) as gmsh:
            build(gmsh)
    return qols.read_mesh(path)


def part(name: str, size: float) -> qols.Domain:
    """One of the three parts, with tetrahedra of this size."""

    def build(gmsh: Any) -> None:
        globals()[name](gmsh.model.occ)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)

    return meshed(f"{name}-{size}", 3, build)


def boundary_layer() -> qols.Domain:
    """A plate with a hole, and layers at its rim that start at 1e-5 and grow by 1.3."""

    def build(gmsh: Any) -> None:
        occ, field = gmsh.model.occ, gmsh.model.mesh.field
        occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(0.7, 0.5, 0, 0.2, 0.2))])
        occ.synchronize()
        rim = gmsh.model.getEntitiesInBoundingBox(0.4, 0.2, -1, 1, 0.8, 1, 1)
        layer = field.add("BoundaryLayer")
        field.setNumbers(layer, "CurvesList", [tag for _, tag in rim])
        for key, value in {"Size": 1e-5, "Ratio": 1.3, "Thickness": 0.05}.items():
            field.setNumber(layer, key, value)
        field.setAsBoundaryLayer(layer)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.02)

    return meshed("boundary-layer", 2, build)


def base(x: np.ndarray) -> np.ndarray:
    return x[2] < 1e-9


def conductivity(domain: qols.Domain) -> Any:
    """One, and 100 in a second material."""
    tags = np.unique(np.concatenate(domain.mesh.comm.allgather(domain.cell_tags.values)))
    return dict(zip(tags.tolist(), (1.0, 100.0), strict=False)) if len(tags) > 1 else 1.0


def heated(domain: qols.Domain) -> qols.EllipticProblem:
    """A unit source, with u = 0 under the base."""
    return qols.EllipticProblem(
        domain, diffusion=conductivity(domain), source=1.0, dirichlet={base: 0.0}
    )


def mixed(domain: qols.Domain) -> qols.EllipticProblem:
    """Dirichlet, Neumann and Robin data that all vary."""
    return qols.EllipticProblem(
        domain,
        diffusion=conductivity(domain),
        source=1.0,
        dirichlet={base: lambda x: ufl.sin(x[0]) * x[1]},
        neumann={lambda x: x[0] < 1e-9: lambda x: ufl.cos(x[1])},
        robin=lambda x: (2 + x[0], ufl.sin(x[2])),
    )
