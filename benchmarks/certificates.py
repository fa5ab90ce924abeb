"""The figures of docs/accuracy.md: how sharp the bounds are, what they cost, and what goals reach.

Run `python benchmarks/certificates.py [TABLE...]`, alone or under mpirun. It needs the `cad` extra.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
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
from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import QUADRANTS, squares
from qols_fenicsx.fem.forms import compile_form
from qols_fenicsx.geometry.domain import hierarchy_of
from qols_fenicsx.problems.problem import carried_problem

COMM = MPI.COMM_WORLD


def say(*cells: object) -> None:
    if COMM.rank == 0:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed[T](work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def meshed(geometry: str, size: float, order: int) -> qols.Domain:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "part.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{geometry}\n')
        return qols.read_mesh(path, size=size, order=order)


def at(axis: int, value: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[axis], value)


def radius(x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x, axis=0)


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


def reach(name: str, problem: qols.Problem, goal: goals.Goal, accuracy: float, true: float) -> None:
    run = partial(qols.adapt, problem, goal=goal, accuracy=accuracy, progress=False)
    solution, seconds = timed(run)
    worst = max(abs(level.value - true) / level.error for level in solution.history)
    figures = solution.measure(goal), true, f"{solution.dofs:,}", f"{seconds:.0f}", f"{worst:.2g}"
    say(name, accuracy, *figures, len(solution.history))


def scalars() -> None:
    """Goals with known values. The last figure is the largest miss on any level, over its bar."""
    for name, corners, accuracy, true in [
        ("Torsion, square", [(0, 0)], 1e-8, 0.0351442537),
        ("Torsion, L-shape", QUADRANTS[:3], 1e-6, 0.2140758),
    ]:
        problem = qols.EllipticProblem(squares(COMM, corners), source=1.0, dirichlet=0.0)
        reach(name, problem, goals.integral(1.0), accuracy, true)
    reach("NAFEMS T4", examples.nafems_t4(), goals.point((0.6, 0.2)), 1e-6, 18.253757)


def shells() -> None:
    """The same on curved shells, and the bound over the error on each level."""
    for dim, shape, kind, size, order, accuracy, true in [
        (2, "Disk", "Surface", 0.52, 5, 5e-7, 2 * np.pi / np.log(2)),
        (3, "Sphere", "Volume", 0.72, 4, 5e-4, 8 * np.pi),
    ]:
        geometry = f"{shape}(1) = {{0, 0, 0, 2}}; {shape}(2) = {{0, 0, 0, 1}};\n"
        geometry += f"BooleanDifference(3) = {{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}};"
        inner, outer = (lambda x: radius(x) < 1.5), (lambda x: radius(x) > 1.5)
        problem = qols.EllipticProblem(
            meshed(geometry, size, order), dirichlet={inner: 1, outer: 0}
        )
        reach(f"Shell, {dim}D", problem, goals.flux(inner), accuracy, true)

        def u(x: Any) -> Any:
            return 1 - ufl.ln(x**2) / np.log(4) if len(x) == 2 else 2 / ufl.sqrt(x**2) - 1

        def compare(solution: qols.Solution) -> None:
            error = exact.energy_error(solution, u, cells=1)
            say("", f"{solution.dofs:,}", f"{error:.2e}", f"{solution.certify().error / error:.2f}")

        most = 20_000
        qols.adapt(
            problem, max_dofs=most, formulation="mild-weak", callback=compare, progress=False
        )


def flows() -> None:
    """The same for flows."""
    channel = """Rectangle(1) = {-15, -2, 0, 30, 4}; Disk(2) = {0, 0, 0, 1};
        BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"""
    cylinder = lambda x: radius(x) < 1.5  # noqa: E731
    velocity = {cylinder: (0, 0), lambda x: radius(x) > 1.5: lambda x: (1.5 - 3 * x[1] ** 2 / 8, 0)}
    problem = qols.StokesProblem(meshed(channel, 1.5, 4), velocity=velocity)
    reach("Cylinder, drag", problem, goals.force(cylinder, (1, 0)), 1e-4, 132.358)

    ends = {at(2, 0): 1.0, at(2, 4): 0.0}
    for size in (0.6, 1.0):
        pipe = meshed("Cylinder(1) = {0, 0, 0, 0, 0, 4, 1};", size, 3)
        problem = qols.StokesProblem(pipe, outflow=ends, velocity=(0, 0, 0))
        reach(f"Pipe, flow; size {size}", problem, goals.flux(at(2, 4)), 1e-3, np.pi / 32)


def solids() -> None:
    """The same for solids."""
    membrane = """Disk(1) = {0, 0, 0, 3.25, 2.75}; Disk(2) = {0, 0, 0, 2, 1};
        Rectangle(3) = {0, 0, 0, 4, 4};
        BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
        BooleanIntersection(5) = {Surface{4}; Delete;}{Surface{3}; Delete;};"""
    problem = qols.ElasticityProblem(
        meshed(membrane, 0.25, 5),
        young=210e3,
        poisson=0.3,
        plane="stress",
        symmetry=[at(0, 0), at(1, 0)],
        pressure={lambda x: np.hypot(x[0] / 3.25, x[1] / 2.75) > 0.999: -10.0},
    )
    reach("NAFEMS LE1", problem, goals.point((2, 0), "stress", (1, 1)), 1e-3, 92.658)

    mesh = dmesh.create_unit_square(COMM, 3, 3)
    x, y, _ = mesh.geometry.x.T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([48 * x, 44 * x + (44 - 28 * x) * y])
    for plane, young, poisson, load, true in [
        ("stress", 1, 1 / 3, 1, 23.9677),
        ("strain", 250, 0.4999, 100, 7.4048),
    ]:
        supports = {"displacement": {at(0, 0): (0, 0)}, "traction": {at(0, 48): (0, load / 16)}}
        problem = qols.ElasticityProblem(
            qols.Domain(mesh), young=young, poisson=poisson, plane=plane, **supports
        )
        reach(f"Cook, plane {plane}", problem, goals.point((48, 52), "u", 1), 1e-4, true)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (sharpness, nist, cost, scalars, shells, flows, solids)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(tables))
    for name in parser.parse_args().tables or tables:
        tables[name]()
