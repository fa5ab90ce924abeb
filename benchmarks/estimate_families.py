"""The problems with known answers on which the margins of the estimated bars were set."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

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
        (goals.maximum("von_mises"), mises),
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
        (goals.maximum("von_mises"), 3.0),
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


def fan(random: Random, angles: np.ndarray) -> dmesh.Mesh:
    """Triangles between these rays, out to radii from 1 to 1.3, and perhaps split once."""
    rim = random.uniform(1, 1.3, len(angles)) * np.array([np.cos(angles), np.sin(angles)])
    points = np.vstack([(0, 0), rim.T])
    cells = np.array([(0, i, i + 1) for i in range(1, len(angles))])
    if np.isclose(angles[-1] - angles[0], 2 * np.pi):
        points, cells[-1, 2] = points[:-1], 1
    own = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    mesh = dmesh.create_mesh(MPI.COMM_WORLD, cells[own], element, points[own])
    for _ in range(random.integers(1, 3)):
        mesh.topology.create_entities(1)
        mesh = dmesh.refine(mesh)[0]
    return mesh


def sector(random: Random, opening: float) -> tuple[qols.Domain, Expr, Expr]:
    """A polygon with a corner of this angle at the origin, and its polar coordinates."""
    mesh = fan(random, np.linspace(0, opening, int(opening / 1.04) + 1))
    x, y = ufl.SpatialCoordinate(mesh)
    c, s = np.cos(opening / 2), np.sin(opening / 2)
    angle = ufl.atan2(c * y - s * x, c * x + s * y) + opening / 2
    return qols.Domain(mesh), ufl.sqrt(x**2 + y**2), angle


def ray(angle: float) -> Callable:
    return lambda x: np.abs(x[0] + 1j * x[1] - np.hypot(*x[:2]) * np.exp(1j * angle)) < 1e-9


def somewhere(random: Random, opening: float) -> tuple[float, float, tuple[float, float]]:
    """A radius and an angle in a sector, with their point."""
    r, t = 10 ** random.uniform(-1.2, -0.15), opening * random.uniform(0.1, 1)
    return r, t, (r * np.cos(t), r * np.sin(t))


def cartesian(radial: Expr, around: Expr, t: Expr) -> tuple[Expr, Expr]:
    return radial * ufl.cos(t) - around * ufl.sin(t), radial * ufl.sin(t) + around * ufl.cos(t)


def _corner(random: Random, is_mixed: bool) -> Drawn:
    opening = np.pi * random.uniform(1 if is_mixed else 1.2, 1.95)
    (domain, r, t), (a, b, x) = sector(random, opening), somewhere(random, opening)
    powers = np.pi / opening * np.array([0.5, 2.5] if is_mixed else [1, 3])
    terms = list(zip((1, random.uniform(0, 0.3)), powers, strict=True))
    u = sum(c * r**k * ufl.sin(k * t) for c, k in terms)
    problem = qols.EllipticProblem(
        domain, dirichlet=u, neumann={ray(opening): 0.0} if is_mixed else None
    )
    flux = sum(c * k * a ** (k - 1) * np.cos((k - 1) * b) for c, k in terms)
    return problem, [
        (goals.point(x), sum(c * a**k * np.sin(k * b) for c, k in terms)),
        (goals.point(x, "flux", 1), flux),
    ]


def notch(random: Random) -> Drawn:
    """Heat at an inner corner, with powers of r from 0.51 to 0.83."""
    return _corner(random, is_mixed=False)


def wedge(random: Random) -> Drawn:
    """The same with one side insulated, and powers from 0.26 to 0.5."""
    return _corner(random, is_mixed=True)


def crosswise(random: Random) -> Drawn:
    """Two materials that meet crosswise, with powers from 0.04 to 0.5."""
    contrast, mesh = 10 ** random.uniform(0.8, 3), fan(random, np.linspace(0, 2 * np.pi, 5))
    k, (x, y) = 4 / np.pi * np.arctan(contrast**-0.5), ufl.SpatialCoordinate(mesh)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    tags = 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, :2].prod(axis=1) < 0)
    t = k * (ufl.atan2(abs(y), abs(x)) - np.pi / 4)
    good, poor = ufl.sign(x + y) * ufl.cos(t), ufl.sign(y - x) * ufl.sin(t) * contrast**0.5
    problem = qols.EllipticProblem(
        qols.Domain(mesh, None, dmesh.meshtags(mesh, 2, cells, tags.astype(np.int32))),
        diffusion={1: contrast, 2: 1.0},
        dirichlet=(x**2 + y**2) ** (k / 2) * ufl.conditional(x * y > 0, good, poor),
    )
    a, b, point = somewhere(random, np.pi / 2)
    return problem, [(goals.point(point), a**k * np.cos(k * (b - np.pi / 4)))]


def stick_slip(random: Random) -> Drawn:
    """A flow along a wall that ends, with the power 0.5."""
    (domain, r, t), (a, b, x) = sector(random, np.pi), somewhere(random, np.pi)

    def velocity(r: Expr, t: Expr) -> tuple[Expr, Expr]:
        radial = ufl.cos(t) * ufl.sin(t / 2) + ufl.sin(t) * ufl.cos(t / 2) / 2
        return cartesian(r**0.5 * radial, -1.5 * r**0.5 * ufl.sin(t) * ufl.sin(t / 2), t)

    problem = qols.StokesProblem(domain, velocity=velocity(r, t), symmetry=[ray(np.pi)])
    return problem, [
        (goals.point(x, component=0), float(velocity(a, b)[0])),
        (goals.point(x, "vorticity"), -np.cos(b / 2) / a**0.5),
    ]


def crack(random: Random) -> Drawn:
    """Half of a crack that is pulled open, in plane strain, with the power 0.5."""
    (domain, r, t), (a, b, x) = sector(random, np.pi), somewhere(random, np.pi)
    nu = poisson(random)

    def displacement(r: Expr, t: Expr) -> tuple[Expr, Expr]:
        size = (1 + nu) * r**0.5 * (3 - 4 * nu - ufl.cos(t))
        return size * ufl.cos(t / 2), size * ufl.sin(t / 2)

    problem = qols.ElasticityProblem(
        domain,
        young=1,
        poisson=nu,
        displacement=displacement(r, t),
        traction={ray(np.pi): (0, 0)},
        symmetry=[ray(0)],
    )
    stress = np.cos(b / 2) * (1 + np.sin(b / 2) * np.sin(1.5 * b)) / a**0.5
    return problem, [
        (goals.point(x, component=1), float(displacement(a, b)[1])),
        (goals.point(x, "stress", (1, 1)), stress),
    ]


def bump(random: Random) -> Drawn:
    """A hot spot, in a material that conducts better along x."""
    (domain, _, _), (_, _, centre) = sector(random, np.pi), somewhere(random, 2.8)
    x, width = ufl.SpatialCoordinate(domain.mesh), random.uniform(0.1, 0.5)
    diffusion = np.diag([10 ** random.uniform(0, 1.5), 1])
    u = ufl.exp(-((x - ufl.as_vector(centre)) ** 2) / width**2)
    source = -ufl.div(ufl.as_matrix(diffusion) * ufl.grad(u))
    problem = qols.EllipticProblem(domain, diffusion=diffusion, source=source, dirichlet=u)
    near = centre[0], centre[1] + 0.05
    value = np.exp(-((0.05 / width) ** 2))
    return problem, [
        (goals.point(near), value),
        (goals.point(near, "flux", 1), -0.1 / width**2 * value),
        (goals.maximum(), 1.0),
    ]


SINGULAR = [wedge, crosswise, stick_slip, crack]
# Each with the power of ten of the finest accuracy that its reference and its cost allow.
FAMILIES = [
    *((family, -4) for family in 2 * SINGULAR),
    *((family, -5) for family in (tube, lined, hole, couette, notch, bump)),
    *((family, -3.5) for family in (arc, cook, cylinder)),
    *((family, -2.5) for family in (sphere, shaft, beam, pipe)),
]
