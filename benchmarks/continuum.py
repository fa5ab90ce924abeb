"""The least-squares form of flows and solids: `python benchmarks/continuum.py [PART...]`."""

import sys
from functools import partial
from typing import Any

import continuum_cases as cases
import numpy as np
import peers_dolfinx
import ufl
from dolfinx import fem

import qols_fenicsx as qols

solve, adapt = (partial(f, degree=2, test_spaces="reduced") for f in (qols.solve, qols.adapt))


def _root(integrand: Any) -> float:
    return float(np.sqrt(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=10)))))


def _flow(solution: qols.Solution, x: float, low: float, high: float) -> float:
    y = low + (high - low) * (np.arange(1000) + 0.5) / 1000
    return (high - low) * solution.evaluate(np.column_stack([x + 0 * y, y]))[:, 0].mean()


def compare(name: str, problem: qols.StokesProblem, section: tuple, flow: float, dofs: int) -> None:
    """Each level's H¹ error beside Taylor-Hood's, both measured against degree 5 on that mesh."""

    def report(solution: qols.Solution) -> None:
        rich = solve(solution.problem, degree=5).u
        peer = peers_dolfinx.driven(solution.problem, 2)[0]
        ours, theirs = (_root(ufl.grad(u - rich) ** 2) for u in (solution.u, peer))
        print(
            f"{name}: {solution.dofs:7,d} unknowns, error over Taylor-Hood's {ours / theirs:.2f}, "
            f"effectivity {solution.estimator / ours:.2f}, "
            f"loss of mass {1 - _flow(solution, *section) / flow:.2%}, "
            f"{solve(solution.problem).iterations} iterations",
            flush=True,
        )

    adapt(problem, max_dofs=dofs, callback=report, progress=False)


def flows() -> None:
    compare("obstacle", cases.obstacle(), (0, 0.5, 1), 1, 8000)
    compare("cylinder", cases.cylinder(), (0, 1 + 1e-6, 2), 2, 8000)


def channels() -> None:
    for length, viscosity in (10, 1.0), (100, 1e-6), (1000, 1e3):
        level = solve(cases.channel(length, viscosity)).history[0]
        print(f"channel {length}:1, viscosity {viscosity:g}: {level.iterations} by {level.solver}")


def solids() -> None:
    membranes = {23.9677: (1, 1 / 3, "stress", 1), 7.4048: (250, 0.4999, "strain", 100)}
    for value, data in membranes.items():
        solution = adapt(cases.cook(*data), max_dofs=30_000, progress=False)
        found, level = solution.evaluate([[48, 52]])[0, 1], solve(solution.problem).history[0]
        print(
            f"Cook: {found:.5f} for {value}, {level.dofs:,} unknowns,",
            level.iterations,
            level.solver,
        )
    for poisson in 0.3, 0.5:
        history = adapt(
            cases.cook(1, poisson, "strain", 1), max_dofs=20_000, progress=False
        ).history
        logs = np.log([(level.dofs, level.estimator) for level in history if level.dofs > 2000])
        print(f"Cook at a Poisson ratio of {poisson}: rate {-np.polyfit(*logs.T, 1)[0]:.2f}")
    goal = qols.goals.point((2, 0), "stress", (1, 1))
    solution = adapt(cases.le1(), goal=goal, accuracy=1e-3, progress=False)
    print(f"NAFEMS LE1: {solution.measure(goal)} for 92.658, {solution.dofs:,} unknowns")
    for times in 0, 2, 4:
        beam = cases.cantilever().refined(times)
        solution, rich = (solve(beam, degree=degree) for degree in (2, 4))
        error = _root(beam.strain_energy(solution.u - rich.u))
        print(
            f"cantilever: effectivity {solution.estimator / error:.2f},",
            solution.iterations,
            "iterations",
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("flows", "channels", "solids"):
        globals()[part]()
