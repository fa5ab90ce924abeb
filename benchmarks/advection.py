"""A seeded sweep of advection problems with known answers: each run's bar must hold, or it warns.

python benchmarks/advection.py [first seed] [number of seeds]
"""

import sys
import warnings
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import qols_fenicsx as qols

FORMULATIONS = ("mild", "mild-weak", "second-order", "ultra-weak")


class Run(NamedTuple):
    """One adaptive run. Its `error` is the true one."""

    label: str
    error: float
    bar: float
    has_warned: bool


def layered(dim: int, cells: int, eps: float, b: np.ndarray, wave: np.ndarray, is_robin=False):
    """The problem whose u is a wave, plus a plateau that falls to zero where the flow leaves.

    The plateau is a product of solutions in one variable, so the source does not show its layers.
    """
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    box = create(MPI.COMM_WORLD, *[cells] * dim)

    def parts(x, eps, b, wave, exits, functions):
        rises = [1 - functions.exp(b[i] * (x[i] - exits[i]) / eps) for i in range(dim)]
        plateau = rises[0] * rises[1] * (rises[2] if dim == 3 else 1)
        return functions.sin(1 + sum(wave[i] * x[i] for i in range(dim))) / 2, plateau

    numbers = eps, b, wave, 1.0 * (b > 0)
    constants = [fem.Constant(box, np.array(value, dtype=float)) for value in numbers]
    smooth, plateau = parts(ufl.SpatialCoordinate(box), *constants, ufl)
    a, flow, u = *constants[:2], smooth + plateau
    robin = ufl.as_vector([2, a * ufl.dot(ufl.grad(u), ufl.FacetNormal(box)) + 2 * u])
    problem = qols.EllipticProblem(
        qols.Domain(box),
        diffusion=a,
        advection=flow,
        source=ufl.dot(flow, ufl.grad(smooth)) - a * ufl.div(ufl.grad(smooth)),
        dirichlet=u,
        robin={lambda x: x[0] == numbers[3][0]: robin} if is_robin else None,
    )
    return problem, lambda x: sum(parts(x, *numbers, np))


def run(seed: int, dim: int) -> Run:
    """Adapt for u at a point, which every third time lies within a layer."""
    rng, formulation = np.random.default_rng(seed), FORMULATIONS[seed % 4]
    eps, b = 10 ** -(8 * rng.uniform() ** 1.5), rng.normal(size=dim)
    b /= np.linalg.norm(b)
    x, is_robin = rng.uniform(0.1, 0.9, dim), seed % 5 == 4
    if seed % 3 == 2:
        x[0] = abs((b[0] > 0) - min(0.5, rng.uniform(0.2, 4) * eps / abs(b[0])))
    cells = int(rng.integers(3, 9) if dim == 2 else rng.integers(2, 4))
    problem, exact = layered(dim, cells, eps, b, rng.uniform(-4, 4, dim), is_robin)
    goal, limit = qols.goals.point(x), 6000 if formulation == "ultra-weak" else 3000
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = qols.adapt(
            problem,
            goal=goal,
            tol=2e-2,
            max_dofs=limit,
            degree=2,
            formulation=formulation,
            progress=False,
        ).measure(goal)
    label = f"{seed:3} {dim}D {formulation:12} ε = {eps:.0e}"
    return Run(label, abs(found.value - exact(x)), found.error, bool(seen))


def main(first: int = 0, count: int = 60) -> None:
    """Print each run, and count the misses. Every seventh problem is in 3D."""
    runs = []
    for seed in range(first, first + count):
        runs.append(last := run(seed, 3 if seed % 7 == 6 else 2))
        remark = "warned" if last.has_warned else "MISSED" if last.error > last.bar else ""
        print(f"{last.label}  error {last.error:.1e}  bar {last.bar:.1e}  {remark}", flush=True)
    quiet = [one for one in runs if not one.has_warned]
    misses = sum(one.error > one.bar for one in quiet)
    print(f"{len(quiet)} of {len(runs)} runs ended without a warning; {misses} of them missed.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
