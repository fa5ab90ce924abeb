"""Unions of keys, several goals at once, any functional, and arithmetic with bars."""

import operator

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side

import qols_fenicsx as qols
from qols_fenicsx import goals


def strips():
    """The unit square as four materials along x, with the tag 7 on its right side."""
    mesh = box(2, 4)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    values = (4 * dmesh.compute_midpoints(mesh, 2, cells)[:, 0]).astype(np.int32) + 1
    right = dmesh.locate_entities_boundary(mesh, 1, side(0, 1))
    return qols.Domain(
        mesh, dmesh.meshtags(mesh, 1, right, 7), dmesh.meshtags(mesh, 2, cells, values)
    )


@pytest.mark.parallel
def test_a_total_is_spread_over_a_union():
    domain, ends = strips(), qols.union(1, 4)
    walls = qols.union(domain.faces_of(2), domain.faces_of(qols.union(3, 2)), 7)
    assert (domain.volume(ends), domain.area(walls)) == pytest.approx((0.5, 2))
    problem = qols.EllipticProblem(
        domain,
        source={ends: qols.total(3.0), qols.union(2, 3): 0.0},
        neumann={walls: qols.total(4.0)},
        dirichlet={side(0, 0): 0.0},
    )
    solution = qols.solve(problem, test_spaces="minimal")
    assert solution.measure(goals.flux(side(0, 0))).value == pytest.approx(-7)
    assert solution.measure(goals.flux(qols.union(7, side(0, 0)))).value == pytest.approx(-5)
    halves = qols.union(1, 2), qols.union(3, 4)
    assert solution.measure(goals.flux(halves)).value == pytest.approx(4.5, abs=0.02)


def test_each_of_several_goals_meets_the_accuracy(capsys):
    problem = qols.EllipticProblem(strips(), source=1.0, dirichlet=0.0)
    wanted = {goals.mean(): 0.0351442537, goals.point((0.5, 0.5)): 0.0736713533}
    solution = qols.adapt(problem, goal=list(wanted), accuracy=1e-5, degree=2)
    for goal, exact in wanted.items():
        found = solution.measure(goal)
        assert abs(found.value - exact) <= found.error <= 1e-5 * found.value
    assert " | " in capsys.readouterr().out.splitlines()[-1]


def test_a_goal_that_cannot_be_met_is_named_and_the_others_go_on():
    problem = qols.examples.l_shape()
    wanted = [goals.mean(), goals.maximum("flux")]
    with pytest.warns(RuntimeWarning, match="goal 1 .*infinite"):
        solution = qols.adapt(problem, goal=wanted, accuracy=1e-4, progress=False)
    assert solution.measure(wanted[0]).relative <= 1e-4


@pytest.mark.parallel
def test_a_functional_follows_the_mesh():
    domain = strips()
    x, scale = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1.0)
    problem = qols.EllipticProblem(
        domain, reaction=1.0, dirichlet={side(0, 0): 1.0}, neumann={7: np.e}
    )
    ds = ufl.ds(domain=domain.mesh, subdomain_data=domain.facet_tags)
    linear = goals.functional(lambda u: scale * x[0] * u * ufl.dx + u * ds(7))
    square = goals.functional(lambda u: ufl.grad(u) ** 2 * ufl.dx(1))
    solution = qols.adapt(problem, goal=[linear, square], accuracy=1e-6, degree=2, progress=False)
    assert len(solution.history) > 1
    for goal, exact in (linear, 1 + np.e), (square, (np.exp(0.5) - 1) / 2):
        found = solution.measure(goal)
        assert abs(found.value - exact) <= found.error <= 1e-6 * found.value
        assert found.guaranteed == (goal is linear)
    scale.value = 2
    assert solution.measure(linear).value == pytest.approx(2 + np.e, rel=1e-4)
    shifted = goals.functional(lambda u: (u - 1) * ufl.dx)
    assert solution.measure(shifted).value == pytest.approx(np.e - 2, rel=1e-4)
    with pytest.raises(ValueError, match="dx and ds"):
        solution.measure(goals.functional(lambda u: ufl.avg(u) * ufl.dS))


def test_arithmetic_encloses_all_values_within_the_bars():
    rng = np.random.default_rng(0)
    operations = operator.add, operator.sub, operator.mul, operator.truediv
    for operation in (*operations, lambda a, b: 3 / (1 - a**2) + abs(-b) * 2) * 50:
        a, b = (qols.Quantity(rng.normal(), rng.uniform(0, 0.3), None) for _ in range(2))
        inside = [q.value + q.error * rng.choice([-1, 1, rng.uniform(-1, 1)], 20) for q in (a, b)]
        found = operation(a, b)
        assert found.guaranteed
        assert np.all(np.abs(operation(*inside) - found.value) <= found.error * (1 + 1e-9))


def test_a_result_is_guaranteed_only_if_its_parts_are_and_is_written_with_its_bar():
    proven, guessed = qols.Quantity(70.057, 0.007, None), qols.Quantity(25, 1, None, "a guess")
    resistance = (proven - 25) / 25
    assert (resistance.value, resistance.error) == pytest.approx((1.80228, 0.00028))
    assert str(proven - guessed) == "45.1 ± 1.1 (not guaranteed: a guess)"
    assert (f"{proven:.2f}", f"{proven:6.0f}") == ("70.06 ± 0.01", "    70 ± 1")
    assert f"{proven}" == str(proven)


def test_a_revolved_domain_has_the_sizes_of_the_whole_body():
    body = strips().revolved().refined()
    assert (body.volume(), body.volume(1)) == pytest.approx((np.pi, np.pi / 16))
    assert (body.area(7), body.area(side(1, 0))) == pytest.approx((2 * np.pi, np.pi))
    with pytest.raises(ValueError, match="equations of a body of revolution"):
        qols.Problem(body)
    with pytest.raises(ValueError, match="x is the radius"):
        qols.Domain(dmesh.create_rectangle(WORLD, [(-1, 0), (1, 1)], (2, 2))).revolved()
