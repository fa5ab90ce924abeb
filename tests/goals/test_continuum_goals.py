"""Goals of flows and solids, whose error bars are estimates."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side
from mesh.parts import part

import qols_fenicsx as qols
from qols_fenicsx import goals


def assert_within_every_bar(solution, exact, digits):
    assert all(abs(level.value - exact) <= level.error + digits for level in solution.history)


def test_the_drag_of_a_confined_cylinder():
    def build(occ):
        occ.cut([(2, occ.addRectangle(-15, -2, 0, 30, 4))], [(2, occ.addDisk(0, 0, 0, 1, 1))])

    def cylinder(x):
        return np.hypot(x[0], x[1]) < 1.5

    velocity = {cylinder: (0, 0), lambda x: ~cylinder(x): lambda x: (1.5 - 3 * x[1] ** 2 / 8, 0)}
    problem = qols.StokesProblem(part(build, 2, 1.0, 4), velocity=velocity)
    goal = goals.force(cylinder, (2, 0))
    solution = qols.adapt(problem, goal=goal, accuracy=1e-3, degree=2)
    assert_within_every_bar(solution, 132.358, 1e-3)
    assert solution.measure(goal).relative <= 1e-3
    assert not solution.measure(goal).guaranteed


@pytest.mark.parallel
def test_poiseuille_flow_has_its_flux_and_forces():
    problem = qols.StokesProblem(
        qols.Domain(box(2, 3)),
        viscosity=2.0,
        velocity={side(1, 1): (0, 0), side(0, 0): lambda x: (1 - x[1] ** 2, 0)},
        symmetry=[side(1, 0)],
        outflow={side(0, 1): 3.0},
    )
    solution = qols.solve(problem)
    # The pressure falls from 7 to 3, and the wall's shear is 4.
    for goal, exact in [
        (goals.flux(side(0, 1)), 2 / 3),
        (goals.force(side(1, 1), (1, 0)), 4),
        (goals.force(side(1, 0), (0, 1)), -5),
        (goals.force(side(0, 0), (1, 0)), -7),
        (goals.force(side(0, 1), (1, 0)), 3),
        (goals.point((0.25, 0.5), "pressure"), 6),
        (goals.integral((1.0, 0.0)), 2 / 3),
    ]:
        quantity = solution.measure(goal)
        assert (quantity.value, quantity.error) == pytest.approx((exact, 0), abs=1e-5)
    with pytest.raises(ValueError, match="weight of that shape"):
        solution.measure(goals.mean())


def test_the_cavity_has_no_energy_bound_but_a_velocity():
    solution = qols.adapt(
        qols.examples.cavity(), goal=goals.point((0.5, 0.5), "u", 0), tol=5e-3, degree=2
    )
    assert_within_every_bar(solution, -0.2051917, 1e-7)
    assert solution.certify().error == np.inf


def test_the_energy_error_of_a_flow_is_estimated():
    solution = qols.solve(qols.examples.stokes_l_shape().refined(2))
    exact = qols.examples.exact
    error = exact.error(solution, exact.stokes_l_shape, graded=True)
    assert 0.9 < solution.certify().error / error < 2


def test_cooks_membrane():
    mesh = dmesh.create_unit_square(WORLD, 3, 3)
    x, y, _ = mesh.geometry.x.T.copy()
    mesh.geometry.x[:, :2] = np.column_stack([48 * x, 44 * x + (44 - 28 * x) * y])
    problem = qols.ElasticityProblem(
        qols.Domain(mesh),
        young=250,
        poisson=0.4999,
        displacement={side(0, 0): (0, 0)},
        traction={side(0, 48): (0, 100 / 16)},
    )
    solution = qols.adapt(problem, goal=goals.point((48, 52), "u", 1), accuracy=3e-3, degree=2)
    assert_within_every_bar(solution, 7.4048, 1e-4)
    support = solution.measure(goals.force(side(0, 0), (0, 1)))
    assert abs(support.value - 100) <= support.error < 1e-6
