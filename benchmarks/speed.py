"""Time and memory beside NGSolve, MUMPS and DOLFINx's Galerkin solvers.

Run `./run --with bench python benchmarks/speed.py [COMPARISON...]` on an idle machine. Each case
gets a process of its own, after a small run there has filled the form cache.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

PHASES = ("refinement", "norms", "assembly", "preconditioner", "iteration", "estimator")
# With more ranks than cores, a waiting rank must give up its core.
OVERSUBSCRIBED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "0",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}

# Each comparison is a list of cases: a function of this file, with its arguments. Before it may
# stand a number of ranks, or "two_copies": two runs at once, which show what the machine allows.
FINNED = ("finned", 0.1)
COMPARISONS = {
    "finned-1": [("part", "galerkin", *FINNED, 1), ("part", "ours", *FINNED, 1)],
    "finned-2": [
        ("part", "galerkin", *FINNED, 2),
        *(("part", "ours", *FINNED, 2, name) for name in ("mild", "mild-weak", "second-order")),
    ],
    **{
        f"{name}-{k}": [("part", method, name, size, k) for method in ("galerkin", "ours")]
        for name, size in (("housing", 0.09), ("manifold", 0.12))
        for k in (1, 2)
    },
    "finned-iterations": [
        ("part", "ours", "finned", 0.1 if k < 3 else 0.17, k, "mild", "mixed") for k in (1, 2, 3)
    ],
    "finned-scaling": [("part", "ours", "finned", size, 1) for size in (0.1, 0.0445)],
    "finned-ranks": [
        ("on_ranks", 2, "part", "ours", *FINNED, 2),
        ("part", "ours", *FINNED, 2),
        ("two_copies", "part", "ours", *FINNED, 2),
    ],
    "boundary-layer": [("part", "boundary_layer", degree) for degree in (1, 2)],
    "corner": [
        ("ngsolve", "adaptive_galerkin", 1e-4),
        ("part", "certified", "mixed_corner", 1e-4),
        ("part", "estimated", "mixed_corner", 4, "mild", 10_000),
    ],
    "fichera": [
        ("ngsolve", "adaptive_fichera", 1e-2),
        ("part", "certified", "fichera", 7e-3),
        ("part", "estimated", "fichera", 3, "second-order", 9_000),
    ],
    "pipe": [("part", "pipe", 0.115, method) for method in ("taylor-hood", "ours")],
    "bracket": [("part", "bracket", 0.3, method) for method in ("galerkin", "ours")],
    "saddle-point": [
        ("ours", "corner", 14),
        ("ngsolve", "saddle_point", 14),
        ("galerkin", 14),
        ("ours", "corner", 14, "cg"),
    ],
    "adaptive": [("adaptive", 1.1e-4, None), ("ngsolve", "adaptive_galerkin", 1e-4)],
    "cube": [("ours", "cube", 15), ("ours", "cube", 15, "direct"), ("ours", "cube", 15, "cg")],
    "scaling-2d": [("ours", "square", 3, "minres", 12), ("ours", "square", 5, "minres", 14)],
    "fine-first-mesh": [("ours", "square", 194)],
    "scaling-3d": [("ours", "box", 20), ("ours", "box", 43)],
    "ranks": [
        ("on_ranks", 2, "adaptive", None, 1e6),
        ("adaptive", None, 1e6),
        ("two_copies", "adaptive", None, 1e6),
    ],
    "communication": [("on_ranks", n, "last_level", 3e5) for n in (1, 2, 4, 8)],
    "further-solve": [("further_solve",)],
    "stokes": [("stokes", "ours", 80), ("stokes", "taylor-hood", 80)],
    "cold-start": [("cold_start",)],
}


def measured(work: Callable[[], dict]) -> dict:
    """The work's figures, with wall and CPU seconds, seconds by phase and peak memory."""

    def phases() -> dict[str, float]:
        if "qols_fenicsx.problems" not in sys.modules:
            return {}
        from dolfinx.common import Timer, timing

        for phase in PHASES:
            with Timer(f"qols {phase}"):  # A phase that has not run yet has no entry.
                pass
        return {phase: timing(f"qols {phase}")[1].total_seconds() for phase in PHASES}

    before, wall, cpu = phases(), time.perf_counter(), time.process_time()
    figures = work()
    figures |= {"wall": time.perf_counter() - wall, "cpu": time.process_time() - cpu}
    figures |= {phase: total - before.get(phase, 0) for phase, total in phases().items()}
    return figures | {"peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def problem(shape: str, size: int) -> Any:
    """The paper's example or a cube after `size` bisections, or a box with `size` cells a side."""
    from mpi4py import MPI

    import ufl
    from dolfinx import mesh

    import qols_fenicsx as qols

    if shape == "corner":
        return qols.examples.mixed_corner().refined(size)
    if shape == "square":
        domain = qols.Domain(
            mesh.create_unit_square(MPI.COMM_WORLD, size, size, diagonal=mesh.DiagonalType.crossed)
        )
    elif shape == "box":
        domain = qols.Domain(mesh.create_unit_cube(MPI.COMM_WORLD, size, size, size))
    else:
        domain = qols.Domain(mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1))
    made = qols.EllipticProblem(domain, dirichlet=lambda x: ufl.exp(x[0]) * ufl.sin(x[1]))
    return made.refined(size) if shape == "cube" else made


def warm_up(shape: str, **keywords: Any) -> None:
    """Run the large problems' code paths on a small one."""
    from unittest.mock import patch

    import qols_fenicsx as qols
    from qols_fenicsx.la import cholesky

    limit = cholesky.limit
    with patch.object(cholesky, "limit", lambda d, worth=1: 10 if worth < 5 else limit(d, worth)):
        qols.adapt(problem(shape, 5), max_dofs=2000, progress=False, **keywords)
    qols.adapt(problem("corner", 0), max_dofs=40, progress=False, degree=1)


def summary(solution: Any) -> dict:
    return {
        "unknowns": solution.dofs,
        "iterations": solution.iterations,
        "levels": len(solution.history),
    }


def ours(shape: str, size: int, solver: str = "minres", bisections: int = 0) -> dict:
    import qols_fenicsx as qols

    warm_up(shape, degree=1, solver=solver)
    made = problem(shape, size).refined(bisections) if bisections else problem(shape, size)
    return measured(lambda: summary(qols.solve(made, degree=1, solver=solver)))


def adaptive(tol: float | None, max_dofs: float | None) -> dict:
    import qols_fenicsx as qols

    warm_up("corner")
    found = []

    def work() -> dict:
        found.append(qols.adapt(problem("corner", 0), tol=tol, max_dofs=max_dofs, progress=False))
        return summary(found[0])

    exact = qols.examples.exact
    return measured(work) | {"error": exact.error(found[0], exact.mixed_corner)}


def part(function: str, *arguments: Any) -> dict:
    import part_cases

    figures = measured(getattr(part_cases, function)(*arguments))
    return figures | {"kB per unknown": 1024 * figures["peak MB"] / figures["unknowns"]}


def ngsolve(function: str, argument: float) -> dict:
    import peers_ngsolve

    def work() -> dict:
        result = getattr(peers_ngsolve, function)(argument)
        kept = {key: result[key] for key in ("unknowns", "error", "total") if key in result}
        return kept | result["seconds"]

    # The peer's own clock leaves out making its mesh, and computing its errors.
    figures = measured(work)
    return figures | {
        "wall": figures["wall"] * figures["total"] / figures["cpu"],
        "cpu": figures["total"],
    }


def galerkin(size: int) -> dict:
    import peers_dolfinx

    peers_dolfinx.galerkin(problem("corner", 2).domain.mesh, 1)
    mesh = problem("corner", size).domain.mesh
    return measured(lambda: peers_dolfinx.galerkin(mesh, 1))


def further_solve() -> dict:
    import qols_fenicsx as qols

    warm_up("corner", degree=1)
    with qols.Solver(problem("corner", 14), degree=1) as solver:
        solver.solve()
        return measured(lambda: summary(solver.solve()))


def last_level(max_dofs: float) -> dict:
    import communication

    warm_up("corner")
    return communication.last_level(max_dofs)


def stokes(method: str, size: int) -> dict:
    """A smooth flow at degree 2, on the same mesh, where the two errors are alike."""
    from mpi4py import MPI

    import peers_dolfinx
    import ufl
    from dolfinx.mesh import create_unit_square

    import qols_fenicsx as qols

    def u(x: Any) -> Any:
        return ufl.as_vector(
            [ufl.sin(3 * x[0]) * ufl.cos(3 * x[1]), -ufl.cos(3 * x[0]) * ufl.sin(3 * x[1])]
        )

    def p(x: Any) -> Any:
        return ufl.cos(ufl.pi * x[0])

    warm_up("corner")
    for n in (3 * size // 4, size):
        mesh = create_unit_square(MPI.COMM_WORLD, n, n)
        x = ufl.SpatialCoordinate(mesh)
        force = ufl.grad(p(x)) - ufl.div(ufl.grad(u(x)))
        if method != "ours":
            figures = measured(lambda: peers_dolfinx.taylor_hood(mesh, force, u, p))  # noqa: B023
            continue
        flow, found = qols.StokesProblem(qols.Domain(mesh), force=force, velocity=u), []
        figures = measured(lambda: summary(found.append(qols.solve(flow)) or found[0]))  # noqa: B023
        figures["error"] = qols.examples.exact.error(found[0], u)
    return figures


def cold_start() -> dict:
    """`qols run` to 20,000 unknowns, with an empty form cache and then with a full one."""
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        script = "from qols_fenicsx.cli import main; main()"
        command = [sys.executable, "-c", script, "run", "mixed-corner", "--max-dofs", "2e4"]
        for cache in ("cold", "warm"):
            start = time.perf_counter()
            subprocess.run(
                [*command, "--output", folder],
                env=os.environ | {"XDG_CACHE_HOME": folder},
                check=True,
                capture_output=True,
            )
            figures[cache] = time.perf_counter() - start
    return figures


def run(case: tuple, script: str = __file__) -> dict:
    """The figures of a script's case, from its first rank or its slower copy."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    launcher, copies = [], 1
    if case[0] == "two_copies":
        copies, case = 2, case[1:]
    elif case[0] == "on_ranks":
        ranks, case = case[1], case[2:]
        launcher = ["mpirun", "-n", str(ranks)]
        environment |= OVERSUBSCRIBED if ranks > os.cpu_count() else {}
    command = [*launcher, sys.executable, script, "--case", json.dumps(case)]
    launch = partial(subprocess.check_output, env=environment, text=True)
    with ThreadPoolExecutor(copies) as pool:
        outputs = pool.map(launch, [command] * copies)
    results = [json.JSONDecoder().raw_decode(text[text.index("{") :])[0] for text in outputs]
    return max(results, key=seconds)


def seconds(figures: dict) -> float:
    return figures.get("wall", 0)


def compare(name: str, repeats: int) -> None:
    """Run the cases in turn, and print each one's median run and its ratios to the first."""
    print(f"{name}, at load {os.getloadavg()[0]:.1f}")
    cases = COMPARISONS[name]
    rounds = [[run(case) for case in cases] for _ in range(repeats)]
    medians = []
    for case, runs in zip(cases, zip(*rounds, strict=True), strict=True):
        medians.append(sorted(runs, key=seconds)[repeats // 2])
        shown = {
            k: float(f"{v:.3g}") if isinstance(v, float) else v for k, v in medians[-1].items()
        }
        print(f"  {case}: {shown}")
    for i in range(1, len(cases) if seconds(medians[0]) else 0):
        ratios = {k: round(medians[i][k] / medians[0][k], 2) for k in ("wall", "cpu", "unknowns")}
        each = [round(seconds(runs[i]) / seconds(runs[0]), 2) for runs in rounds]
        print(f"  case {i + 1} over case 1: {ratios}; wall, round by round: {each}")
    sys.stdout.flush()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("comparisons", nargs="*", choices=list(COMPARISONS))
    parser.add_argument("--repeats", type=int, default=1, help="rounds of each comparison")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        name, *arguments = json.loads(options.case)
        sys.stdout.write(json.dumps(globals()[name](*arguments)) + "\n")
        sys.exit()
    for name in options.comparisons or COMPARISONS:
        compare(name, options.repeats)
