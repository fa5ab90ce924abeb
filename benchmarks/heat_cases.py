"""Seeded problems with radiation, and seeded transients, each with its exact answer.

Run this to count the bars that miss. The tests take the first few of each.
"""

import argparse
import time
import warnings
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.polynomial import legendre
from scipy.integrate import ode

import qols_fenicsx as qols

# The node on an axis has no mass, and so every node gets this much more.
AXIS = 1e-10


def side(axis, value):
    return lambda x: np.isclose(x[axis], value)


def square(n, rng, dim=2):
    """The unit box, with the materials 1 and 2 on the two sides of x = 1/2, and uneven cells."""
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(MPI.COMM_WORLD, *[n] * dim)
    x = mesh.geometry.x
    x[:, 1] += rng.uniform(-0.6, 0.6) * x[:, 1] * (1 - x[:, 1]) * np.cos(3 * x[:, 0])
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    right = dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.5
    return qols.Domain(mesh, None, dmesh.meshtags(mesh, dim, cells, 1 + right.astype(np.int32)))


def radiating(seed):
    """A goal's bar and exact value, for a wave on a hot box that radiates from two faces.

    Every third function is no solution, but is up to a fifth of the temperature away from one.
    """
    rng, dim = np.random.default_rng(seed), 3 if seed % 20 == 19 else 2
    domain, zero = square(2 if dim == 3 else rng.choice([2, 4]), rng, dim), rng.choice([0, -273.15])
    hot, depth, phase = 10 ** rng.uniform(2, 3.5), rng.uniform(0.05, 0.7), rng.uniform(0, 6)
    wave, k = rng.uniform(-3, 3, dim), 10 ** rng.uniform(-1, 2)
    # Radiation's share ranges from a thousandth of conduction's to a thousand times it.
    c, ambient = k / hot**3 * 10 ** rng.uniform(-3, 3), zero + hot * rng.uniform(0, 1.5)
    h = k * rng.choice([0, 1]) * 10 ** rng.uniform(-2, 1)

    def number(value):
        return fem.Constant(domain.mesh, np.asarray(value, dtype=float))

    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    absolute = number(hot) + number(hot * depth) * ufl.sin(ufl.dot(number(wave), x) + number(phase))
    u, flux = absolute + number(zero), number(k) * ufl.grad(absolute)
    lost = number(c) * (absolute**4 - number((ambient - zero) ** 4))
    lost += number(h) * (u - number(ambient))
    right, top, left, is_held = side(0, 1), side(1, 1), side(0, 0), seed % 2
    problem = qols.EllipticProblem(
        domain,
        diffusion=k,
        source=-ufl.div(flux),
        dirichlet={left: u} if is_held else None,
        neumann={right: ufl.dot(flux, n) + lost, top: ufl.dot(flux, n) + lost}
        | {key: ufl.dot(flux, n) for key in [side(1, 0), left][: 2 - is_held]}
        | {side(2, z): ufl.dot(flux, n) for z in (0, 1) if dim == 3},
        convection={right: (h, ambient), top: (h, ambient)},
        radiation={right: (c, ambient), top: (c, ambient)},
        absolute_zero=zero,
    )
    solution = qols.solve(problem, degree=int(rng.integers(1, 4 if dim == 2 else 3)))
    if seed % 3 == 2:
        solution.u.x.array[:] += rng.uniform(-0.2, 0.2) * (solution.u.x.array - zero)

    means = np.exp(0.5j * wave) * np.sinc(wave / (2 * np.pi))
    on_face = hot * depth * np.exp(1j * phase) * np.prod(means[1:])
    goal, exact = [
        (qols.goals.mean(), zero + hot + (on_face * means[0]).imag),
        (qols.goals.boundary_mean(right), zero + hot + (on_face * np.exp(1j * wave[0])).imag),
        (qols.goals.flux(right), k * wave[0] * (on_face * np.exp(1j * wave[0])).real),
        (qols.goals.flux(left), -k * wave[0] * on_face.real),
    ][rng.integers(3 + is_held)]
    return solution.measure(goal), exact


class Layers:
    """Two layers in x, as a slab or a cylinder, by graded spectral elements."""

    def __init__(self, is_round, has_joint, degree=6):
        p = legendre.Legendre.basis(degree)
        points = np.r_[-1, np.sort(p.deriv().roots().real), 1]
        gaps = points[:, None] - points + np.eye(degree + 1)
        self.slopes = p(points)[:, None] / p(points) / gaps
        self.slopes -= np.diag(self.slopes.sum(axis=1))
        half = np.r_[0, 0.25 * 3.0 ** np.arange(-4, 1)]
        half = np.r_[half, 0.5 - half[-2::-1]]
        ends = np.r_[half, 0.5 + half[1:]]
        self.sizes, self.layer = np.diff(ends)[:, None] / 2, (ends[:-1] >= 0.5).astype(int)
        self.x = ends[:-1, None] + self.sizes * (points + 1)
        self.ring = (lambda x: 2 * np.pi * x) if is_round else np.ones_like
        self.weights = self.ring(self.x) * self.sizes * 2 / (degree * (degree + 1) * p(points) ** 2)
        first = degree * np.arange(len(self.layer)) + has_joint * self.layer
        self.nodes = first[:, None] + np.arange(degree + 1)
        self.joint = self.nodes[self.layer == 0][-1, -1], self.nodes[self.layer == 1][0, 0]

    def summed(self, values):
        return np.bincount(self.nodes.ravel(), values.ravel())

    def gained(self, u, conductivity):
        """The heat that conduction brings to each node."""
        flux = conductivity * (u[self.nodes] @ self.slopes.T) / self.sizes
        return -self.summed((self.weights * flux / self.sizes) @ self.slopes)


def advanced(rate, u, start, end):
    """The nodal values of some `Layers` at a later time, by SciPy's BDF."""
    solver = ode(lambda t, u: rate(np.clip(start + t, start + 1e-13, end), u))
    options = {"rtol": 1e-10, "atol": 1e-11, "lband": 6, "uband": 6, "first_step": 1e-12}
    solver.set_integrator("vode", method="bdf", nsteps=20_000, **options)
    u = solver.set_initial_value(u).integrate(end - start)
    assert solver.successful()
    return u.copy()


def layered(seed):
    """The bars and exact values of two layers, which are heated inside and cooled at x = 1.

    Two in five are nonlinear, with radiation, and a conductivity and capacity that depend on u.
    """
    rng = np.random.default_rng(1000 + seed)
    is_round, has_joint, is_held = rng.random(3) < (0.3, 0.4, 0.4)
    k, capacity = 10 ** rng.uniform(-1, 1, 2), 10 ** rng.uniform(-0.5, 0.5, 2)
    joint, h, start = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-1, 1.5), rng.uniform(1, 2, 2)
    start = start if rng.random() < 0.3 else start[[0, 0]]
    power, outside, end = (
        10 ** rng.uniform(-0.5, 1),
        rng.uniform(0.5, 2),
        10 ** rng.uniform(-1.5, 0.7),
    )
    rises, stores, c = rng.uniform(0, 1, 3) * (seed % 5 in (1, 3))
    times = end * np.sort(np.r_[10 ** rng.uniform(-2, 0, 3), 1])
    cut, pace = end * rng.uniform(0.05, 0.9), rng.uniform(2, 15) / end
    profile, factor = [
        (([0, cut, cut], [1, 1, 0]), lambda t: 1.0 * (t <= cut)),
        (([0, cut], [0, 1]), lambda t: min(t / cut, 1)),
        (lambda t: np.sin(pace * t) ** 2,) * 2,
        (lambda t: 1.0 * (t > cut),) * 2,
    ][rng.integers(4)]

    domain, right = square(rng.choice([2, 4]), rng), side(0, 1)

    def law(values, slope):
        if not slope:
            return dict(zip((1, 2), values, strict=True))
        numbers = [fem.Constant(domain.mesh, np.array([v, v * slope])) for v in values]
        return {
            i + 1: qols.nonlinear(lambda u, a=a: a[0] + a[1] * u) for i, a in enumerate(numbers)
        }

    cooling = {
        "convection": {right: (h, outside)},
        "radiation": {right: (c, outside)} if c else None,
    }
    problem = qols.EllipticProblem(
        domain.revolved() if is_round else domain,
        diffusion=law(k, rises),
        capacity=law(capacity, stores),
        source={1: qols.timed(power, profile), 2: 0.0},
        contact={(1, 2): joint} if has_joint else None,
        absolute_zero=0,
        **({"dirichlet": {right: outside}} if is_held else cooling),
    )

    rod = Layers(is_round, has_joint)
    own = rod.layer[:, None]

    def gained(t, u):
        heat = rod.gained(u, k[own] * (1 + rises * u[rod.nodes]))
        heat += rod.summed(rod.weights * (own == 0) * power * factor(t))
        heat[list(rod.joint)] += rod.ring(0.5) * joint * np.diff(u[list(rod.joint)]) * [1, -1]
        return heat

    def entering(t, u):
        cooled = h * (outside - u[-1]) + c * (outside**4 - u[-1] ** 4)
        return -gained(t, u)[-1] if is_held else rod.ring(1.0) * cooled

    def rate(t, u):
        heat = gained(t, u)
        heat[-1] += entering(t, u)
        return heat / (rod.summed(rod.weights * capacity[own] * (1 + stores * u[rod.nodes])) + AXIS)

    masses = rod.weights * capacity[own] + 1e-300
    u, states = rod.summed(masses * start[own]) / rod.summed(masses), {}
    u[-1] = outside if is_held else u[-1]
    for span in pairwise(np.unique([0, cut, *times])):
        states[span[1]] = u = advanced(rate, u, *span)

    cell, node, inner = rng.integers(len(rod.layer)), 3, rod.weights * (own == 0)
    goal, exact = [
        (qols.goals.mean(1), lambda t, u: np.sum(inner * u[rod.nodes]) / inner.sum()),
        (
            qols.goals.point((rod.x[cell, node], rng.random())),
            lambda t, u: u[rod.nodes[cell, node]],
        ),
        (qols.goals.flux(right), entering),
        (qols.goals.boundary_mean((1, 2), within=2), lambda t, u: u[rod.joint[1]]),
    ][rng.integers(4)]
    accuracy = 10 ** rng.uniform(-3 if c else -4, -2)
    initial = dict(zip((1, 2), start, strict=True))
    course = qols.evolve(
        problem, times, initial=initial, goal=goal, accuracy=accuracy, progress=False
    )
    return course.measure(goal), [exact(t, states[t]) for t in times]


def quenched(seed):
    """The bars and exact values of a square that is quenched on two sides, which meet."""
    rng = np.random.default_rng(2000 + seed)
    k, times = 10 ** rng.uniform(-1, 1, 2), np.sort(10 ** rng.uniform(-3, 0, 4))
    domain, place = square(rng.choice([2, 4]), rng), rng.uniform(0, 0.5, 2)
    problem = qols.EllipticProblem(
        domain, diffusion=np.diag(k), dirichlet={side(0, 0): 0.0, side(1, 0): 0.0}
    )
    waves = np.pi * (np.arange(2000) + 0.5)
    goal, weights = [
        (qols.goals.mean(), [1 / waves] * 2),
        (qols.goals.point(place), np.sin(np.outer(place, waves))),
    ][rng.integers(2)]
    terms = 2 / waves * np.array(weights) * np.exp(-np.multiply.outer(np.outer(times, k), waves**2))
    accuracy = 10 ** rng.uniform(-4, -2)
    course = qols.evolve(problem, times, initial=1.0, goal=goal, accuracy=accuracy, progress=False)
    return course.measure(goal), terms.sum(axis=2).prod(axis=1)


def transient(seed):
    """Every fifth is a quenched square, and the others are layered."""
    return (quenched if seed % 5 == 4 else layered)(seed)


def error_over_bar(found, exact):
    """The worst of a transient's times. The exact values are trusted to 1e-7 of the largest."""
    noise = 1e-7 * np.abs(exact).max()
    return max(
        abs(q.value - value) / (q.error + noise) for q, value in zip(found, exact, strict=True)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["radiation", "transients"])
    parser.add_argument("--seeds", type=int, nargs=2, metavar=("FIRST", "END"))
    args = parser.parse_args()
    is_steady, shares = args.kind == "radiation", []
    for seed in range(*(args.seeds or [100 if is_steady else 50])):
        start = time.process_time()
        with warnings.catch_warnings(record=True, action="always") as caught:
            found, exact = radiating(seed) if is_steady else transient(seed)
        share = (
            abs(found.value - exact) / found.error if is_steady else error_over_bar(found, exact)
        )
        is_claimed = found.guaranteed if is_steady else not caught
        shares += [share] * is_claimed
        remark = "" if is_claimed else found.reason if is_steady else caught[0].message
        print(
            f"{seed:3d}  error over bar {share:.3f}  {time.process_time() - start:.1f} s  {remark}",
            flush=True,
        )
    print(
        f"{len(shares)} runs {'are guaranteed' if is_steady else 'do not warn'}, of which "
        f"{np.sum(np.array(shares) > 1)} miss. Error over bar: median {np.median(shares):.2f}, "
        f"largest {max(shares):.2f}."
    )


if __name__ == "__main__":
    main()
