"""Solids and flows of revolution."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, side

import qols_fenicsx as qols
from qols_fenicsx import goals


def section(inner=0.0):
    mesh = dmesh.create_rectangle(WORLD, [(inner, 0), (2, 3)], (2, 3))
    return qols.Domain(mesh).revolved()


def drawn(folder, script):
    pytest.importorskip("gmsh")
    (path := folder / "section.geo").write_text(
        f'SetFactory("OpenCASCADE"); {script} '
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    )
    return qols.read_mesh(path).revolved()


def radius(x):
    return np.hypot(x[0], x[1])


def adapted(problem, goal, accuracy):
    return qols.adapt(problem, goal=goal, accuracy=accuracy, progress=False)


def encloses(found, exact, doubt=0.0):
    return abs(found.value - exact) <= found.error + found.shape_error + doubt


@pytest.mark.parallel
@pytest.mark.parametrize("poisson", [0.3, 0.5])
def test_a_warm_column_is_exact_up_to_its_axis(poisson):
    problem = qols.ElasticityProblem(
        section(),
        young=10,
        poisson=poisson,
        expansion=0.01,
        temperature=5,
        symmetry=[side(1, 0)],
        traction={side(1, 3): qols.total((0, 8 * np.pi))},
    )
    solution, across = qols.solve(problem), 0.05 - 0.2 * poisson
    assert solution.evaluate([(2, 3)])[0] == pytest.approx([2 * across, 0.75])
    strains = solution.evaluate([(0, 1), (1, 1)], "strain")
    assert strains == pytest.approx(np.array([np.diag([across, 0.25, across])] * 2), abs=1e-8)
    assert solution.measure(goals.force(side(1, 0), (0, 1))).value == pytest.approx(8 * np.pi)
    assert solution.measure(goals.point((0, 1.2), "von_mises")).value == pytest.approx(2)


def test_only_the_axis_is_a_free_direction():
    ring = {"domain": section(1.0), "young": 1, "poisson": 0}
    solution = qols.solve(qols.ElasticityProblem(**ring, force=lambda x: (x[0], x[0] - 14 / 9)))
    assert solution.evaluate([(1.5, 1.5)])[0, 0] > 1
    assert solution.measure(goals.integral((0, 1))).value == pytest.approx(0, abs=1e-4)
    with pytest.raises(ValueError, match=r"translation along \(0, 1\)"):
        qols.ElasticityProblem(**ring, density=1, gravity=(0, 1))


def test_lames_sphere(tmp_path):
    shell = "Disk(3) = {0, 0, 0, 200}; Rectangle(4) = {0, -300, 0, 300, 600};"
    shell += "BooleanIntersection(1) = {Surface{3}; Delete;}{Surface{4}; Delete;};"
    domain = drawn(tmp_path, shell + "Disk(2) = {0, 0, 0, 100};")
    inside = {lambda x: radius(x) < 100.001: 100.0}
    problem = qols.ElasticityProblem(domain, young=2e5, poisson=0.3, pressure=inside)
    solution = adapted(problem, hoop := goals.point((100, 0), "stress", (2, 2)), 1e-3)
    assert encloses(solution.measure(hoop), 500 / 7)
    assert encloses(solution.measure(goals.point((0, 100), component=1)), 0.04)
    assert encloses(solution.measure(goals.maximum("tresca")), 100 + 500 / 7)


def test_the_drag_of_a_sphere_in_a_tube(tmp_path):
    domain = drawn(tmp_path, "Rectangle(1) = {0, -3, 0, 1, 6}; Disk(2) = {0, 0, 0, 0.5};")

    def ball(x):
        return radius(x) < 0.501

    walls = {ball: (0, 0), lambda x: radius(x) > 0.7: (0, 1)}
    drag = goals.force(ball, (0, 1))
    found = adapted(qols.StokesProblem(domain, velocity=walls), drag, 1e-4).measure(drag)
    assert encloses(found, 56.0527, doubt=5e-5) and found.relative < 1e-4


@pytest.mark.parallel
def test_a_pipe_has_poiseuilles_flow():
    ends = {side(1, 0): 6.0, side(1, 3): 0.0}
    pipe = qols.StokesProblem(section(), viscosity=0.5, velocity={side(0, 2): (0, 0)}, outflow=ends)
    flow = qols.solve(pipe, degree=2)
    assert flow.measure(goals.flux(side(1, 3))).value == pytest.approx(8 * np.pi)
    assert flow.measure(goals.force(side(0, 2), (0, 1))).value == pytest.approx(24 * np.pi)


def test_a_squeezed_flow_has_a_pressure_of_zero_mean_in_the_body():
    def exact(x):
        return ufl.as_vector([x[0], -2 * x[1] + 1])

    flow = qols.solve(qols.StokesProblem(section(), force=(1, 0), velocity=exact))
    assert flow.evaluate([(0, 2), (1, 1)]) == pytest.approx(np.array([(0, -3), (1, -1)]), abs=1e-7)
    assert flow.evaluate([(2, 1)], "pressure") == pytest.approx(2 - 4 / 3)


def test_a_disc_breathes():
    """Without Poisson's effect, the wave number times the radius is a zero of the slope of J₁."""
    pytest.importorskip("slepc4py")
    disc = qols.ElasticityProblem(
        section(), young=1, poisson=0, density=1, symmetry=[side(1, 0), side(1, 3)]
    )
    found = qols.modes(disc, 2, 1e-5, progress=False).eigenvalues
    assert any(encloses(q, (1.8411837813 / 2) ** 2) for q in found)


def test_what_does_not_suit_a_revolved_body_is_refused():
    solid = {"domain": section(), "young": 1, "poisson": 0.3}
    with pytest.raises(ValueError, match="thin plate"):
        qols.ElasticityProblem(**solid, plane="stress")
    qols.ElasticityProblem(**solid, displacement={side(0, 0): (0, None)})
    for held in (0, 0), (None, 0):
        with pytest.raises(ValueError, match="on the axis alone"):
            qols.ElasticityProblem(**solid, displacement={side(0, 0): held})
    with pytest.raises(ValueError, match="cannot carry a revolved domain"):
        qols.solve(qols.ElasticityProblem(**solid), test_spaces="paper")
    with pytest.raises(ValueError, match=r"revolved domain.*material varies"):
        qols.solve(qols.StokesProblem(section(), viscosity=lambda x: 1 + x[1], velocity=(0, 0)))
