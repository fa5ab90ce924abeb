"""Data that jump or kink anywhere: each interval holds the exact value, and is guaranteed."""

from itertools import product

import numpy as np
import pytest
import ufl
from helpers import box, side
from scipy.integrate import quad

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.forms.compiling import Constant

ROLES = ("source", "neumann", "diffusion", "dirichlet", "weight", "source_flux", "reaction")
pytestmark = pytest.mark.filterwarnings("ignore:.*max_dofs")

QUIET = {"degree": 2, "progress": False}


class Profile:
    """A positive function of x with a jump or a kink, often just beside a line of the mesh."""

    def __init__(self, rng, cells, is_jump):
        self.place = rng.uniform(0.05, 0.95)
        if rng.integers(2):
            line = rng.integers(1, 4 * cells) / (4 * cells)
            self.place = line + rng.choice([-1, 1]) * 10 ** rng.uniform(-9, -2)
        self.base, size = rng.uniform(1, 3), 10 ** rng.uniform(-3, 1)
        self.step, self.slope = (size, 0.0) if is_jump else (0.0, size)
        self.wave = rng.integers(2) * rng.uniform(0, 0.5)

    def __call__(self, x):
        beyond = np.where(x > self.place, self.step + self.slope * (x - self.place), 0)
        return self.base + self.wave * np.sin(3 * x) + beyond

    def datum(self, mesh, is_numpy):
        if is_numpy:
            return lambda x: self(np.asarray(x[0], dtype=float))
        x = ufl.SpatialCoordinate(mesh)[0]
        numbers = self.place, self.base, self.step, self.slope, self.wave
        place, base, step, slope, wave = (Constant(mesh, np.float64(n)) for n in numbers)
        beyond = ufl.conditional(x > place, step, 0) + slope * ufl.max_value(x - place, 0)
        return base + wave * ufl.sin(3 * x) + beyond

    def integral(self, of=lambda x, p: p):
        ranges = (0, self.place), (self.place, 1)
        return sum(
            quad(lambda x: of(x, self(x)), *ends, epsrel=1e-13, epsabs=0)[0] for ends in ranges
        )


def drawn(dim, role, is_numpy, seed):
    """A problem, a goal, and its value from conservation or from the solution in one dimension."""
    rng = np.random.default_rng([dim, ROLES.index(role), is_numpy, seed])
    cells = int(rng.integers(2, 6 if dim == 2 else 3))
    domain = qols.Domain(box(dim, cells))
    profile = Profile(rng, cells, role != "dirichlet" and rng.integers(3) > 0)
    p, left, floor = profile.datum(domain.mesh, is_numpy), {side(0, 0): 0.0}, {side(1, 0): 0.0}
    whole, moment = profile.integral(), profile.integral(lambda x, p: p * (x - x**2 / 2))
    data, goal, exact = {
        "source": [
            ({"source": p, "dirichlet": left}, goals.mean(), moment),
            ({"source": p, "dirichlet": floor}, goals.flux(side(1, 0)), -whole),
        ],
        "neumann": [
            ({"neumann": {side(1, 1): p}, "dirichlet": floor}, goals.mean(), whole / 2),
            ({"neumann": {side(1, 1): p}, "dirichlet": floor}, goals.flux(side(1, 0)), -whole),
        ],
        "diffusion": [
            (
                {"diffusion": p, "dirichlet": left | {side(0, 1): 1.0}},
                goals.flux(side(0, 1)),
                1 / profile.integral(lambda _, p: 1 / p),
            ),
            (
                {"diffusion": p, "dirichlet": floor | {side(1, 1): 1.0}},
                goals.flux(side(1, 1)),
                whole,
            ),
        ],
        "dirichlet": [({"dirichlet": floor | {side(1, 1): p}}, goals.flux(side(1, 0)), -whole)] * 2,
        "weight": [({"source": 1.0, "dirichlet": left}, goals.integral(p), moment)] * 2,
        "source_flux": [
            (
                {"source_flux": (p, *[0.0] * (dim - 1)), "dirichlet": left},
                goals.boundary_mean(side(0, 1)),
                -whole,
            )
        ]
        * 2,
        # With u = 1, the reaction takes up the source.
        "reaction": [
            ({"reaction": p, "source": p, "dirichlet": {side(0, 0): 1.0}}, goals.integral(p), whole)
        ]
        * 2,
    }[role][rng.integers(2)]
    return qols.EllipticProblem(domain, **data), goal, exact


def check(dim, role, is_numpy, seed, adapts):
    problem, goal, exact = drawn(dim, role, is_numpy, seed)
    found = []

    def measure(solution):
        found.append(solution.measure(goal))

    if adapts:
        qols.adapt(problem, goal=goal, accuracy=1e-9, max_dofs=200 * dim, callback=measure, **QUIET)
    else:
        measure(qols.solve(problem, formulation="second-order"))
    for quantity in found:
        assert not quantity.guaranteed or abs(quantity.value - exact) <= quantity.error + 1e-15
    return found


@pytest.mark.parametrize(
    ("dim", "role", "is_numpy"),
    [
        pytest.param(*case, marks=[pytest.mark.parallel] * (case[1] in ("source", "neumann")))
        for case in [*product([2], ROLES, [False, True]), *product([3], ROLES[:4], [False, True])]
    ],
)
def test_no_guaranteed_interval_misses(dim, role, is_numpy):
    found = check(dim, role, is_numpy, 0, adapts=True)
    if dim == 2:
        found += check(dim, role, is_numpy, 1, adapts=role not in ROLES[:4])
    assert found[-1].guaranteed
