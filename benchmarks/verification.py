"""Every published benchmark and closed form that the package meets, as the manual's table.

    python benchmarks/verification.py [CASE...] [--levels]

Each row is one call of `adapt` with a goal and an accuracy, and no other option. Its time is in
CPU seconds, from the first mesh to the bar. It needs the `cad` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import continuum_cases
import numpy as np
import solids
import ufl
from continuum_cases import at
from solids import ZERO, Case, part, radius

import qols_fenicsx as qols
from qols_fenicsx import examples, goals
from qols_fenicsx.intervals import interval

type Rows = Iterator[tuple[str, Case]]


def torsion() -> Rows:
    square = "Rectangle(1) = {0, 0, 0, 1, 1};"
    l_shape = "Rectangle(1) = {-1, -1, 0, 2, 2}; Rectangle(2) = {0, -1, 0, 1, 1};"
    l_shape += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    for name, script, exact, accuracy in (
        ("a square", square, 0.0351442537, 1e-7),
        ("an L-shape", l_shape, 0.2140758, 1e-5),
    ):
        problem = qols.EllipticProblem(part(script), source=1.0, dirichlet=0.0)
        yield f"Torsion of {name}, ∫ u", Case(problem, goals.integral(1.0), exact, accuracy)


def shells() -> Rows:
    for name, shape, kind, exact in (
        ("an annulus", "Disk", "Surface", 2 * np.pi / np.log(2)),
        ("a spherical shell", "Sphere", "Volume", 8 * np.pi),
    ):
        script = f"{shape}(1) = {{0, 0, 0, 2}}; {shape}(2) = {{0, 0, 0, 1}};"
        domain = part(script + f"BooleanDifference{{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}}")
        dim = domain.mesh.topology.dim
        inner, outer = (domain.face_at(r * np.eye(dim)[0]) for r in (1, 2))
        problem = qols.EllipticProblem(domain, dirichlet={inner: 1.0, outer: 0.0})
        accuracy = 1e-6 if dim == 2 else 1e-3
        yield f"Heat through {name}", Case(problem, goals.flux(inner), exact, accuracy)


def motz() -> Rows:
    series = [401.162453745, 87.655920195, 17.237915079, -8.07121526, 1.440272717, 0.331054886]
    exact = sum(d * 0.1 ** (k + 0.5) for k, d in enumerate(series))
    yield "Motz's problem, u(0.1, 0)", Case(examples.motz(), goals.point((0.1, 0)), exact, 1e-5)


def t4() -> Rows:
    goal = goals.point((0.6, 0.2))
    yield "NAFEMS T4, temperature", Case(examples.nafems_t4(), goal, 18.253757, 1e-6)


def iso3() -> Rows:
    """A wall's corner with a balcony slab, between two rooms and the outside."""
    script = ""
    for i, low in enumerate((-0.1, 0, 0.05, 0.2)):
        script += f"Box({i + 1}) = {{{low}, {low}, 0, {1.2 - low}, {1.2 - low}, 2.15}};"
    script += "Box(5) = {0.05, -0.7, 1, 1.15, 1.9, 0.15}; Box(6) = {0.2, 0.2, 1.15, 1, 1, 0.05};"
    for i in (1, 2, 3):
        script += f"v{i}() = BooleanDifference{{Volume{{{i}}}; Delete;}}{{Volume{{{i + 1}, 5}};}};"
    script += 'Recursive Delete{Volume{4};} Physical Volume("outer") = {v1()};'
    script += 'Physical Volume("insulation") = {v2()}; Physical Volume("inner") = {v3()};'
    script += 'Physical Volume("slab") = {5}; Physical Volume("floor") = {6};'

    def room(x: np.ndarray, level: float, up: int) -> np.ndarray:
        depth, height = np.minimum(x[0], x[1]) - 0.2, up * (x[2] - level)
        return np.isclose(np.minimum(depth, height), 0)

    lower, upper = partial(room, level=1.0, up=-1), partial(room, level=1.2, up=1)
    walls = [(-0.1, 0.7, 0.5), (0.7, -0.1, 0.5), (0.7, -0.1, 2), (0, -0.1, 1.07)]
    balcony = [(0.7, -0.4, 1), (0.7, -0.4, 1.15), (0.05, -0.4, 1.07), (0.7, -0.7, 1.07)]
    domain = part(script)
    outside = dict.fromkeys(map(domain.face_at, walls + balcony), (20.0, 0.0))
    problem = qols.EllipticProblem(
        domain,
        diffusion={"outer": 1.0, "insulation": 0.04, "inner": 0.7, "slab": 2.5, "floor": 1.0},
        robin={lower: (5.0, 100.0), upper: (5.0, 75.0), **outside},
    )
    for name, goal, exact in (
        ("heat lost", goals.flux(lambda x: lower(x) | upper(x)), 59.98),
        ("lower room's coldest point", goals.minimum(on=lower), 11.32),
        ("upper room's coldest point", goals.minimum(on=upper), 11.11),
    ):
        yield f"ISO 10211 case 3, {name}", Case(problem, goal, exact, 3e-3)


def iso4() -> Rows:
    """An iron bar through a layer of insulation."""
    script = "Box(1) = {0, 0, 0, 1, 0.2, 1}; Box(2) = {0.45, 0, 0.475, 0.1, 0.6, 0.05};"
    domain = part(script + "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2};};")
    iron, foam = domain.solid_at((0.5, 0.4, 0.5)), domain.solid_at((0.1, 0.1, 0.1))
    outside = at(1, 0)
    problem = qols.EllipticProblem(
        domain,
        diffusion={iron: 50.0, foam: 0.1},
        robin={outside: (10.0, 0.0), lambda x: x[1] > 0.199: (10.0, 10.0)},
    )
    yield "ISO 10211 case 4, heat lost", Case(problem, goals.flux(outside), -0.540, 3e-3)
    goal = goals.maximum(on=outside)
    yield "ISO 10211 case 4, warmest outer point", Case(problem, goal, 0.805, 3e-3)


def contact() -> Rows:
    """A pipe inside another, with a contact conductance of 2 between them."""
    script = "".join(f"Disk({r}) = {{0, 0, 0, {r}}};" for r in (1, 2, 3))
    script += "BooleanDifference(4) = {Surface{3}; Delete;}{Surface{2};};"
    domain = part(script + "BooleanDifference(5) = {Surface{2}; Delete;}{Surface{1}; Delete;};")
    inner, outer = domain.solid_at((1.5, 0)), domain.solid_at((2.5, 0))
    problem = qols.EllipticProblem(
        domain,
        diffusion={inner: 1.0, outer: 5.0},
        contact={(inner, outer): 2.0},
        dirichlet={(hot := domain.face_at((1, 0))): 1.0, domain.face_at((3, 0)): 0.0},
    )
    exact = 2 * np.pi / (np.log(2) + 1 / 4 + np.log(1.5) / 5)
    yield "Heat through two pipes in contact", Case(problem, goals.flux(hot), exact, 1e-6)


def flows() -> Rows:
    def cylinder(x: np.ndarray) -> np.ndarray:
        return radius(x) < 1.5

    goal = goals.point((0.5, 0.5), component=0)
    yield "Driven cavity, speed at the centre", Case(examples.cavity(), goal, -0.2051917, 1e-4)
    problem, goal = continuum_cases.cylinder(), goals.force(cylinder, (1, 0))
    yield "Drag of a confined cylinder", Case(problem, goal, 132.358, 1e-4)
    problem = qols.StokesProblem(
        part("Cylinder(1) = {0, 0, 0, 4, 0, 0, 1};"),
        outflow={at(0, 0): 1.0, at(0, 4): 0.0},
        velocity=ZERO,
    )
    yield "Flow through a pipe", Case(problem, goals.flux(at(0, 4)), np.pi / 32, 1e-3)


def drag() -> Rows:
    yield "Drag of a sphere in a tube", solids.drag()


def plane_solids() -> Rows:
    goal = goals.point((2, 0), "stress", (1, 1))
    yield "NAFEMS LE1, stress", Case(continuum_cases.le1(), goal, 92.658, 1e-3)
    goal, cook = goals.point((48, 52), component=1), continuum_cases.cook
    yield "Cook's membrane", Case(cook(1, 1 / 3, "stress", 1), goal, 23.9677, 1e-4)
    yield "The same at ν = 0.4999", Case(cook(250, 0.4999, "strain", 100), goal, 7.4048, 1e-4)


def bimetal() -> Rows:
    """Far from its ends, a free strip bends evenly."""
    domain = part("Rectangle(1) = {-20, -0.5, 0, 40, 0.5}; Rectangle(2) = {-20, 0, 0, 40, 0.5};")
    lower, upper = domain.solid_at((0, -0.25)), domain.solid_at((0, 0.25))
    problem = qols.ElasticityProblem(
        domain,
        young={lower: 3e5, upper: 1e5},
        poisson=0.3,
        plane="stress",
        expansion={lower: 2e-5, upper: 1e-5},
        temperature=100.0,
    )

    def weight(x: Any) -> Any:
        """By parts, it gives the mean second derivative with the weight (100 - x²)³ on |x| < 10."""
        return 0, np.maximum(100 - x[0] ** 2, 0) * (30 * x[0] ** 2 - 600) * 35 / 32e7

    exact = 24e-3 / (14 + 3 + 1 / 3)
    yield (
        "Timoshenko's bimetal strip, curvature",
        Case(problem, goals.integral(weight), exact, 1e-4),
    )


def beams() -> Rows:
    yield "Cantilever, deflection", solids.cantilever()
    yield "Cantilever, reaction", solids.reaction()
    yield "The demo's bracket, deflection", solids.bracket()
    yield "Lamé's sphere, hoop stress", solids.sphere()


def plates() -> Rows:
    """A quarter of a square plate of 1,000:1, for which the theory of thin plates holds."""
    domain, goal = part("Box(1) = {0, 0, 0, 500, 500, 1};"), goals.point((0, 0, 0.5), component=2)
    for name, held, factor in (
        ("Simply supported", (None, None, 0.0), 0.00406235),
        ("Clamped", ZERO, 0.00126532),
    ):
        problem = qols.ElasticityProblem(
            domain,
            young=2e5,
            poisson=0.3,
            displacement={at(0, 500): held, at(1, 500): held},
            symmetry=[at(0, 0), at(1, 0)],
            pressure={at(2, 1): 1e-5},
        )
        exact = -factor * 1e-5 * 1e12 * 12 * 0.91 / 2e5
        yield f"{name} plate, deflection", Case(problem, goal, exact, 1e-2)


def le11() -> Rows:
    """A quarter of a cylinder, a taper and a sphere, under a temperature that varies."""
    s = 0.5**0.5
    outline = [
        (1, 0),
        (1.4, 0),
        (1.46**0.5, s),
        (1, s + 0.69),
        (1, s + 1.09),
        (s, s + 1.09),
        (s, s),
    ]
    script = "".join(
        f"Point({i}) = {{{r}, 0, {z}}};" for i, (r, z) in enumerate([(0, 0), *outline])
    )
    for i in range(1, 8):
        kind, centre = ("Circle", "0, ") if i in (2, 7) else ("Line", "")
        script += f"{kind}({i}) = {{{i}, {centre}{i % 7 + 1}}};"
    script += "Curve Loop(1) = {1:7}; Plane Surface(1) = {1}; Delete{Point{0};}"
    problem = qols.ElasticityProblem(
        part(script + "Extrude{{0, 0, 1}, {0, 0, 0}, Pi/2}{Surface{1};}"),
        young=210e3,
        poisson=0.3,
        expansion=2.3e-4,
        temperature=lambda x: ufl.sqrt(x[0] ** 2 + x[1] ** 2) + x[2],
        displacement={
            at(0, 0): (0.0, None, None),
            at(1, 0): (None, 0.0, None),
            at(2, 0): (None, None, 0.0),
            at(2, s + 1.09): (None, None, 0.0),
        },
    )
    goal = goals.point((1, 0, 0), "stress", (2, 2))
    yield "NAFEMS LE11, thermal stress in MPa", Case(problem, goal, -105, 3e-3)


GROUPS: list[Callable[[], Rows]] = [
    *(torsion, shells, motz, t4, iso3, iso4, contact),
    *(flows, drag, plane_solids, bimetal, beams, plates, le11),
]


def row(name: str, case: Case, progress: bool) -> list[Any]:
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        solution = qols.adapt(
            case.problem, goal=case.goal, accuracy=case.accuracy, progress=progress
        )
    found, seconds = solution.measure(case.goal), time.process_time() - start
    kind = "warns: " + str(caught[0].message) if caught else ("estimate", "bound")[found.guaranteed]
    value = interval(found.value, found.error + found.shape_error)
    return [name, f"{case.exact:.9g}", value, kind, f"{solution.dofs:,}", f"{seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(group.__name__ for group in GROUPS))
    parser.add_argument("--levels", action="store_true", help="print each level too")
    arguments = parser.parse_args()
    print(
        "| case | reference | our value | the bar is | unknowns | seconds |\n" + "| --- " * 6 + "|"
    )
    for group in GROUPS:
        if group.__name__ in (arguments.cases or [group.__name__]):
            for name, case in group():
                print("|", " | ".join(row(name, case, arguments.levels)), "|", flush=True)


if __name__ == "__main__":
    main()
