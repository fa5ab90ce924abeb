"""Convection, radiation, data that depend on u, and bodies of revolution."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side
from scipy.optimize import brentq
from scipy.special import i0, i1

import qols_fenicsx as qols
from benchmarks import heat_cases

LEFT, RIGHT, goals = side(0, 0), side(0, 1), qols.goals
ENDS = qols.union(side(1, 0), side(1, 1))


def square(**data):
    return qols.EllipticProblem(qols.Domain(box(2, 2)), **data)


def enclosed(problem, goal, exact, accuracy=1e-5):
    found = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=False).measure(goal)
    assert abs(found.value - exact) <= found.error <= accuracy * abs(found.value)
    return found


def test_a_smooth_part_of_the_error_hides_no_singular_one():
    """With k = 1 + u, the function u + u²/2 solves the linear problem."""
    half = {lambda x: (x[1] < 1e-9) & (x[0] < 0.5 + 1e-9): 0.0}
    domain, point = qols.Domain(dmesh.create_unit_square(WORLD, 4, 4)), goals.point((0.75, 0.25))
    linear = qols.EllipticProblem(domain, source=1.0, dirichlet=half)
    known = qols.adapt(linear, goal=point, accuracy=1e-6, progress=False).measure(point)
    law = qols.nonlinear(lambda u: 1 + u)
    problem = qols.EllipticProblem(domain, diffusion=law, source=1.0, dirichlet=half)
    enclosed(problem, point, math.sqrt(1 + 2 * known.value) - 1, 1e-3)


def test_conditions_on_one_face_add_up():
    """7 enters on the left, and on the right 3 - 1 + (2 + 4) u - 2·20 - 4·5 leaves."""
    problem = square(
        neumann={LEFT: 7.0, RIGHT: 1.0}, robin={RIGHT: (4, 17)}, convection={RIGHT: (2.0, 20.0)}
    )
    assert enclosed(problem, goals.boundary_mean(RIGHT), (7 + 1 + 17 + 40) / 6).guaranteed


@pytest.mark.parallel
@pytest.mark.parametrize("zero", [0, -273.15])
def test_nafems_t2(zero):
    c, end = 0.98 * 5.67e-8, side(0, 0.1)
    bar = qols.Domain(dmesh.create_rectangle(WORLD, [(0.0, 0.0), (0.1, 0.01)], (2, 1)))
    problem = qols.EllipticProblem(
        bar,
        diffusion=55.6,
        dirichlet={LEFT: 1000 + zero},
        radiation={end: (c, 300 + zero)},
        absolute_zero=zero,
    )
    exact = brentq(lambda u: 556 * (1000 - u) - c * (u**4 - 300**4), 300, 1000, xtol=1e-13)
    assert exact == pytest.approx(927, abs=0.01)
    assert enclosed(problem, goals.boundary_mean(end), exact + zero).guaranteed
    assert enclosed(problem, goals.flux(end), -5.56 * (1000 - exact)).guaranteed
    assert not enclosed(problem, goals.point((0.1, 0)), exact + zero).guaranteed


@pytest.mark.parametrize("seed", [0, 1, 2, 5, 8])
def test_seeded_bounds_with_radiation_hold(seed):
    found, exact = heat_cases.radiating(seed)
    assert found.guaranteed and abs(found.value - exact) <= found.error


@pytest.mark.parametrize("factor", [0.5, 0.99, 1.5])
def test_the_bound_counts_what_newtons_method_has_left(factor):
    """With u = 1 and a constant U, the adjoint's residual is zero, and only that term remains."""
    solution = qols.solve(square(radiation=(1.0, 0.0), neumann=1.0, absolute_zero=0))
    assert solution.evaluate([[0.3, 0.3]])[0] == pytest.approx(1, abs=1e-9)
    solution.u.x.array[:] = factor
    found, certificate = (
        solution.measure(goals.boundary_mean(lambda x: x[0] < 2)),
        solution.certify(),
    )
    assert found.guaranteed and 1e-4 < abs(found.value - 1) <= found.error
    assert certificate.guaranteed and 2 * factor**1.5 * abs(1 - factor) <= certificate.error


@pytest.mark.parallel
def test_radiation_into_space_crosses_a_joint():
    domain = heat_cases.square(2, np.random.default_rng(0))
    problem = qols.EllipticProblem(
        domain,
        neumann={LEFT: 16.0},
        contact={(1, 2): 4.0},
        radiation={RIGHT: (1e-8, 0.0)},
        absolute_zero=0,
    )
    assert enclosed(problem, goals.boundary_mean(LEFT), 200 + 16 + 4).guaranteed
    assert enclosed(problem, goals.flux((2, 1)), 16).guaranteed


@pytest.mark.parallel
@pytest.mark.parametrize("law", [lambda u: 1 + u, ([0, 0.3, 1], [1, 1.3, 2])])
def test_kirchhoffs_transform(law):
    """u + u²/2 is linear in x."""
    problem = square(diffusion=qols.nonlinear(law), dirichlet={LEFT: 0.0, RIGHT: 1.0})
    assert not enclosed(problem, goals.point((0.5, 0.5)), np.sqrt(2.5) - 1).guaranteed
    enclosed(problem, goals.mean(), 5 / 9, 1e-8)
    enclosed(problem, goals.flux(RIGHT), 1.5)


def test_a_conductivity_that_spans_decades_converges_under_tol():
    problem = square(diffusion=qols.nonlinear(ufl.exp), dirichlet={LEFT: 0.0, RIGHT: 5.0})
    solution = qols.adapt(problem, tol=0.3, progress=False)
    exact = np.log((1 + np.exp(5)) / 2)
    assert solution.evaluate([[0.5, 0.5]])[0] == pytest.approx(exact, abs=2e-3)
    assert solution.evaluate([[0.5, 0.5]], "flux")[0, 0] == pytest.approx(np.exp(5) - 1, rel=1e-2)


def test_natural_convection_starts_where_its_h_is_zero():
    h = qols.nonlinear(lambda u: 2 * abs(u - 20) ** 0.25)
    problem = square(neumann={LEFT: 64.0}, convection={RIGHT: (h, 20.0)})
    enclosed(problem, goals.boundary_mean(RIGHT), 36)


def test_bratus_source_has_a_solution_only_below_its_fold():
    def bratu(strength):
        source = qols.nonlinear(lambda u: strength * ufl.exp(u))
        return square(source=source, dirichlet={LEFT: 0.0, RIGHT: 0.0})

    theta = brentq(lambda t: t - np.sqrt(2 * 3.5) * np.cosh(t / 4), 0, 4.7)
    enclosed(bratu(3.5), goals.maximum(), 2 * np.log(np.cosh(theta / 4)), 1e-3)
    with pytest.raises(qols.ConvergenceError, match="no steady state"):
        qols.solve(bratu(3.6))


def test_leaving_a_table_warns_only_for_its_own_material():
    def solve(second):
        laws = {1: qols.nonlinear(([0, 0.5], [1, 1])), 2: qols.nonlinear(second)}
        domain = heat_cases.square(2, np.random.default_rng(0))
        qols.solve(qols.EllipticProblem(domain, diffusion=laws, dirichlet={LEFT: 0, RIGHT: 1}))

    with pytest.warns(RuntimeWarning, match="leaves the table's range") as caught:
        solve(([0.5, 0.8], [1, 1]))
    assert [str(warning.message)[:12] for warning in caught] == ["diffusion[2]"]


@pytest.mark.parallel
def test_a_heated_wire_is_a_whole_body():
    wire = qols.EllipticProblem(
        qols.Domain(box(2, 2)).revolved(),
        diffusion=2.0,
        source=qols.total(80 * np.pi),
        convection={RIGHT: (4.0, 10.0)},
    )
    assert "axis" in enclosed(wire, goals.mean(), 25).reason
    enclosed(wire, goals.flux(RIGHT), -80 * np.pi)
    assert qols.solve(wire).evaluate([[0.5, 0.3]], "flux")[0] == pytest.approx([-20, 0], abs=1e-6)


def test_bars_on_the_axis_hold_for_bessels_function():
    """The bare condition leaves the axis alone."""
    rod = qols.Domain(box(2, 2)).revolved()
    problem = qols.EllipticProblem(rod, reaction=25.0, dirichlet=1.0, neumann={ENDS: 0.0})
    enclosed(problem, goals.mean(), 0.4 * i1(5) / i0(5), 1e-6)
    enclosed(problem, goals.point((0, 0.5)), 1 / i0(5), 1e-3)
    with pytest.raises(ValueError, match="axis needs no condition"):
        qols.EllipticProblem(rod, dirichlet={LEFT: 0.0, RIGHT: 1.0})


def test_a_radiating_tube_keeps_its_guarantee():
    tube = qols.Domain(dmesh.create_rectangle(WORLD, [(1.0, 0.0), (2.0, 1.0)], (2, 2))).revolved()
    problem = qols.EllipticProblem(
        tube, neumann={RIGHT: 32.0}, radiation={side(0, 2): (1.0, 0.0)}, absolute_zero=0
    )
    assert enclosed(problem, goals.boundary_mean(RIGHT), 2 + 32 * np.log(2)).guaranteed


FALLING, HELD = qols.nonlinear(lambda u: 1 - u), {"dirichlet": {LEFT: 0.0, RIGHT: 3.0}}
SKY = {"radiation": (1.0, 1.0), "absolute_zero": 0}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"radiation": (1.0, 20.0)}, "needs absolute_zero"),
        (SKY | {"radiation": (1.0, -20.0)}, "T must not lie below absolute_zero"),
        (SKY | {"radiation": (-1.0, 1.0)}, "c must not be negative"),
        (SKY | {"source": -100.0}, "below absolute_zero"),
        (SKY | {"advection": (1, 0)}, "advection makes the problem unsymmetric"),
        ({"convection": (-1.0, 0.0)}, "h must not be negative"),
        (HELD | {"capacity": 0.0}, "capacity must be positive"),
        (HELD | {"diffusion": FALLING}, "diffusion must be positive, but its law gives"),
        ({"diffusion": FALLING}, "Nothing fixes the level"),
        (HELD | {"reaction": FALLING}, "reaction cannot be nonlinear"),
        ({"convection": (1.0, FALLING)}, "second entry of convection cannot be nonlinear"),
        (HELD | {"source": qols.nonlinear(math.exp)}, "UFL expression"),
        (HELD | {"source": qols.nonlinear(lambda u: u * np.interp(u, [0], [1]))}, "UFL expr"),
        (HELD | {"diffusion": qols.timed(1.0, abs)}, "diffusion cannot be timed"),
        (HELD | {"source": qols.timed(1.0, abs)}, "Use qols.evolve"),
        ({"source": 1.0, "capacity": 1.0}, "contradict the source"),
    ],
)
def test_bad_data_name_their_cause(data, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        qols.solve(square(**data))


def test_what_newtons_method_cannot_carry_is_refused():
    with pytest.raises(ValueError, match="is for linear problems"):
        qols.solve(square(**SKY), formulation="mild")
    with pytest.raises(ValueError, match="depends on u"):
        qols.modes(square(**HELD, capacity=FALLING), 1, 0.1)
    with pytest.raises(ValueError, match="rising"):
        qols.nonlinear(([1, 0], [1, 2]))
