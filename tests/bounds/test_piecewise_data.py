"""Data that jump or kink anywhere: each interval holds the exact value, and is guaranteed."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, side
from mesh.parts import shell
from scipy.integrate import quad

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.bounds.prager_synge import bound
from qols_fenicsx.forms.compilation import Constant

ROLES = ("source", "neumann", "diffusion", "dirichlet", "weight", "source_flux", "reaction")
pytestmark = pytest.mark.filterwarnings("ignore:.*max_dofs")

PARALLEL = (2, "source", True), (3, "neumann", False)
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
    profile = Profile(rng, cells, rng.integers(3) > (role == "dirichlet"))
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
        pytest.param(*case, marks=[pytest.mark.parallel] * (case in PARALLEL))
        for case in [*product([2], ROLES, [False, True]), *product([3], ROLES[:4], [False, True])]
    ],
)
def test_no_guaranteed_interval_misses(dim, role, is_numpy):
    found = check(dim, role, is_numpy, 0, adapts=True)
    if dim == 2:
        found += check(dim, role, is_numpy, 1, adapts=role not in ROLES[:4])
    assert found[-1].guaranteed or "Dirichlet data jump" in found[-1].reason


def test_a_table_of_sources_reaches_an_accuracy_with_a_guarantee():
    places, values = np.array([0, 0.23, 0.52, 0.81, 1]), np.array([1, 3.5, 0.5, 2, 4])
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 3)),
        source=lambda x: np.interp(x[0], places, values),
        dirichlet={side(0, 0): 0.0},
    )
    mean = qols.adapt(problem, goal=goals.mean(), accuracy=1e-7, **QUIET).measure(goals.mean())
    exact = quad(lambda x: np.interp(x, places, values) * (x - x**2 / 2), 0, 1, points=places)[0]
    assert mean.guaranteed
    assert abs(mean.value - exact) <= mean.error <= 1e-7 * exact


def test_a_source_that_is_unbounded_at_its_jump_has_no_guarantee():
    def source(x):
        return ufl.conditional(x[0] > 0.4137, abs(x[0] - 0.4137) ** -0.9, 0)

    problem = qols.EllipticProblem(qols.Domain(box(2, 4)), source=source, dirichlet=0.0)
    zero = fem.Function(fem.functionspace(problem.domain.mesh, ("P", 2)))
    assert "quadrature" in bound(problem, zero).certificate.reason


@pytest.mark.parametrize("place", [0.25 + 1e-4, 0.4137])
def test_the_energy_bound_sees_a_layer_beside_a_facet(place):
    domain = qols.Domain(box(2, 4))
    edge, x = Constant(domain.mesh, place), ufl.SpatialCoordinate(domain.mesh)[0]
    layer = ufl.conditional(ufl.And(x > 0.25, x < edge), 0.01, 1.0)
    problem = qols.EllipticProblem(
        domain, diffusion=layer, dirichlet={side(0, 0): 0, side(0, 1): 1}
    )
    line = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    line.interpolate(lambda y: y[0])
    certificate, width = bound(problem, line).certificate, place - 0.25
    error = np.sqrt(1 - 0.99 * width - 1 / (1 + 99 * width))
    assert certificate.guaranteed
    assert error <= certificate.error < 3 * error


def test_a_heater_on_curved_cells_is_enclosed():
    problem = qols.EllipticProblem(
        shell(2, 0.9, 4), source=lambda x: ufl.conditional(x[0] > 0.3, 1, 0), dirichlet={"outer": 0}
    )
    heat = qols.solve(problem, test_spaces="minimal").measure(goals.flux("outer"))
    cap = [r**2 * np.arccos(0.3 / r) - 0.3 * np.sqrt(r**2 - 0.09) for r in (1, 2)]
    assert heat.guaranteed
    assert heat.relative < 1e-3
    # The bar is for the mesh's own shape.
    assert abs(heat.value - (cap[0] - cap[1])) <= heat.error + 1e-4 * abs(heat.value)


@pytest.mark.parametrize(("kind", "is_numpy"), [("solid", True), ("flow", False)])
def test_an_estimate_is_not_fooled_by_two_exact_solves_of_the_wrong_load(kind, is_numpy):
    def load(x):
        return 1.0 * (x[0].copy() < 0.9995) if is_numpy else ufl.conditional(x[0] < 0.9995, 1, 0)

    # With the load on the whole lid, this would be simple shear.
    domain, floor = qols.Domain(box(2, 2)), {side(1, 0): (0, 0)}
    shear = {side(1, 1): (load, 0.0), side(0, 0): (0, -1), side(0, 1): (0, 1)}
    if kind == "solid":
        problem = qols.ElasticityProblem(
            domain, young=1, poisson=0, displacement=floor, traction=shear
        )
    else:
        problem = qols.StokesProblem(domain, velocity=floor, traction=shear)
    force = qols.solve(problem).measure(goals.force(side(1, 0), (1, 0)))
    assert abs(force.value - 0.9995) <= force.error < 0.01


@pytest.mark.parallel
def test_sources_that_do_not_balance_get_no_guarantee():
    def plate(excess):
        def source(x):
            return ufl.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.01) - cooling

        cooling = Constant(domain.mesh, (1 - excess) * np.pi / 100)
        return qols.EllipticProblem(domain, source=source)

    domain, goal = qols.Domain(box(2, 2)), goals.boundary_mean(side(0, 0))
    with pytest.raises(ValueError, match="must be zero"):
        plate(0.5)
    solution = qols.solve(plate(1e-3), formulation="second-order")
    for result in solution.certify(), solution.measure(goal):
        assert "no solution" in result.reason
        assert not result.resolved
    with pytest.warns(RuntimeWarning, match="no solution"):
        assert len(qols.adapt(plate(1e-3), accuracy=1e-3, **QUIET).history) == 1
    assert qols.solve(plate(0), formulation="second-order").measure(goal).guaranteed


def test_a_heater_beside_a_vertex_may_balance_a_cooler():
    heater = {side(1, 1): lambda x: ufl.conditional(x[0] < 0.502, 1.0, 0.0), side(1, 0): -0.502}
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), neumann=heater)
    mean = qols.solve(problem, formulation="second-order").measure(goals.boundary_mean(side(1, 1)))
    assert mean.guaranteed
    assert abs(mean.value - 0.251) <= mean.error


def test_a_diffusion_that_is_negative_in_a_thin_layer_is_refused():
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 2)), diffusion=lambda x: ufl.conditional(x[0] < 1e-3, -1, 1), dirichlet=0
    )
    with pytest.raises(ValueError, match="positive definite"):
        bound(problem, fem.Function(fem.functionspace(problem.domain.mesh, ("P", 1))))


@pytest.mark.parametrize("offset", [293.15, 1e7 / 3])
def test_the_bar_counts_the_rounding_of_a_large_offset(offset):
    domain = qols.Domain(box(2, 2))
    warm = Constant(domain.mesh, offset) + ufl.SpatialCoordinate(domain.mesh)[0] / 7
    problem = qols.EllipticProblem(domain, dirichlet={side(1, 0): offset, side(1, 1): warm})
    heat = qols.solve(problem, formulation="second-order").measure(goals.flux(side(1, 0)))
    assert heat.guaranteed
    assert abs(heat.value + 1 / 14) <= heat.error < 1e-13 * offset
