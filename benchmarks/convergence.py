"""Rates, effectivities and iteration counts at sizes too large for the tests.

Run `python benchmarks/convergence.py [STUDY...]`, alone or under mpirun.
"""

import argparse
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import qols_fenicsx as qols
from qols_fenicsx import examples
from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import cubes

COMM = MPI.COMM_WORLD
adapt = partial(qols.adapt, progress=False)


def say(*cells: object) -> None:
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def slope(history: list[qols.Level]) -> str:
    """The estimator's rate over the last tenfold growth of the unknowns."""
    last = [level for level in history if 10 * level.dofs >= history[-1].dofs]
    logs = np.log([(level.dofs, level.estimator) for level in last])
    return f"{-np.polyfit(*logs.T, 1)[0]:.2f}"


def integral(form: ufl.Form) -> float:
    compiled = fem.form(form, form_compiler_options={"quadrature_degree": 12})
    return COMM.allreduce(fem.assemble_scalar(compiled))


def rates() -> None:
    """The paper's example."""
    say("marking", "degree", "unknowns", "estimator", "rate", "effectivity")
    runs = [("uniform", 1, 1e5), ("bulk", 1, 2e5), ("bulk", 2, 5e5), ("bulk", 3, 8e4)]
    for marking, degree, size in runs:
        ratios: list[float] = []

        def compare(s: qols.Solution, ratios: list[float] = ratios) -> None:
            ratios.append(
                s.estimator / exact.error(s, exact.mixed_corner, with_flux=True, graded=True)
            )

        s = adapt(
            examples.mixed_corner(), degree=degree, marking=marking, max_dofs=size, callback=compare
        )
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        say(marking, degree, f"{s.dofs:,}", f"{s.estimator:.1e}", slope(s.history), spread)


def mixed_cube() -> qols.EllipticProblem:
    return qols.EllipticProblem(
        cubes(COMM, [(0, 0, 0)]),
        source=-2.0,
        dirichlet=lambda x: ufl.exp(x[0]) * ufl.sin(x[1]) + x[2] ** 2,
        neumann={lambda x: x[2] == 0: 0.0},
    )


def counts(name: str, problems: list[qols.Problem], **keywords: object) -> None:
    solutions = (qols.solve(problem, **keywords) for problem in problems)
    say(name, keywords, ", ".join(f"{s.iterations} at {s.dofs:,}" for s in solutions))


def adapted(problem: qols.Problem, degree: int, size: float) -> list[qols.Problem]:
    """The first level above 1,000 unknowns, and the last."""
    levels: list[qols.Solution] = []
    adapt(problem, degree=degree, max_dofs=size, callback=levels.append)
    return [next(s for s in levels if s.dofs > 1000).problem, levels[-1].problem]


def iterations_2d() -> None:
    """Iterations to 1e-8 from zero."""
    corner = examples.mixed_corner()
    for degree, finest in ((1, 15), (2, 13)):
        uniform = [corner.refined(times) for times in (finest - 9, finest - 3, finest)]
        graded = adapted(corner, degree, 2.5e5)
        counts("uniform", uniform, degree=degree)
        counts("adaptive", graded, degree=degree)
        counts("both", [uniform[0], uniform[2], graded[1]], degree=degree, solver="cg")
        weak = [corner.refined(finest - 1), adapted(corner, degree, 1.2e5)[1]]
        counts("both", [uniform[0], *weak], degree=degree, formulation="mild-weak")


def iterations_stokes() -> None:
    """Iterations to 1e-8 from zero on the L-shape."""
    stokes = examples.stokes_l_shape()
    for degree, finest in ((1, 12), (2, 11)):
        problems = [stokes.refined(finest - 7), stokes.refined(finest)]
        counts("Stokes", [*problems, adapted(stokes, degree, 1e5)[1]], degree=degree)


def iterations_3d() -> None:
    """Iterations to 1e-8 from zero."""
    for degree, finest in ((1, 15), (2, 13)):
        counts("cube", [mixed_cube().refined(t) for t in (finest - 8, finest)], degree=degree)
        counts("Fichera", adapted(examples.fichera(), degree, 2e5), degree=degree)


def energy_error(solution: qols.Solution, u: Callable | None) -> float:
    """The energy error; without an exact solution, the distance to one of degree 4."""
    problem, mesh = solution.problem, solution.domain.mesh
    a, uh = problem.diffusion, solution.u
    if u is exact.kellogg:
        # Quadrature fails at the origin, so the exact solution's terms are integrated by parts.
        u = u(ufl.SpatialCoordinate(mesh))
        outflow = a * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
        return integral(outflow * (u - 2 * uh) * ufl.ds + a * ufl.grad(uh) ** 2 * ufl.dx) ** 0.5
    reference = (
        u(ufl.SpatialCoordinate(mesh)) if u else qols.solve(problem, degree=4, solver="direct").u
    )
    error = uh - reference
    square = ufl.inner(a * ufl.grad(error), ufl.grad(error))
    if problem.reaction is not None:
        square += problem.reaction * error**2
    return integral(square * ufl.dx) ** 0.5


def outflow_layer(x: ufl.SpatialCoordinate) -> ufl.core.expr.Expr:
    return ufl.exp(1e3 * (x[0] - 1))


HARD = {
    "kellogg": (examples.kellogg, exact.kellogg),
    "slit": (examples.slit, exact.slit),
    "motz": (examples.motz, None),
    "wave front 20": (partial(examples.wave_front, 20), partial(exact.wave_front, steepness=20)),
    "boundary layer": (examples.boundary_layer, exact.boundary_layer),
    "inclusion 1e6": (examples.inclusion, None),
    "inclusion 1e-6": (partial(examples.inclusion, 1e-6), None),
    "anisotropy 1e3": (examples.anisotropy, None),
    "reaction 1e4": (partial(examples.reaction, 1e4), None),
    "advection 1e3": (examples.advection, outflow_layer),
    "rod": (examples.rod, None),
}


def hard() -> None:
    """The hard examples with the default settings."""
    say("problem", "unknowns", "estimator", "rate", "effectivity", "iterations from zero")
    for name, (problem, u) in HARD.items():
        s = adapt(problem(), max_dofs=1e5 if name.startswith("advection") else 3e4)
        effectivity = f"{s.estimator / energy_error(s, u):.2f}"
        row = (f"{s.dofs:,}", f"{s.estimator:.1e}", slope(s.history), effectivity)
        last = qols.solve(s.problem).history[0]
        say(name, *row, last.iterations if last.solver == "minres" else "direct")


def front() -> None:
    """The steep wave front, in two formulations."""
    for formulation, size in (("mild", 4e5), ("mild-weak", 1.5e5)):
        s = adapt(examples.wave_front(), formulation=formulation, max_dofs=size)
        effectivity = f"{s.estimator / energy_error(s, exact.wave_front):.2f}"
        say(formulation, f"{s.dofs:,}", f"{s.estimator:.1e}", slope(s.history), effectivity)


def markings() -> None:
    """Levels, and unknowns summed over the levels, that each marking needs for a tolerance."""
    rules = ("graded", "bulk", "maximum")
    say("problem", "tolerance", *rules)
    tolerances = {"kellogg": 1e-2, "slit": 3e-3, "motz": 0.5, "wave front 20": 0.3}
    for name, tol in (tolerances | {"boundary layer": 0.15, "inclusion 1e6": 1e-2}).items():
        runs = [adapt(HARD[name][0](), tol=tol, max_dofs=6e4, marking=rule) for rule in rules]
        say(
            name,
            tol,
            *(
                f"{len(s.history)}, {sum(level.dofs for level in s.history):,}"
                + ("" if s.estimator <= tol else f" (stopped at {s.estimator:.2g})")
                for s in runs
            ),
        )


if __name__ == "__main__":
    every = (rates, iterations_2d, iterations_3d, iterations_stokes, hard, front, markings)
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", choices=list(studies))
    for chosen in parser.parse_args().studies or studies:
        say(chosen, studies[chosen].__doc__)
        studies[chosen]()
