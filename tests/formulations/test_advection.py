"""Strong advection: the outflow must not reach upstream, and its layer must not go unnoticed."""

import numpy as np
import pytest
import ufl
from helpers import box, side

import qols_fenicsx as qols
from benchmarks import advection
from qols_fenicsx import goals


@pytest.mark.parametrize("formulation", advection.FORMULATIONS)
def test_an_oblique_flow_keeps_its_plateau(formulation):
    points = np.array([[0.2, 0.3], [0.5, 0.5], [0.3, 0.8]])
    for eps, b in (1e-3, [0.6, -0.8]), (1e-8, [-1.0, 0.3]):
        problem, exact = advection.layered(2, 6, eps, np.array(b), np.array([2.0, -3.0]))
        solution = qols.solve(problem, formulation=formulation, solver="direct")
        assert solution.evaluate(points) == pytest.approx(exact(points.T), abs=5e-3)
        # A layer of height one has the energy b·n / 2 for each length.
        assert solution.estimator == pytest.approx(np.sqrt(np.abs(b).sum() / 2), rel=0.02)


@pytest.mark.parallel
def test_a_robin_outflow_is_released_too():
    b, x = np.array([0.8, 0.6]), np.array([0.6, 0.4])
    problem, exact = advection.layered(2, 6, 1e-6, b, np.array([2.0, -3.0]), is_robin=True)
    assert qols.solve(problem).evaluate([x])[0] == pytest.approx(exact(x), abs=5e-3)


def test_the_outflow_still_holds_where_nothing_else_fixes_u():
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 4)), diffusion=1e-3, advection=(1.0, 0.0), dirichlet={side(0, 1): 2.0}
    )
    assert qols.solve(problem).evaluate([[0.5, 0.5]])[0] == pytest.approx(2)


@pytest.mark.parametrize("seed", [0, 8])
def test_bars_hold_in_the_sweep(seed):
    run = advection.run(seed, 2)
    assert not run.has_warned
    assert run.error <= run.bar


@pytest.mark.parametrize("peclet", [10, 40, 1e4])
def test_a_layer_is_counted_whether_it_is_resolved_or_not(peclet):
    solution = qols.solve(qols.examples.advection(peclet).refined(7), solver="direct")
    x, y = np.meshgrid(1 - np.geomspace(1e-8, 1, 2000), np.arange(0.01, 1, 0.07))
    values = solution.evaluate(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    errors = values - np.exp(peclet * (x - 1))
    error = np.sqrt(np.sum(np.diff(errors) ** 2 / -np.diff(x)) / len(y) / peclet)
    certificate = solution.certify()
    assert certificate.guaranteed
    assert error <= certificate.error
    assert 0.7 * error < solution.estimator < 2 * error


def test_goals_within_an_unresolved_layer_say_so():
    solution = qols.solve(qols.examples.advection(1e6).refined(4))
    within, outside = (solution.measure(goals.point((x, 0.4))) for x in (1 - 1e-6, 0.9))
    assert abs(within.value - np.exp(-1)) <= within.error
    assert abs(outside.value) + outside.error < 1e-9
    assert not solution.measure(goals.maximum()).resolved


def test_an_eddy_that_the_mesh_flattens_is_counted():
    domain, eps = qols.Domain(box(2, 6)), 1e-5
    x = ufl.SpatialCoordinate(domain.mesh)
    u = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    flow, source = ufl.perp(ufl.grad(u)), 2 * np.pi**2 * eps * u
    problem = qols.EllipticProblem(
        domain, diffusion=eps, advection=flow, source=source, dirichlet=0
    )
    solution = qols.solve(problem, solver="direct")
    found = solution.measure(goals.point((0.5, 0.5)))
    assert 0.5 < abs(found.value - 1) <= found.error
    assert solution.estimator > 0.7 * np.pi * np.sqrt(eps / 2)  # The energy of u.
