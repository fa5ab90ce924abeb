"""Goals of elliptic problems: each interval holds the exact value, and shrinks as it should."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, integral, rate, side, warped
from mesh.parts import shell
from problems.test_interior_conditions import halves

import qols_fenicsx as qols
from qols_fenicsx import examples, goals
from qols_fenicsx.examples.domains import QUADRANTS, squares

SECOND_ORDER = {"formulation": "second-order"}


def holds(quantity, exact, slack=0):
    return abs(quantity.value - exact) <= quantity.error + slack


@pytest.mark.parametrize(
    ("corners", "exact", "digits", "accuracy"),
    [([(0, 0)], 0.0351442537, 5e-11, 1e-8), (QUADRANTS[:3], 0.2140758, 5e-8, 1e-6)],
    ids=["square", "l-shape"],
)
def test_torsion_is_enclosed_on_every_level(corners, exact, digits, accuracy):
    problem = qols.EllipticProblem(squares(WORLD, corners), source=1.0, dirichlet=0.0)
    solution = qols.adapt(problem, goal=goals.integral(1.0), accuracy=accuracy)
    assert all(holds(level, exact, digits) for level in solution.history)
    assert solution.history[-1].error <= accuracy * exact


def test_a_goal_converges_at_twice_the_rate_of_the_energy():
    problem = qols.EllipticProblem(squares(WORLD, QUADRANTS[:3]), source=1.0, dirichlet=0.0)
    goal = goals.mean()
    solution = qols.adapt(problem, goal=goal, max_dofs=3000, degree=2, **SECOND_ORDER)
    assert solution.measure(goal) is solution.measure(goals.mean())
    assert rate(solution.history, least=300) == pytest.approx(1, abs=0.15)
    assert rate(solution.history, [level.error for level in solution.history], 300) > 1.85


def test_a_point_is_refined_for_where_its_error_comes_from():
    problem = qols.EllipticProblem(qols.Domain(box(2, 3)), source=1.0, dirichlet=0.0)
    (x, y), k = (0.4, 0.33), np.pi * np.arange(1, 40, 2)
    waves = 4 / k**3 * np.sin(k * x) * np.cosh(k * (y - 0.5)) / np.cosh(k / 2)
    solution = qols.adapt(problem, goal=goals.point((x, y)), accuracy=1e-3, degree=1)
    assert len(solution.history) <= 11
    assert all(holds(level, x * (1 - x) / 2 - waves.sum()) for level in solution.history)


def test_nafems_t4():
    goal = goals.point((0.6, 0.2))
    solution = qols.adapt(examples.nafems_t4(), goal=goal, accuracy=1e-6)
    assert all(holds(level, 18.253757, 5e-7) for level in solution.history)
    assert solution.measure(goal).relative <= 1e-6
    assert "point" in solution.measure(goal).reason


@pytest.mark.parametrize(
    ("dim", "speed"), [pytest.param(2, None, marks=pytest.mark.parallel), (2, 4.0), (3, None)]
)
def test_every_goal_on_every_kind_of_facet(dim, speed):
    domain = warped(dim, 4 if dim == 2 else 2)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    u = ufl.exp(x[0]) * ufl.cos(2 * x[1])
    flux = ufl.dot(2 * ufl.grad(u), n)
    problem = qols.EllipticProblem(
        domain,
        diffusion=2.0,
        advection=speed and (speed, 0.0),
        reaction=1.0,
        source=(7 + (speed or 0)) * u,
        dirichlet={side(0, 0): u},
        robin={side(0, 1): (3.0, flux + 3 * u)},
        neumann=flux,
    )
    solution, along, e = qols.solve(problem, **SECOND_ORDER), np.sin(2) / 2, np.e
    expected = {
        goals.flux(side(0, 0)): -2 * along,
        goals.boundary_mean(lambda y: (y[0] == 0) | (y[0] == 1)): (1 + e) * along / 2,
    }
    if dim == 2 and not speed:
        expected[goals.integral(lambda y: y[0])] = along
        expected[goals.flux(side(0, 1))] = 2 * e * along
        expected[goals.flux(side(1, 1))] = -4 * np.sin(2) * (e - 1)
    for goal, value in expected.items():
        quantity = solution.measure(goal)
        assert quantity.guaranteed
        assert holds(quantity, value)
        assert quantity.relative < (2e-3 if dim == 2 else 3e-2)


def test_a_flux_beside_other_dirichlet_facets_is_estimated():
    problem = qols.EllipticProblem(qols.Domain(box(2, 4)), source=1.0, dirichlet=0.0)
    quantity = qols.solve(problem, **SECOND_ORDER).measure(goals.flux(side(0, 0)))
    assert "touch" in quantity.reason
    assert holds(quantity, -0.25, 1e-12)
    assert quantity.relative < 0.02


def test_dirichlet_data_that_jump_leave_an_estimate():
    hot = {side(1, 1): 1.0, side(0, 0): 0.0, side(0, 1): 0.0, side(1, 0): 0.0}
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), dirichlet=hot)
    solution = qols.adapt(problem, goal=goals.mean(), accuracy=1e-2, degree=2, **SECOND_ORDER)
    assert "jump" in solution.measure(goals.mean()).reason
    assert all(holds(level, 0.25) for level in solution.history)
    assert solution.measure(goals.mean()).relative <= 1e-2


def test_what_enters_a_log_normal_medium_leaves_it():
    domain = qols.Domain(box(2, 8))
    space = fem.functionspace(domain.mesh, ("DG", 0))
    logarithms, permeability = np.random.default_rng(3).normal(0, 2, (8, 8)), fem.Function(space)
    permeability.interpolate(lambda x: np.exp(logarithms[*(8 * x[:2]).astype(int)]))
    problem = qols.EllipticProblem(
        domain, diffusion=permeability, dirichlet={side(0, 0): 1.0, side(0, 1): 0.0}
    )
    solution = qols.solve(problem, **SECOND_ORDER)
    inflow, outflow = (solution.measure(goals.flux(side(0, end))) for end in (0, 1))
    assert inflow.value == pytest.approx(-outflow.value, rel=1e-9)
    normal = ufl.dot(solution.certify().flux, ufl.FacetNormal(domain.mesh))
    assert abs(integral(normal * ufl.ds)) < 1e-13 * inflow.value

    goal = goals.flux(side(0, 0))
    converged = qols.adapt(problem, goal=goal, accuracy=0.02, degree=2, **SECOND_ORDER).measure(
        goal
    )
    assert converged.error < inflow.error / 5
    assert holds(inflow, converged.value, -converged.error)


def test_the_flux_through_a_curved_shell():
    problem = qols.EllipticProblem(shell(2, 0.52, 5), dirichlet={"inner": 1.0, "outer": 0.0})
    solution = qols.adapt(problem, goal=goals.flux("inner"), accuracy=5e-7, **SECOND_ORDER)
    assert solution.history[-1].value == pytest.approx(2 * np.pi / np.log(2), rel=1e-6)


@pytest.mark.parallel
def test_goals_on_interior_facets():
    domain, ends = halves(2), {side(0, 0): 0.0, side(0, 1): 0.0}
    plate = qols.EllipticProblem(domain, source=1.0, dirichlet=ends | {1: 1.0})
    quantity = qols.solve(plate, **SECOND_ORDER).measure(goals.flux(1))
    assert (quantity.value, quantity.error) == pytest.approx((3.5, 0), abs=1e-7)
    plain = qols.solve(qols.EllipticProblem(domain, source=1.0, dirichlet=ends), **SECOND_ORDER)
    assert plain.measure(goals.boundary_mean(1)).value == pytest.approx(1 / 8)
    with pytest.raises(ValueError, match="without a condition"):
        plain.measure(goals.flux(1))


def test_the_mean_of_a_material_that_floats():
    mesh = box(2, 4)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    is_left = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.5
    domain = qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, 2, cells, is_left.astype(np.int32)))
    problem = qols.EllipticProblem(domain, source=lambda x: np.pi**2 * ufl.cos(np.pi * x[0]))
    quantity = qols.solve(problem, **SECOND_ORDER).measure(goals.mean(1))
    assert holds(quantity, 2 / np.pi)
    assert quantity.relative < 1e-4


def test_keys_and_weights_mean_on_every_level_what_they_meant_on_the_first():
    domain = qols.Domain(box(2, 2))
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = qols.EllipticProblem(domain, source=1.0, dirichlet={side(0, 0): 0.0})
    weighted = goals.integral(x[1])
    keywords = {"marking": "uniform", "max_dofs": 200, "degree": 2, **SECOND_ORDER}
    solution = qols.adapt(problem, goal=weighted, **keywords)
    assert solution.measure(weighted).value == pytest.approx(1 / 6)
    # Only the facet up to x = 1/2 passes on the first mesh.
    partly = goals.boundary_mean(lambda y: (y[1] == 0) & (y[0] < 0.9))
    assert solution.measure(partly).value == pytest.approx(5 / 24)


@pytest.mark.parametrize(
    ("goal", "error", "message"),
    [
        (lambda: "mean", TypeError, "qols.goals"),
        (lambda: goals.mean(side(0, 0)), TypeError, "tag or a group name"),
        (lambda: goals.mean("copper"), ValueError, "goals.mean.*'copper'"),
        (lambda: goals.flux(None), TypeError, "predicate"),
        (lambda: goals.flux(side(0, 2)), ValueError, "goals.flux.*no boundary facet"),
        (lambda: goals.integral((1.0, 0.0)), ValueError, "scalar weight"),
        (lambda: goals.point((2, 2)), ValueError, "outside"),
        (lambda: goals.point((0, np.nan)), ValueError, "not finite"),
        (lambda: goals.point((0, 0), "pressure"), ValueError, "field must be"),
        (lambda: goals.point((0, 0), "u", 1), ValueError, "component"),
        (lambda: goals.force(side(0, 0), (0, 0)), ValueError, "not zero"),
        (lambda: goals.force(side(0, 0), (1, 0)), TypeError, "flows and solids"),
    ],
)
def test_a_bad_goal_is_named(goal, error, message):
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), source=1.0, dirichlet=0.0)
    with pytest.raises(error, match=message):
        qols.solve(problem, **SECOND_ORDER).measure(goal())
