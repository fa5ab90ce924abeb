"""Problems with known answers that were written after the margins of the bars were fixed."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from scipy.optimize import brentq
from ufl.core.expr import Expr

import qols_fenicsx as qols
from benchmarks.estimate_families import (
    CUT,
    Drawn,
    Random,
    at,
    cartesian,
    fan,
    on,
    part,
    poisson,
    quarter,
    ray,
    sector,
    somewhere,
)
from qols_fenicsx import goals


def rectangle(random: Random, low: tuple, high: tuple) -> qols.Domain:
    """A few triangles, with a vertex at the middle of the lower edge."""
    cells = 2 * int(random.integers(1, 4)), int(random.integers(1, 4))
    return qols.Domain(dmesh.create_rectangle(MPI.COMM_WORLD, [low, high], cells))


def laminate(random: Random) -> Drawn:
    """An anisotropic plate that is held along half an edge, with the power 0.5."""
    domain, k = rectangle(random, (-1, 0), (1, 1)), 10 ** random.uniform(-0.5, 0.5)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    u = (x**2 + (y / k) ** 2) ** 0.25 * ufl.sin(ufl.atan2(abs(y) / k, x) / 2)
    problem = qols.EllipticProblem(
        domain, diffusion=np.diag([1, k**2]), dirichlet=u, neumann={ray(np.pi): 0.0}
    )
    point = somewhere(random, np.pi)[2]
    root = np.sqrt(point[0] + 1j * abs(point[1]) / k)
    return problem, [
        (goals.point(point), root.imag),
        (goals.point(point, "flux", 0), (0.5 / root).imag),
    ]


def junction(random: Random) -> Drawn:
    """A poor conductor on a held edge beside a good one, with powers from 0.04 to 0.39."""
    contrast, mesh = 10 ** random.uniform(0.3, 2.5), fan(random, np.linspace(0, np.pi, 3))
    k, (x, y) = 2 / np.pi * np.arctan(contrast**-0.5), ufl.SpatialCoordinate(mesh)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    tags = 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0)

    def u(r: Expr, t: Expr) -> Expr:
        good = np.tan(k * np.pi / 2) * ufl.cos(k * (np.pi - t))
        return r**k * ufl.min_value(ufl.sin(k * t), good)

    problem = qols.EllipticProblem(
        qols.Domain(mesh, None, dmesh.meshtags(mesh, 2, cells, tags.astype(np.int32))),
        diffusion={1: 1.0, 2: contrast},
        dirichlet=u(ufl.sqrt(x**2 + y**2), ufl.atan2(abs(y), x)),
        neumann={ray(np.pi): 0.0},
    )
    r, t, point = somewhere(random, np.pi)
    return problem, [(goals.point(point), float(u(r, t)))]


def sheared(random: Random) -> Drawn:
    """Half of a sheared crack, in plane stress, whose ligament is moved as r^0.5."""
    (domain, r, t), (a, b, x) = sector(random, np.pi), somewhere(random, np.pi)
    nu = poisson(random)

    def displacement(r: Expr, t: Expr) -> tuple[Expr, Expr]:
        size, kappa = (1 + nu) * r**0.5, (3 - nu) / (1 + nu)
        along = size * ufl.sin(t / 2) * (kappa + 2 + ufl.cos(t))
        return along, -size * ufl.cos(t / 2) * (kappa - 2 + ufl.cos(t))

    problem = qols.ElasticityProblem(
        domain,
        young=1,
        poisson=nu,
        plane="stress",
        displacement=displacement(r, t),
        traction={ray(np.pi): (0, 0)},
    )
    stress = -np.sin(b / 2) * (2 + np.cos(b / 2) * np.cos(1.5 * b)) / a**0.5
    return problem, [
        (goals.point(x, component=0), float(displacement(a, b)[0])),
        (goals.point(x, "stress", (0, 0)), stress),
    ]


def step(random: Random) -> Drawn:
    """A flow around an inner corner (Dean and Montagnon), with powers from 0.5 to 0.64."""
    half = np.pi * random.uniform(0.68, 0.97)
    k = brentq(lambda k: np.sin(2 * k * half) + k * np.sin(2 * half), 0.45, 0.7)
    (domain, r, t), (a, b, x) = sector(random, 2 * half), somewhere(random, 1.8 * half)
    c, d = np.cos((k - 1) * half), np.cos((k + 1) * half)

    def velocity(r: Expr, t: Expr) -> tuple[Expr, Expr]:
        s = t - half
        stream = c * ufl.cos((k + 1) * s) - d * ufl.cos((k - 1) * s)
        slope = d * (k - 1) * ufl.sin((k - 1) * s) - c * (k + 1) * ufl.sin((k + 1) * s)
        return cartesian(r**k * slope, -(k + 1) * r**k * stream, t)

    return qols.StokesProblem(domain, velocity=velocity(r, t)), [
        (goals.point(x, component=1), float(velocity(a, b)[1])),
        (goals.point(x, "vorticity"), 4 * k * d * a ** (k - 1) * np.cos((k - 1) * (b - half))),
    ]


def prism(random: Random) -> Drawn:
    """A block that is held on half a face, with the power 0.5 along an edge in 3D."""
    mesh = dmesh.create_box(MPI.COMM_WORLD, [(-1, 0, 0), (1, 1, 1)], (2, 1, 2))
    (x, y, z), slope = ufl.SpatialCoordinate(mesh), random.uniform(0, 1)
    u = (x**2 + y**2) ** 0.25 * ufl.sin(ufl.atan2(abs(y), x) / 2) * (1 + slope * z)
    free = {lambda x: (x[1] < 1e-9) & (x[0] < 1e-9): 0.0}
    problem = qols.EllipticProblem(qols.Domain(mesh), dirichlet=u, neumann=free)
    a, b, height = random.uniform(-0.8, 0), random.uniform(0, 0.6), random.uniform(0.2, 0.8)
    return problem, [(goals.point((a, b, height)), np.sqrt(a + 1j * b).imag * (1 + slope * height))]


def flamant(random: Random) -> Drawn:
    """A plate under a force that acts just outside it."""
    domain, depth = rectangle(random, (-1, 0), (1, 1)), random.uniform(0.15, 0.6)
    x = ufl.SpatialCoordinate(domain.mesh) + ufl.as_vector((0, depth))
    traction = x[1] * x * ufl.dot(x, ufl.FacetNormal(domain.mesh)) / ufl.dot(x, x) ** 2
    problem = qols.ElasticityProblem(
        domain, young=1, poisson=poisson(random), plane="stress", traction=traction
    )
    a, b = somewhere(random, np.pi)[2] + np.array([0, depth])
    return problem, [
        (goals.point((a, b - depth), "von_mises"), b / (a**2 + b**2)),
        (goals.maximum("von_mises"), 1 / depth),
    ]


def rotor(random: Random) -> Drawn:
    """A spinning disc with a bore."""
    b, nu = random.uniform(1.5, 8), poisson(random)
    problem = qols.ElasticityProblem(
        quarter(1, b),
        young=1,
        poisson=nu,
        plane="stress",
        force=lambda x: x,
        symmetry=[at(0, 0), at(1, 0)],
    )
    inner, outer = ((3 + nu) * b**2 + 1 - nu) / 4, (3 + nu + (1 - nu) * b**2) / 4
    return problem, [
        (goals.maximum("von_mises"), inner),
        (goals.point((0, b), component=1), b * outer),
        (goals.point((0.6, 0.8), "von_mises"), inner),
    ]


def waves(random: Random) -> Drawn:
    """Eddies in a box, driven by a force."""
    domain, k = rectangle(random, (0, 0), (1, 1)), random.uniform(2, 9)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    u = ufl.as_vector((ufl.sin(k * x) * ufl.cos(k * y), -ufl.cos(k * x) * ufl.sin(k * y)))
    force = 2 * k**2 * u + ufl.grad(ufl.sin(3 * x * y))
    a, b = (np.pi / 2 - random.uniform(0.2, 1.2, 2)) / k
    return qols.StokesProblem(domain, force=force, velocity=u), [
        (goals.point((a, b), component=0), np.sin(k * a) * np.cos(k * b)),
        (goals.point((a, b), "vorticity"), 2 * k * np.sin(k * a) * np.sin(k * b)),
        (goals.integral((1, 0)), (1 - np.cos(k)) * np.sin(k) / k**2),
    ]


def fin(random: Random) -> Drawn:
    """A layer in which heat decays from a wall whose temperature varies."""
    domain, m = rectangle(random, (-1, 0), (1, 1)), 10 ** random.uniform(0.3, 1.5)
    (x, y), k = ufl.SpatialCoordinate(domain.mesh), np.hypot(m, 1)
    problem = qols.EllipticProblem(domain, reaction=m**2, dirichlet=ufl.cos(x) * ufl.exp(-k * y))
    a, b = random.uniform(-0.8, 0.8), random.uniform(0.2, 1.5) / k
    return problem, [
        (goals.point((a, b)), np.cos(a) * np.exp(-k * b)),
        (goals.point((a, 0), "flux", 1), -k * np.cos(a)),
        (goals.maximum("flux"), k),
    ]


def eccentric(random: Random) -> Drawn:
    """Heat between two circles that are not concentric."""
    b = random.uniform(1.5, 4)
    e = (b - 1) * random.uniform(0.2, 0.8)
    domain = part(
        f"Disk(1) = {{{e}, 0, 0, {b}}}; Disk(2) = {{0, 0, 0, 1}};" + CUT.format("Surface")
    )
    problem = qols.EllipticProblem(domain, dirichlet={on(1): 1.0, lambda x: ~on(1)(x): 0.0})
    # Both circles are level lines of the distances' ratio from the poles -s and -1/s.
    s, drop = (
        np.exp(np.arccosh((b**2 - 1 - e**2) / (2 * e))),
        np.arccosh((b**2 + 1 - e**2) / (2 * b)),
    )
    x = -1 - (b - e - 1) * random.uniform(0.1, 0.8)
    return problem, [
        (goals.point((x, 0)), 1 - np.log(abs((s * x + 1) / (x + s))) / drop),
        (goals.maximum("flux"), (s + 1) / (s - 1) / drop),
    ]


SINGULAR = [laminate, junction, sheared, prism]
# Each with the power of ten of the finest accuracy that its cost allows.
FAMILIES = [
    *((family, -4) for family in (laminate, junction, sheared, step)),
    (prism, -2.7),
    *((family, -4) for family in (flamant, rotor, waves, fin, eccentric)),
]
