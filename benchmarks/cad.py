"""From a CAD file to a certified temperature, with a new user's defaults.

    python benchmarks/cad.py --folder PARTS [--shape]
    python benchmarks/cad.py --seeds 0 100 [--shape]

The largest plane face is heated and all others are cooled. A folder may have a SOURCES.tsv with the
columns `file`, `temperature` and `temperature_doubt`, against which the results are checked. With
`--shape`, the measured shape error is compared with the change that a far better shape makes.
"""

import argparse
import csv
import os
import resource
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
from machined_parts import write_part

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import model_of

ACCURACY = 1e-3


def cpu_seconds() -> float:
    """The CPU time of this process and of the mesher."""
    return sum(os.times()[:4])


def largest_plane(domain: qols.Domain) -> int:
    planes = [face for face, kind in model_of(domain).kinds.items() if kind == "plane"]
    return max(planes, key=lambda face: round(domain.area(face), 6))


def heated(domain: qols.Domain, face: int) -> qols.EllipticProblem:
    return qols.EllipticProblem(domain, diffusion=0.2, neumann={face: 0.1}, robin=(1e-4, 25e-4))


def certified(path: Path, known: dict) -> tuple[bool, str]:
    """Whether the part gets its number, and a line that describes the run."""
    start = cpu_seconds()
    domain = qols.read_mesh(path)
    meshed, face = cpu_seconds(), int(known.get("face") or largest_plane(domain))
    goal = qols.goals.boundary_mean(face)
    solution = qols.adapt(heated(domain, face), goal=goal, accuracy=ACCURACY, progress=False)
    found, seconds = solution.measure(goal), cpu_seconds() - start
    bar = found.error + found.shape_error
    is_right = found.guaranteed and bar <= ACCURACY * found.value
    line = f"{solution.history[0].cells:6,d} cells, {len(solution.history)} levels, "
    line += f"{meshed - start:4.1f} s to mesh, {seconds:4.1f} s in all: {found}"
    if known:
        miss = abs(found.value - float(known["temperature"]))
        is_right &= miss <= bar + float(known["temperature_doubt"])
        line += f", {miss:.3f} from the reference"
    return is_right, line


def shape(path: Path, known: dict) -> tuple[bool, str]:
    """Whether the first mesh's shape error is within a factor of 2, if that can be decided."""
    found = []
    for order in (None, 5):
        domain = qols.read_mesh(path, order=order)
        face = int(known.get("face") or largest_plane(domain))
        problem, goal = heated(domain, face), qols.goals.boundary_mean(face)
        found.append(qols.solve(problem, degree=5, test_spaces="minimal").measure(goal))
    ours, better = found
    change, doubt = abs(ours.value - better.value), ours.error + better.error + better.shape_error
    line = f"measured {ours.shape_error:.1e}, true {change:.1e} ± {doubt:.0e}"
    line += f", ratio {ours.shape_error / change:.2f}" if doubt < change / 3 else ", undecided"
    return (change - doubt) / 2 <= ours.shape_error <= 2 * (change + doubt), line


def parts(arguments: argparse.Namespace) -> Iterator[tuple[Path, dict]]:
    if arguments.folder is None:
        with tempfile.TemporaryDirectory() as folder:
            for seed in range(*arguments.seeds):
                family = write_part(seed, path := Path(folder, "part.step"))
                yield path.rename(path.with_stem(f"{family}_{seed}")), {}
        return
    table, rows = arguments.folder / "SOURCES.tsv", {}
    if table.exists():
        with table.open() as file:
            rows = {row["file"]: row for row in csv.DictReader(file, delimiter="\t")}
    for path in sorted(arguments.folder.iterdir()):
        if path.suffix.lower() in (".step", ".stp"):
            yield path, rows.get(path.name, {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100))
    parser.add_argument("--shape", action="store_true")
    arguments, results = parser.parse_args(), []
    warnings.filterwarnings("ignore", ".*converted from")
    for path, known in parts(arguments):
        try:
            is_right, line = (shape if arguments.shape else certified)(path, known)
        except ValueError as error:
            is_right, line = False, str(error)
        results.append(is_right)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{path.name:24} {'' if is_right else 'FAILED '}{line}", flush=True)
    peaks = [
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ]
    print(f"{np.sum(results)} of {len(results)} are right, in at most {max(peaks) >> 10} MB.")


if __name__ == "__main__":
    main()
