"""Published flows and solids, on coarse meshes."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh
from parts import meshed

import qols_fenicsx as qols


def at(axis: int, value: float) -> Any:
    return lambda x: np.isclose(x[axis], value)


def strip(length: float, cells: tuple[int, int]) -> qols.Domain:
    return qols.Domain(mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (length, 1)], cells))


def obstacle() -> qols.StokesProblem:
    """A channel of width one, half blocked, with a flow of one."""
    domain = qols.read_mesh(Path(__file__).parents[1] / "demos" / "meshes" / "channel.msh")
    profile = {"ends": lambda x: (6 * x[1] * (1 - x[1]), 0.0), "walls": (0.0, 0.0)}
    return qols.StokesProblem(domain, velocity=profile)


def cylinder(order: int = 4) -> qols.StokesProblem:
    """A cylinder of radius 1 in a channel of width 4. The drag is 132.358."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        occ.cut([(2, occ.addRectangle(-15, -2, 0, 30, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 1.0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
        gmsh.option.setNumber("Mesh.ElementOrder", order)

    def rim(x: np.ndarray) -> np.ndarray:
        return (np.abs(x[0]) > 14.9) | (np.abs(x[1]) > 1.9)

    velocity = {rim: lambda x: (1.5 * (1 - x[1] ** 2 / 4), 0.0), lambda x: ~rim(x): (0.0, 0.0)}
    return qols.StokesProblem(meshed(f"cylinder-{order}", 2, build), velocity=velocity)


def channel(length: int, viscosity: float = 1.0) -> qols.StokesProblem:
    """A flow that enters a long channel with a profile that is not Poiseuille's."""
    inflow = {
        at(0, 0): lambda x: (ufl.sin(np.pi * x[1]) ** 2, 0.0),
        lambda x: (x[1] == 0) | (x[1] == 1): (0.0, 0.0),
    }
    domain = strip(length, (2 * length, 3))
    return qols.StokesProblem(domain, viscosity=viscosity, velocity=inflow, outflow=0.0)


def cook(young: float, poisson: float, plane: str, load: float) -> qols.ElasticityProblem:
    """Cook's membrane, clamped on the left and sheared on the right."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    s, t = square.geometry.x[:, :2].T.copy()
    square.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])
    return qols.ElasticityProblem(
        qols.Domain(square),
        young=young,
        poisson=poisson,
        plane=plane,
        displacement={at(0, 0): (0.0, 0.0)},
        traction={at(0, 48): (0.0, load / 16)},
    )


def cantilever(length: int = 100, poisson: float = 0.3) -> qols.ElasticityProblem:
    """A beam of depth one under its own weight."""
    return qols.ElasticityProblem(
        strip(length, (length, 1)),
        young=1e8,
        poisson=poisson,
        force=(0.0, -1.0),
        displacement={at(0, 0): (0.0, 0.0)},
    )


def le1() -> qols.ElasticityProblem:
    """NAFEMS LE1: a quarter of an elliptic ring, pulled outward. σ_yy at (2, 0) is 92.658."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        ring = occ.cut([(2, occ.addDisk(0, 0, 0, 3.25, 2.75))], [(2, occ.addDisk(0, 0, 0, 2, 1))])
        occ.intersect(ring[0], [(2, occ.addRectangle(0, 0, 0, 4, 4))])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.6)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 24)
        gmsh.option.setNumber("Mesh.ElementOrder", 5)

    return qols.ElasticityProblem(
        meshed("le1", 2, build),
        young=210e3,
        poisson=0.3,
        plane="stress",
        pressure={lambda x: np.isclose((x[0] / 3.25) ** 2 + (x[1] / 2.75) ** 2, 1): -10.0},
        symmetry=[at(0, 0), at(1, 0)],
    )


def pipe(size: float, order: int = 1) -> qols.StokesProblem:
    """A pipe of radius 1 and length 4, under a unit pressure drop. The flow is π/32."""

    def build(gmsh: Any) -> None:
        gmsh.model.occ.addCylinder(0, 0, 0, 4, 0, 0, 1)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", order)

    domain = meshed(f"pipe-{size}-{order}", 3, build)
    return qols.StokesProblem(domain, outflow={at(0, 0): 1.0, at(0, 4): 0.0}, velocity=(0, 0, 0))


def bracket(size: float, order: int = 1) -> qols.ElasticityProblem:
    """A steel angle with a hole, held at its back and pressed on its top."""

    def build(gmsh: Any) -> None:
        occ = gmsh.model.occ
        legs = occ.fuse([(3, occ.addBox(0, 0, 0, 1, 4, 6))], [(3, occ.addBox(0, 0, 5, 8, 4, 1))])
        occ.cut(legs[0], [(3, occ.addCylinder(6, 2, 4, 0, 0, 3, 1))])
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.ElementOrder", order)

    return qols.ElasticityProblem(
        meshed(f"bracket-{size}-{order}", 3, build),
        young=210e3,
        poisson=0.3,
        displacement={at(0, 0): (0.0, 0.0, 0.0)},
        pressure={at(2, 6): 1.0},
    )
