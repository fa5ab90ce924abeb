"""How well the estimated error bars of solids and flows hold, on problems with known answers.

    python benchmarks/estimates.py [FIRST LAST]

A seed draws a problem from one of the families below, a goal and an accuracy. The run is that of a
new user: `read_mesh` and `adapt` with their defaults.
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import qols_fenicsx as qols
from qols_fenicsx import goals

type Random = np.random.Generator
# A problem, and some goals with their exact values.
type Drawn = tuple[qols.Problem, list[tuple[goals.Goal, float]]]

CUT = "BooleanDifference(9) = {{{0}{{1}}; Delete;}}{{{0}{{2}}; Delete;}};"


def part(script: str) -> qols.Domain:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(MPI.COMM_WORLD.bcast(folder), "part.geo")
        if MPI.COMM_WORLD.rank == 0:
            path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return qols.read_mesh(path)


def quarter(*radii: float) -> qols.Domain:
    """A quarter of some concentric rings."""
    script = "".join(f"Disk({i + 1}) = {{0, 0, 0, {r}}};" for i, r in enumerate(radii))
    for i in range(1, len(radii)):
        script += f"BooleanDifference(1{i}) = {{Surface{{{i + 1}}};}}{{Surface{{{i}}};}};"
        script += f"Rectangle(2{i}) = {{0, 0, 0, {2 * radii[-1]}, {2 * radii[-1]}}};"
        script += f"BooleanIntersection(3{i}) = {{Surface{{1{i}}}; Delete;}}"
        script += f"{{Surface{{2{i}}}; Delete;}};"
    return part(script + f"Recursive Delete{{Surface{{1:{len(radii)}}};}}")


def at(axis: int, value: float) -> Callable:
    return lambda x: np.abs(x[axis] - value) < 1e-6


def on(radius: float, axes: int = 3) -> Callable:
    return lambda x: np.isclose(np.linalg.norm(x[:axes], axis=0), radius, rtol=1e-6)


def poisson(random: Random) -> float:
    return float(random.choice([0.0, 0.3, 0.3, 0.45, 0.49, 0.4999, 0.5]))


def tube(random: Random) -> Drawn:
    """Lamé's tube under an inner pressure, thick or thin, in plane strain."""
    b, nu = 1 + 10 ** random.uniform(-2, 0.5), poisson(random)
    c, angle = 1 / (b**2 - 1), random.uniform(0.1, 1.4)
    problem = qols.ElasticityProblem(
        quarter(1, b), young=1, poisson=nu, pressure={on(1): 1.0}, symmetry=[at(0, 0), at(1, 0)]
    )
    hoop, axial, x = c * (1 + b**2), 2 * nu * c, (np.cos(angle), np.sin(angle))
    mises = np.sqrt(((hoop + 1) ** 2 + (hoop - axial) ** 2 + (axial + 1) ** 2) / 2)
    mean = (1 + nu) * c * ((1 - 2 * nu) * (b**3 - 1) / 3 + b**2 * (b - 1))
    return problem, [
        (goals.point(x, component=0), (1 + nu) * c * (1 - 2 * nu + b**2) * x[0]),
        (goals.point((1, 0), "stress", (1, 1)), hoop),
        (goals.point(x, "von_mises"), mises),
        (goals.integral((1, 0)), mean),
        (goals.force(at(1, 0), (0, 1)), 1.0),
    ]


def lined(random: Random) -> Drawn:
    """A tube of two materials under an inner pressure, in plane strain."""
    radii = np.cumsum([1, *random.uniform(0.05, 1, 2)])
    young, nu = np.array([1, 10 ** random.uniform(-3, 3)]), np.array([poisson(random), 0.3])
    domain, mu = quarter(*radii), young / (2 + 2 * nu)
    inner, outer = (domain.solid_at((r * 0.6, r * 0.8)) for r in (radii[:-1] + radii[1:]) / 2)

    # In each ring, σ_r = A - B/r², σ_θ = A + B/r², and 2μu = (1 - 2ν) A r + B/r.
    def stress(r: float) -> np.ndarray:
        return np.array([1, -(r**-2)])

    def shift(i: int, r: float) -> np.ndarray:
        return np.array([(1 - 2 * nu[i]) * r, 1 / r]) / (2 * mu[i])

    a, b, c = radii
    rows = [[*stress(a), 0, 0], [0, 0, *stress(c)], [*stress(b), *-stress(b)]]
    A, B, C, D = np.linalg.solve([*rows, [*shift(0, b), *-shift(1, b)]], [-1, 0, 0, 0])
    problem = qols.ElasticityProblem(
        domain,
        young={inner: young[0], outer: young[1]},
        poisson={inner: nu[0], outer: nu[1]},
        pressure={on(1): 1.0},
        symmetry=[at(0, 0), at(1, 0)],
    )
    return problem, [
        (goals.point((a, 0), component=0), shift(0, a) @ (A, B)),
        (goals.point((b, 0), "stress", (1, 1), within=outer), C + D / b**2),
        (goals.point((0, b), "stress", (0, 0), within=inner), A + B / b**2),
    ]


def hole(random: Random) -> Drawn:
    """Kirsch's plate with a hole, in tension."""
    size = random.uniform(3, 20)
    script = f"Rectangle(1) = {{0, 0, 0, {size}, {size}}}; Disk(2) = {{0, 0, 0, 1}};"
    domain = part(script + CUT.format("Surface"))
    x, y = ufl.SpatialCoordinate(domain.mesh)
    r2 = x**2 + y**2
    airy = ufl.grad(ufl.grad((r2 - ufl.ln(r2) - (r2 - 2 + 1 / r2) * (x**2 - y**2) / r2) / 4))
    traction = (ufl.tr(airy) * ufl.Identity(2) - airy) * ufl.FacetNormal(domain.mesh)
    problem = qols.ElasticityProblem(
        domain,
        young=1,
        poisson=poisson(random),
        plane="stress",
        traction={at(0, size): traction, at(1, size): traction},
        symmetry=[at(0, 0), at(1, 0)],
    )
    return problem, [
        (goals.point((0, 1), "stress", (0, 0)), 3.0),
        (goals.point((1, 0), "von_mises"), 1.0),
        (goals.point((1, 0), component=0), 3.0),
    ]


def arc(random: Random) -> Drawn:
    """A slender quarter ring, clamped and loaded at its tip. Beam theory is within 1/R²."""
    R = 10 ** random.uniform(2.3, 3)
    problem = qols.ElasticityProblem(
        quarter(R - 0.5, R + 0.5),
        young=1,
        poisson=0.0,
        plane="stress",
        displacement={at(1, 0): (0, 0)},
        traction={at(0, 0): (0, 1.0)},
    )
    return problem, [(goals.point((0, R), component=1), 3 * np.pi * R**3)]


def cook(random: Random) -> Drawn:
    """Cook's membrane, whose corners are singular."""
    points = zip((1, 2, 3, 4), ((0, 0), (48, 44), (48, 60), (0, 44)), strict=True)
    script = "".join(f"Point({i}) = {{{x}, {y}, 0}};" for i, (x, y) in points)
    script += "".join(f"Line({i}) = {{{i}, {i % 4 + 1}}};" for i in (1, 2, 3, 4))
    young, nu, plane, load, value = [
        (1, 1 / 3, "stress", 1, 23.9677),
        (250, 0.4999, "strain", 100, 7.4048),
    ][random.integers(2)]
    problem = qols.ElasticityProblem(
        part(script + "Curve Loop(1) = {1:4}; Plane Surface(1) = {1};"),
        young=young,
        poisson=nu,
        plane=plane,
        displacement={at(0, 0): (0, 0)},
        traction={at(0, 48): (0, load / 16)},
    )
    return problem, [(goals.point((48, 52), component=1), value)]


def couette(random: Random) -> Drawn:
    """The flow around a turning cylinder in a fixed one."""
    b = random.uniform(1.1, 4)
    domain = part(f"Disk(1) = {{0, 0, 0, {b}}}; Disk(2) = {{0, 0, 0, 1}};" + CUT.format("Surface"))
    problem = qols.StokesProblem(domain, velocity={on(1): lambda x: (-x[1], x[0]), on(b): (0, 0)})
    r, c = random.uniform(1, (1 + b) / 2), 1 / (b**2 - 1)
    return problem, [
        (goals.point((r, 0), component=1), c * (b**2 / r - r)),
        (goals.point((0, r), "vorticity"), -2 * c),
    ]


def cylinder(random: Random) -> Drawn:
    """A cylinder in a channel."""
    domain = part(
        "Rectangle(1) = {-15, -2, 0, 30, 4}; Disk(2) = {0, 0, 0, 1};" + CUT.format("Surface")
    )
    nu, wall = 10 ** random.uniform(-3, 3), lambda x: ~on(1)(x)
    velocity = {on(1): (0, 0), wall: lambda x: (1.5 - 3 * x[1] ** 2 / 8, 0)}
    return qols.StokesProblem(domain, viscosity=nu, velocity=velocity), [
        (goals.force(on(1), (1, 0)), 132.358 * nu)
    ]


def sphere(random: Random) -> Drawn:
    """An eighth of Lamé's sphere."""
    b, nu, octant = random.uniform(1.1, 2.5), poisson(random), "0, Pi/2, Pi/2"
    script = f"Sphere(1) = {{0, 0, 0, {b}, {octant}}}; Sphere(2) = {{0, 0, 0, 1, {octant}}};"
    problem = qols.ElasticityProblem(
        part(script + CUT.format("Volume")),
        young=1,
        poisson=nu,
        pressure={on(1): 1.0},
        symmetry=[at(axis, 0) for axis in range(3)],
    )
    c = 1 / (b**3 - 1)
    return problem, [
        (goals.point((1, 0, 0), component=0), c * (1 - 2 * nu + (1 + nu) * b**3 / 2)),
        (goals.point((b, 0, 0), "stress", (1, 1)), 1.5 * c),
        (goals.force(at(2, 0), (0, 0, 1)), np.pi / 4),
    ]


def shaft(random: Random) -> Drawn:
    """A round shaft in torsion."""
    length, nu = random.uniform(3, 30), poisson(random)
    problem = qols.ElasticityProblem(
        part(f"Cylinder(1) = {{0, 0, 0, 0, 0, {length}, 1}};"),
        young=2 + 2 * nu,
        poisson=nu,
        displacement={at(2, 0): (0, 0, 0)},
        traction={at(2, length): lambda x: (-x[1], x[0], 0)},
    )
    return problem, [
        (goals.point((1, 0, length), component=1), length),
        (goals.point((0.6, 0, length / 2), "stress", (1, 2)), 0.6),
    ]


def beam(random: Random) -> Drawn:
    """A cantilever of square section, whose root is singular."""
    problem = qols.ElasticityProblem(
        part("Box(1) = {0, 0, 0, 8000, 1000, 1000};"),
        young=210e3,
        poisson=0.3,
        displacement={at(0, 0): (0, 0, 0)},
        traction={at(0, 8000): (0, 0, 9)},
    )
    return problem, [(goals.point((8000, 500, 500), component=2), 88.092)]


def pipe(random: Random) -> Drawn:
    """Poiseuille's flow."""
    length = random.uniform(2, 20)
    problem = qols.StokesProblem(
        part(f"Cylinder(1) = {{0, 0, 0, {length}, 0, 0, 1}};"),
        outflow={at(0, 0): 1.0, at(0, length): 0.0},
        velocity=(0, 0, 0),
    )
    return problem, [
        (goals.flux(at(0, length)), np.pi / 8 / length),
        (goals.point((length / 2, 0.3, 0.2), "pressure"), 0.5),
    ]


PLANE = [tube, lined, hole, arc, cook, couette, cylinder]
FAMILIES = [*PLANE, sphere, shaft, beam, pipe]


def run(
    seed: int, families: list = FAMILIES
) -> tuple[str, qols.Solution, qols.Quantity, float, bool]:
    """A seed's name, solution, result and exact value, and whether its run warned."""
    random, family = np.random.default_rng(seed), families[seed % len(families)]
    problem, known = family(random)
    goal, exact = known[(seed // len(families)) % len(known)]
    # The published values have five digits.
    least = (
        -3
        if family in (sphere, shaft, beam, pipe)
        else -3.5
        if family in (arc, cook, cylinder)
        else -5
    )
    accuracy = 10 ** random.uniform(least, -1.5)
    with warnings.catch_warnings(record=True, action="always") as warned:
        solution = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=False)
    name = f"{seed:3d} {family.__name__:9} {getattr(goal, 'field', type(goal).__name__):9}"
    name += f" {accuracy:.0e}"
    return name, solution, solution.measure(goal), exact, bool(warned)


def main(first: int = 0, last: int = 66) -> None:
    ratios, warned_runs = [], 0
    for seed in range(first, last):
        start = time.process_time()
        name, solution, found, exact, warned = run(seed)
        ratio = (found.error + found.shape_error) / max(abs(found.value - exact), 1e-300)
        warned_runs += warned
        ratios += [] if warned else [ratio]
        levels = [
            (a.error + a.shape_error) / max(abs(a.value - exact), 1e-300) for a in solution.history
        ]
        print(
            f"{name} {solution.dofs:7,d} unknowns {time.process_time() - start:5.1f} s, bar over "
            f"error by level: {' '.join(f'{r:.2g}' for r in levels)}{', warned' * warned}",
            flush=True,
        )
    print(
        f"{len(ratios)} runs ended without a warning, and {warned_runs} with one. The bar over the "
        f"error is at least {min(ratios):.2f}, and {np.median(ratios):.1f} in the median."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
