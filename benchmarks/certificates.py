"""How sharp the bounds are, what they cost, and what they reach on Mitchell's collection.

Run `python benchmarks/certificates.py [TABLE...]`, alone or under mpirun. It needs the `cad` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import parts
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import conditional, div, exp, grad

import qols_fenicsx as qols
from qols_fenicsx import examples, goals
from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import QUADRANTS, squares
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.problems.problem import carried_problem

COMM = MPI.COMM_WORLD


def say(*cells: object) -> None:
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def distance(solution: qols.Solution) -> float:
    """From a solution of two degrees more on a finer mesh: a little less than the error."""
    problem, degree = solution.problem, solution.u.ufl_element().embedded_superdegree
    refinement = hierarchy_of(problem.domain).bisected(2)
    fine = carried_problem(problem, refinement)
    gap = qols.solve(fine, degree=degree + 2, formulation="second-order").u
    gap = gap - refinement.function(solution.u)
    norm = qols.H1Norm(fine.diffusion, fine.reaction, boundary=fine.robin.map(lambda p: p[0]))
    form = compile_form(norm.form(gap, gap), 2 * degree + 4)
    return COMM.allreduce(fem.assemble_scalar(form)) ** 0.5


def sharpness() -> None:
    """The bound over the error, on every level of `adapt(max_dofs=...)` with its defaults."""

    def layer(x: Any) -> Any:
        return (exp(1e2 * (x[0] - 1)) - exp(-1e2)) / (1 - exp(-1e2))

    def rod(x: Any) -> Any:
        return 100 / np.pi**2 * ufl.sin(np.pi * x[0] / 100) + x[0] / np.pi

    front = partial(exact.wave_front, steepness=20)
    say("problem", "unknowns", "least", "most", "last", "estimator over error")
    for name, problem, u, keywords in [
        ("The paper's example", examples.mixed_corner, exact.mixed_corner, {}),
        ("L-shape", examples.l_shape, exact.l_shape, {}),
        ("Slit", examples.slit, exact.slit, {}),
        ("Kellogg", examples.kellogg, exact.kellogg, {}),
        ("Wave front, 20", partial(examples.wave_front, 20), front, {}),
        ("Wave front, 1,000", examples.wave_front, exact.wave_front, {"max_dofs": 150_000}),
        ("Boundary layer", examples.boundary_layer, exact.boundary_layer, {}),
        ("Advection, Péclet number 100", partial(examples.advection, 100), layer, {}),
        ("Rod", examples.rod, rod, {}),
        ("Fichera", examples.fichera, exact.fichera, {"max_dofs": 12_000}),
        ("Inclusion, 10⁶", examples.inclusion, None, {"max_dofs": 5000}),
        ("Inclusion, 10⁻⁶", partial(examples.inclusion, 1e-6), None, {"max_dofs": 5000}),
        ("Anisotropy, 10³", examples.anisotropy, None, {"max_dofs": 5000}),
        ("Reaction, 10⁴", partial(examples.reaction, 1e4), None, {"max_dofs": 5000}),
        ("Motz", examples.motz, None, {"max_dofs": 5000}),
    ]:
        levels: list[qols.Solution] = []
        keywords = {"max_dofs": 20_000, "callback": levels.append, "progress": False} | keywords
        with warnings.catch_warnings(action="ignore"):
            qols.adapt(problem(), **keywords)
        errors = [exact.energy_error(s, u) if u else distance(s) for s in levels]
        ratios = [s.certify().error / error for s, error in zip(levels, errors, strict=True)]
        figures = min(ratios), max(ratios), ratios[-1], levels[-1].estimator / errors[-1]
        unproven = sum(not s.certify().guaranteed for s in levels)
        say(name, f"{levels[-1].dofs:,}", *(f"{x:.3g}" for x in figures), f"{unproven} unproven")


def collection() -> Iterator[tuple[str, qols.EllipticProblem, Callable | None]]:
    """The scalar problems of W. F. Mitchell's collection, with their solutions."""

    def poisson(u: Callable, corners: Any = ((0, 0),), source: Any = None, **data: Any) -> tuple:
        source = source or (lambda x: -div(grad(u(x))))
        domain = squares(COMM, corners).refined(2)
        return qols.EllipticProblem(domain, source=source, dirichlet=u, **data), u

    def peak(x: Any, rate: float, centre: tuple) -> Any:
        return exp(-rate * (x - ufl.as_vector(centre)) ** 2)

    def front(x: Any, rate: float, centre: tuple, reach: float) -> Any:
        return ufl.atan(rate * (ufl.sqrt((x - ufl.as_vector(centre)) ** 2) - reach))

    def oscillatory(waves: int) -> tuple:
        def rho(x: Any) -> Any:
            return 1 / (waves * np.pi) + ufl.sqrt(x**2)

        def u(x: Any) -> Any:
            return ufl.sin(1 / rho(x))

        def source(x: Any) -> Any:
            return -div(grad(u(x))) - u(x) / rho(x) ** 4

        return poisson(u, source=source, reaction=lambda x: -(rho(x) ** -4))

    def line(power: float, slope: float) -> tuple:
        def u(x: Any) -> Any:
            z = x[0] - slope * (x[1] + 1)
            return ufl.cos(np.pi * x[1] / 2) + conditional(z > 0, abs(z) ** power, 0)

        return poisson(u, QUADRANTS)

    def multiple(x: Any) -> Any:
        smooth = peak(x, 1000, (-(5**0.5) / 4, -0.25)) + exp(-100 * (1 + x[1]))
        return smooth + front(x, 200, (0, -0.75), 0.75)

    yield "1, analytic", *poisson(lambda x: (16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])) ** 10)
    yield "2, L-shape", examples.l_shape(), exact.l_shape
    yield "2, slit", examples.slit(), exact.slit
    yield "4, mild peak", *poisson(partial(peak, rate=1e3, centre=(0.5, 0.5)))
    yield "4, sharp peak", *poisson(partial(peak, rate=1e5, centre=(0.51, 0.117)))
    yield "5, battery", battery(), None
    for epsilon in (0.1, 1e-3):
        u = partial(exact.boundary_layer, epsilon=epsilon)
        yield f"6, boundary layer, ε = {epsilon}", examples.boundary_layer(epsilon), u
    yield "7, boundary line singularity", *poisson(lambda x: x[0] ** 0.6)
    for waves in (10, 50):
        yield f"8, oscillatory, α = 1/({waves}π)", *oscillatory(waves)
    for name, rate, centre, reach in [
        ("mild front", 20, (-0.05, -0.05), 0.7),
        ("steep front", 1000, (-0.05, -0.05), 0.7),
        ("asymmetric front", 1000, (1.5, 0.25), 0.92),
        ("well", 50, (0.5, 0.5), 0.25),
    ]:
        yield f"9, {name}", *poisson(partial(front, rate=rate, centre=centre, reach=reach))
    for power, slope in [(2.5, 0), (1.1, 0), (1.5, 0.6)]:
        yield f"10, interior line, α = {power}, β = {slope}", *line(power, slope)
    yield "11, Kellogg", examples.kellogg(), exact.kellogg
    yield (
        "12, multiple difficulties",
        *poisson(
            lambda x: exact.l_shape(x) + multiple(x),
            QUADRANTS[:3],
            lambda x: -div(grad(multiple(x))),
        ),
    )


def battery() -> qols.EllipticProblem:
    xs, ys = [0, 6.1, 6.5, 8, 8.4], [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]
    rows = ["1111", "5451", "2451", "3451", "2451", "5551", "1111"]
    mesh = dmesh.create_rectangle(COMM, [(0, 0), (4, 7)], (4, 7))
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    i, j, _ = dmesh.compute_midpoints(mesh, 2, cells).astype(int).T
    tags = np.array([list(row) for row in rows]).astype(np.int32)[j, i]
    for axis, lines in enumerate((xs, ys)):
        mesh.geometry.x[:, axis] = np.take(lines, np.rint(mesh.geometry.x[:, axis]).astype(int))
    materials = {1: (25, 25), 2: (7, 0.8), 3: (5, 1e-4), 4: (0.2, 0.2), 5: (0.05, 0.05)}
    return qols.EllipticProblem(
        qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, 2, cells, tags)),
        diffusion={tag: np.diag(pair) for tag, pair in materials.items()},
        source={tag: float(tag in (2, 3)) for tag in materials},
        robin={at(1, 0): (3, 1), at(0, 8.4): (2, 2), at(1, 24): (1, 3)},
    )


def nist(only: str | tuple[str, ...] = "") -> None:
    """`adapt(accuracy=1e-2, max_dofs=150_000)`."""
    say("problem", "unknowns", "certified", "true", "guaranteed", "seconds", "warning")
    for name, problem, u in collection():
        if not name.startswith(only):
            continue
        with warnings.catch_warnings(record=True, action="always") as seen:
            run = partial(qols.adapt, problem, accuracy=1e-2, max_dofs=150_000, progress=False)
            solution, seconds = timed(run)
        certificate = solution.certify()
        true = f"{exact.energy_error(solution, u) / certificate.norm:.1e}" if u else ""
        figures = f"{solution.dofs:,}", f"{certificate.relative:.1e}", true, certificate.guaranteed
        say(name, *figures, f"{seconds:.0f}", " ".join(str(w.message) for w in seen))


def cost() -> None:
    """CPU seconds on the finned block at degree 2, once the forms are compiled."""
    say("tetrahedra", "formulation", "solve", "certify", "measure")
    for size, formulation in product((0.5, 0.17), ("mild", "mild-weak", "second-order")):
        problem = parts.heated(parts.part("finned", size))
        solution, first = timed(partial(qols.solve, problem, formulation=formulation))
        others = timed(solution.certify)[1], timed(partial(solution.measure, goals.mean()))[1]
        if size < 0.5:
            shares = (f"{seconds:.1f} ({seconds / first:.2f})" for seconds in others)
            say(f"{solution.history[-1].cells:,}", formulation, f"{first:.1f}", *shares)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (sharpness, nist, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    for name in parser.parse_args().tables or tables:
        tables[name]()
