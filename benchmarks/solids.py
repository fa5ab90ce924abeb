"""Solids and flows in 3D, from the file to the error bar, beside one solve in NGSolve.

    python benchmarks/solids.py [CASE...] [--folder PARTS]
    mpirun -n 2 python benchmarks/solids.py million

The peer meshes the same shape with Netgen, which is not timed, and solves at the first order whose
value is truly that accurate. Times are CPU seconds, with those of the mesher's process. A run on
the first mesh comes before, so that no form is compiled. The ratio leaves out the first meshing.
"""

import argparse
import csv
import os
import resource
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from continuum_cases import at
from dolfinx import mesh

import qols_fenicsx as qols
from qols_fenicsx import goals

ZERO = (0.0, 0.0, 0.0)
MESHES = Path(__file__).parents[1] / "demos" / "meshes"
CUT = "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"


class Case(NamedTuple):
    problem: qols.Problem
    goal: goals.Goal
    exact: float
    accuracy: float


def part(script: str, **keywords: Any) -> qols.Domain:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "part.geo")).write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return qols.read_mesh(path, **keywords)


def radius(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x, axis=0)


def bracket() -> Case:
    domain = qols.read_mesh(MESHES / "bracket.geo")
    load = {"bore": (0, 0, -2000 / (180 * np.pi))}
    problem = qols.ElasticityProblem(
        domain, young=210e3, poisson=0.3, displacement={"back": ZERO}, traction=load
    )
    return Case(problem, goals.point((80, 20, 55), component=2), -0.18238, 1e-3)


def cantilever() -> Case:
    problem = qols.ElasticityProblem(
        part("Box(1) = {0, 0, 0, 8000, 1000, 1000};"),
        young=210e3,
        poisson=0.3,
        displacement={at(0, 0): ZERO},
        traction={at(0, 8000): (0, 0, 9)},
    )
    return Case(problem, goals.point((8000, 500, 500), component=2), 88.092, 1e-3)


def reaction() -> Case:
    return Case(cantilever().problem, goals.force(at(0, 0), (0, 0, 1)), 9e6, 1e-9)


def sphere() -> Case:
    octant = "0, Pi/2, Pi/2"
    script = f"Sphere(1) = {{0, 0, 0, 200, {octant}}}; Sphere(2) = {{0, 0, 0, 100, {octant}}};"
    problem = qols.ElasticityProblem(
        part(script + CUT),
        young=2e5,
        poisson=0.3,
        pressure={lambda x: radius(x) < 100.001: 100.0},
        symmetry=[lambda x, i=i: x[i] < 1e-6 for i in range(3)],
    )
    return Case(problem, goals.point((100, 0, 0), "stress", (1, 1)), 500 / 7, 1e-3)


def plate() -> Case:
    problem = qols.ElasticityProblem(
        part("Box(1) = {0, 0, 0, 1000, 1000, 1};"),
        young=2e5,
        poisson=0.3,
        displacement={at(axis, end): ZERO for axis in (0, 1) for end in (0, 1000)},
        pressure={at(2, 1): 1e-5},
    )
    exact = -0.00126532 * 1e-5 * 1e12 * 12 * 0.91 / 2e5
    return Case(problem, goals.point((500, 500, 0.5), component=2), exact, 1e-2)


def drag() -> Case:
    script = "Cylinder(1) = {-3, 0, 0, 6, 0, 0, 1}; Sphere(2) = {0, 0, 0, 0.5};"
    domain = part(script + CUT)
    ball = domain.face_at((0.5, 0, 0))
    problem = qols.StokesProblem(
        domain, velocity={ball: ZERO, lambda x: radius(x) > 0.7: (1, 0, 0)}
    )
    return Case(problem, goals.force(ball, (1, 0, 0)), 56.0527, 1e-3)


def tutorial() -> Case:
    """The peak in the fillet of the tutorial's hot bracket."""
    domain = qols.read_mesh(MESHES / "bracket.step")
    wall, bore, fillet = map(domain.face_at, [(0, 20, 30), (49, 20, 55), (13, 20, 47)])
    heat = qols.EllipticProblem(
        domain,
        diffusion=0.05,
        neumann={bore: qols.total(10.0)},
        dirichlet={wall: 20.0},
        robin=(1e-5, 1e-5 * 20.0),
    )
    problem = qols.ElasticityProblem(
        domain,
        young=210e3,
        poisson=0.3,
        displacement={wall: ZERO},
        traction={bore: qols.total((0, 0, -2000.0))},
        expansion=12e-6,
        temperature=qols.adapt(heat, goal=goals.boundary_mean(bore), accuracy=1e-3, progress=False),
        reference_temperature=20.0,
    )
    return Case(problem, goals.maximum("von_mises", on=fillet), np.nan, 0.02)


def bore() -> Case:
    """The peak in a quarter of Lamé's cylinder, whose ends are free."""
    script = "Cylinder(1) = {0, 0, 0, 0, 0, 20, 40, Pi/2}; Cylinder(2) = {0, 0, 0, 0, 0, 20, 10};"
    domain = part(script + CUT)
    inner = domain.face_at((50**0.5, 50**0.5, 10))
    problem = qols.ElasticityProblem(
        domain,
        young=210e3,
        poisson=0.3,
        pressure={inner: 100.0},
        symmetry=[domain.face_at(x) for x in ((0, 25, 10), (25, 0, 10), (20, 20, 0))],
    )
    hoop = 100 * 17 / 15
    return Case(
        problem, goals.maximum("von_mises", on=inner), (hoop**2 + 100 * hoop + 1e4) ** 0.5, 0.02
    )


def fillet() -> Case:
    """The peak in an L-bracket whose fillet is a two-hundredth of its size."""
    script = "Rectangle(1) = {0, 0, 0, 100, 100}; Rectangle(2) = {20, 20, 0, 200, 200, 0.5};"
    script += "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    domain = part(script + "Extrude{0, 0, 20}{Surface{3};}")
    problem = qols.ElasticityProblem(
        domain,
        young=210e3,
        poisson=0.3,
        displacement={domain.face_at((10, 100, 10)): ZERO},
        traction={domain.face_at((100, 10, 10)): qols.total((0, -200.0, 0))},
    )
    goal = goals.maximum("von_mises", on=domain.face_at((20.146, 20.146, 10)))
    return Case(problem, goal, np.nan, 0.05)


def chip() -> Case:
    """The thermal stress in the middle of the demo's chip."""
    domain = qols.read_mesh(MESHES / "board.step")
    heat = qols.EllipticProblem(
        domain,
        diffusion={"chip": 0.15, "sink": 0.2},
        source={"chip": qols.total(25.0), "sink": 0.0},
        contact={("chip", "sink"): 0.02},
        robin=(1e-4, 1e-4 * 25),
    )
    problem = qols.ElasticityProblem(
        domain,
        young={"chip": 130e3, "sink": 70e3},
        poisson={"chip": 0.28, "sink": 0.33},
        expansion={"chip": 2.6e-6, "sink": 23e-6},
        temperature=qols.adapt(heat, goal=goals.maximum(), accuracy=1e-3, progress=False),
        reference_temperature=25.0,
    )
    return Case(problem, goals.point(ZERO, "stress", (0, 0), within="chip"), np.nan, 0.02)


def compliances(folder: Path) -> dict[str, Callable[[], Case]]:
    """The parts for which the folder's SOURCES.tsv gives a `compliance`, and the `face` to hold."""

    def case(row: dict) -> Case:
        problem = qols.ElasticityProblem(
            qols.read_mesh(folder / row["file"]),
            young=2e5,
            poisson=0.3,
            force=(1, 1, 1),
            displacement={int(row["face"]): ZERO},
        )
        return Case(problem, goals.integral((1, 1, 1)), float(row["compliance"]), 1e-2)

    with (folder / "SOURCES.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if row["compliance"]]
    return {Path(row["file"]).stem: lambda row=row: case(row) for row in rows}


def million() -> None:
    """A block of a million unknowns at degree 3, on any number of ranks."""
    comm, start = MPI.COMM_WORLD, time.perf_counter()
    domain = qols.Domain(mesh.create_box(comm, [ZERO, (2.0, 1.0, 1.0)], (36, 18, 18)))
    problem = qols.ElasticityProblem(
        domain, young=1, poisson=0.3, force=(0, 0, -1), displacement={at(0, 0): ZERO}
    )
    solution = qols.solve(problem, degree=3)
    memory = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if comm.rank == 0:
        print(
            f"{solution.dofs:,} unknowns on {comm.size} ranks: {solution.iterations} iterations of "
            f"{solution.history[0].solver}, {time.perf_counter() - start:.0f} s, "
            f"{memory / solution.dofs:.1f} kB for each unknown"
        )


def clock() -> float:
    """The CPU seconds of this process and of its children."""
    return sum(os.times()[:4])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--levels", action="store_true", help="print each level, and skip the peer")
    parser.add_argument("--cold", action="store_true", help="skip the run that comes before")
    arguments = parser.parse_args()
    if arguments.cases == ["million"]:
        return million()
    values, peaks = (bracket, cantilever, reaction, sphere, plate, drag), (tutorial, bore, fillet)
    cases = {f.__name__: f for f in (*values, chip, *peaks)}
    cases |= compliances(arguments.folder) if arguments.folder else {}
    for name in arguments.cases or cases:
        start = clock()
        problem, goal, exact, accuracy = cases[name]()
        posing = clock() - start
        if not arguments.cold:
            qols.adapt(problem, goal=goal, max_dofs=1, progress=False)
        start = clock()
        solution = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=arguments.levels)
        found, seconds = solution.measure(goal), clock() - start
        line = f"{name}: {str(found).split(' (')[0]}, off by {abs(found.value - exact):.1e}, "
        line += f"{len(solution.history)} meshes, {solution.dofs:,} unknowns, "
        line += f"{posing:.2f} s to pose it and {seconds:.2f} s to the bar, "
        line += f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB"
        if not arguments.levels:
            import peers_solids

            if hasattr(peers_solids, name):
                order, peer = peers_solids.first_order(getattr(peers_solids, name), exact, accuracy)
                line += f"; NGSolve at order {order}: {peer:.2f} s; ratio {seconds / peer:.1f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
