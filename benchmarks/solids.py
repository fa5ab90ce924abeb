"""Solids and flows in 3D, from the first mesh to the error bar, beside one solve in NGSolve.

    python benchmarks/solids.py [CASE...] [--folder PARTS]
    mpirun -n 2 python benchmarks/solids.py million

The peer meshes the same shape with Netgen, which is not timed, and solves at the first order whose
value is truly that accurate. Times are CPU seconds of a second run, so that no form is compiled.
"""

import argparse
import csv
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
    domain = qols.read_mesh(Path(__file__).parents[1] / "demos" / "meshes" / "bracket.geo")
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
        part(script + "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"),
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
    domain = part(script + "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}")
    ball = domain.face_at((0.5, 0, 0))
    problem = qols.StokesProblem(
        domain, velocity={ball: ZERO, lambda x: radius(x) > 0.7: (1, 0, 0)}
    )
    return Case(problem, goals.force(ball, (1, 0, 0)), 56.0527, 1e-3)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--levels", action="store_true", help="print each level, and skip the peer")
    arguments = parser.parse_args()
    if arguments.cases == ["million"]:
        return million()
    cases = {f.__name__: f for f in (bracket, cantilever, reaction, sphere, plate, drag)}
    cases |= compliances(arguments.folder) if arguments.folder else {}
    for name in arguments.cases or cases:
        problem, goal, exact, accuracy = cases[name]()
        qols.adapt(problem, goal=goal, max_dofs=1, progress=False)
        start = time.process_time()
        solution = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=arguments.levels)
        found, seconds = solution.measure(goal), time.process_time() - start
        line = f"{name}: {str(found).split(' (')[0]}, off by {abs(found.value - exact):.1e}, "
        line += f"{solution.dofs:,} unknowns, {seconds:.2f} s, "
        line += f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB"
        if not arguments.levels:
            import peers_solids

            if hasattr(peers_solids, name):
                order, peer = peers_solids.first_order(getattr(peers_solids, name), exact, accuracy)
                line += f"; NGSolve at order {order}: {peer:.2f} s; ratio {seconds / peer:.1f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
