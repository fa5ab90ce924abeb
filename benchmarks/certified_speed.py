"""What a certified answer costs, beside peers that give no bound.

    python benchmarks/certified_speed.py [ROW...] [--folder PARTS] [--repeats N]

It prints one table, with the ratio that each row aims at. Each case gets a process of its own, and
first runs the same work, or a smaller one, to fill the form cache. Times are CPU seconds, the
least of the repeats. Only the row `ranks` takes wall time, and so needs two idle cores.
"""

import argparse
import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import speed

ROOT = Path(__file__).parent.parent
SINK, WATTS = ROOT / "demos/meshes/sink.step", 25.0
# The sizes that give each part about 60,000 tetrahedra, and the finned block ten times as many.
SIZES, TENFOLD = {"finned": 0.1, "housing": 0.068, "manifold": 0.097}, 0.0445

# The work, our figure, the peer's, their ratio and the aim.
type Row = tuple[str, str, str, float, str]


def first_level(name: str, size: float, degree: int) -> dict:
    """From the DOLFINx mesh to the certificate of the first level of `adapt`."""
    import parts

    import qols_fenicsx as qols
    from qols_fenicsx.solution import Solution

    certify, spent = Solution.certify, []

    def timed(solution: Solution) -> qols.Certificate:
        start, found = time.process_time(), certify(solution)
        spent.append(time.process_time() - start)
        return found

    def work(read: qols.Domain) -> dict:
        spent.clear()
        problem = parts.heated(qols.Domain(read.mesh, cell_tags=read.cell_tags))
        (level,) = qols.adapt(problem, accuracy=0.99, degree=degree, progress=False).history
        return {"cells": level.cells, "certificate": sum(spent)}

    Solution.certify = timed
    work(parts.part(name, 0.25))
    domain = parts.part(name, size)
    domain.mesh.comm.Barrier()
    return speed.measured(lambda: work(domain))


def meshed(name: str, size: float) -> dict:
    """Make a part's mesh, so that no later case counts the mesher's memory."""
    import parts

    parts.part(name, size)
    return {}


def _sink() -> Any:
    import qols_fenicsx as qols

    return qols.EllipticProblem(
        qols.read_mesh(SINK),
        diffusion={"aluminium": 0.2, "copper": 0.4},
        neumann={"chip": qols.total(WATTS)},
        robin={"air": (1e-4, 1e-4 * 25)},
    )


def _adapted(problem: Any, face: int | str, accuracy: float) -> dict:
    import qols_fenicsx as qols

    goal = qols.goals.boundary_mean(face)
    found = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=False).measure(goal)
    if not found.guaranteed or found.error + found.shape_error > accuracy * found.value:
        raise RuntimeError(f"The accuracy was missed: {found}")
    return {"value": found.value}


def readme(is_warmed: bool = True) -> dict:
    """The README's example, from its first mesh."""
    import cad

    if is_warmed:
        _adapted(_sink(), "chip", 1e-4)
    problem, start = _sink(), cad.cpu_seconds()
    return _adapted(problem, "chip", 1e-4) | {"cpu": cad.cpu_seconds() - start}


def readme_peer(temperature: float) -> dict:
    import numpy as np
    import peers_ngsolve

    domain = _sink().domain

    def within(name: str) -> Callable:
        if name in domain.cell_groups:
            return lambda x: np.isin(domain.solid_at(x), domain.cell_groups[name])
        return lambda x: np.isin(domain.face_at(x), domain.facet_groups[name])

    data = within("chip"), within("air"), lambda x: 0.4 if within("copper")(x) else 0.2
    found = peers_ngsolve.cooled_part(SINK, *data, temperature, 1e-4, WATTS / domain.area("chip"))
    return found | {"cpu": found["seconds"]["solve"]}


def cad_part(path: str, face: int) -> dict:
    """From the file to the mean temperature of the heated face."""
    import cad

    import qols_fenicsx as qols

    _adapted(cad.heated(qols.read_mesh(ROOT / "demos/meshes/sink.step"), "chip"), "chip", 0.5)
    start = cad.cpu_seconds()
    found = _adapted(cad.heated(qols.read_mesh(path), face), face, cad.ACCURACY)
    return found | {"cpu": cad.cpu_seconds() - start}


def cad_peer(path: str, face: int, temperature: float) -> dict:
    import cad
    import peers_ngsolve

    import qols_fenicsx as qols

    at = qols.read_mesh(path).face_at
    data = (lambda x: at(x) == face), (lambda x: at(x) != face), (lambda _: 0.2)
    found = peers_ngsolve.cooled_part(Path(path), *data, temperature, cad.ACCURACY)
    return found | {"cpu": found["total"]}


def messages() -> dict:
    import communication
    import parts

    return communication.certified_level(parts.heated(parts.part("finned", SIZES["finned"])), 2)


class Table:
    """The rows, each a method."""

    def __init__(self, folder: Path | None, repeats: int):
        self._folder, self._repeats = folder, repeats

    def _best(self, *case: Any, script: str = __file__, key: str = "cpu") -> dict:
        runs = [speed.run(case, script) for _ in range(self._repeats)]
        return min(runs, key=lambda figures: figures[key])

    def galerkin(self) -> Iterator[Row]:
        for degree, aim in ((2, "1.5"), (1, "5")):
            for name, size in SIZES.items():
                ours = self._best("first_level", name, size, degree)
                peer = self._best("part", "galerkin", name, size, degree, script=speed.__file__)
                yield _timed(f"{name}, {ours['cells']:,} cells, degree {degree}", ours, peer, aim)

    def scaling(self) -> Iterator[Row]:
        speed.run(("meshed", "finned", TENFOLD), __file__)
        runs = [self._best("first_level", "finned", s, 1) for s in (TENFOLD, SIZES["finned"])]
        large, small = (1e6 * run["certificate"] / run["cells"] for run in runs)
        work = f"certificate for each of {runs[0]['cells']:,} cells"
        yield work, f"{large:.1f} µs", f"{small:.1f} µs", large / small, "1.15"
        memory = 2**20 * runs[0]["peak MB"] / runs[0]["cells"] / 1000
        yield "peak kB for each of them", f"{runs[0]['peak MB']:.0f} MB", "", memory, "2.5"

    def readme(self) -> Iterator[Row]:
        ours = self._best("readme")
        peer = self._best("readme_peer", ours["value"])
        yield _timed(f"the README's example; the peer at order {peer['order']}", ours, peer, "1.5")

    def cad(self) -> Iterator[Row]:
        if self._folder is None:
            print("| CAD parts: not measured, for want of --folder |")
            return
        ratios = []
        with (self._folder / "SOURCES.tsv").open() as file:
            for known in (row for row in csv.DictReader(file, delimiter="\t") if row["face"]):
                case = str(self._folder / known["file"]), int(known["face"])
                ours = self._best("cad_part", *case)
                peer = self._best("cad_peer", *case, float(known["temperature"]))
                ratios.append(ours["cpu"] / peer["cpu"])
                yield _timed(f"{known['file']}; the peer at order {peer['order']}", ours, peer, "6")
        yield "their median", "", "", statistics.median(ratios), "1.5"

    def singular(self) -> Iterator[Row]:
        for example, accuracy, function, error, aim in [
            ("fichera", 7e-3, "adaptive_fichera", 1e-2, "1"),
            ("mixed_corner", 1e-4, "adaptive_galerkin", 1e-4, "0.33"),
        ]:
            ours = self._best("part", "certified", example, accuracy, script=speed.__file__)
            peer = self._best("ngsolve", function, error, script=speed.__file__)
            work = f"{example}, to {ours['error']:.1e}; the peer to {peer['error']:.1e}"
            yield _timed(work, ours, peer, aim)

    def ranks(self) -> Iterator[Row]:
        case = "first_level", "finned", SIZES["finned"], 2
        one, two, copies = (
            self._best(*how, *case, key="wall")["wall"]
            for how in ((), ("on_ranks", 2), ("two_copies",))
        )
        gains, work = (one / two, 2 * one / copies), f"two ranks, at load {os.getloadavg()[0]:.1f}"
        yield work, *(f"gain {gain:.2f}" for gain in gains), gains[0] / gains[1], "at least 0.85"

    def cold(self) -> Iterator[Row]:
        spent = []
        with tempfile.TemporaryDirectory() as folder:
            for _ in range(2):
                start = sum(os.times()[2:4])
                subprocess.run(
                    [sys.executable, __file__, "--case", json.dumps(["readme", False])],
                    env=os.environ | {"XDG_CACHE_HOME": folder, "OMP_NUM_THREADS": "1"},
                    check=True,
                    capture_output=True,
                )
                spent.append(sum(os.times()[2:4]) - start)
        work = "the README's script, seconds more with an empty cache"
        yield work, *(f"{seconds:.1f} s" for seconds in spent), spent[0] - spent[1], "5"

    def messages(self) -> Iterator[Row]:
        keys = (
            "iterations",
            "flux steps",
            "cycles",
            "messages",
            "reductions",
            "all-to-alls",
            "bound",
        )
        for ranks in (1, 2, 4, 8):
            found = speed.run(("on_ranks", ranks, "messages"), __file__)
            print(f"| {ranks} ranks |", ", ".join(f"{found[k]:.5g} {k}" for k in keys), "|")
        yield from ()


def _timed(work: str, ours: dict, peer: dict, aim: str) -> Row:
    return work, f"{ours['cpu']:.2f} s", f"{peer['cpu']:.2f} s", ours["cpu"] / peer["cpu"], aim


def main() -> None:
    rows = [name for name in vars(Table) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(rows))
    parser.add_argument("--folder", type=Path, help="CAD files with a SOURCES.tsv, as for cad.py")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        warnings.filterwarnings("ignore", ".*converted from")
        name, *arguments = json.loads(options.case)
        sys.stdout.write(json.dumps(globals()[name](*arguments)) + "\n")
        return
    if unknown := set(options.rows) - set(rows):
        parser.error(f"There is no row {min(unknown)!r}.")
    table = Table(options.folder, options.repeats)
    print("| work | ours | peer | reached | aim |\n| --- | --- | --- | --- | --- |")
    for name in options.rows or rows:
        for work, ours, peer, reached, aim in getattr(table, name)():
            print(f"| {work} | {ours} | {peer} | {reached:.2f} | {aim} |", flush=True)


if __name__ == "__main__":
    main()
