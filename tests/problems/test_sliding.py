"""Faces that slide, on curved cells and on facets."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, side

import qols_fenicsx as qols
from qols_fenicsx import goals

STEEL = {"young": 2.6, "poisson": 0.3}


def radius(x):
    return np.hypot(x[0], x[1])


def inner(x):
    return radius(x) < 1.001


def outer(x):
    return radius(x) > 1.9


def spin(x):
    return ufl.as_vector([-x[1], x[0], 0][: len(x)])


def bush(folder, dim, **keywords):
    pytest.importorskip("gmsh")
    shape, kind = ("Disk({}) = {{0, 0, 0, {}}};", "Surface")
    if dim == 3:
        shape, kind = "Cylinder({}) = {{0, 0, 0, 0, 0, 1, {}}};", "Volume"
    (path := folder / "bush.geo").write_text(
        f'SetFactory("OpenCASCADE"); {shape.format(1, 2)} {shape.format(2, 1)}'
        f"BooleanDifference{{{kind}{{1}}; Delete;}}{{{kind}{{2}}; Delete;}}"
    )
    return qols.read_mesh(path, **keywords)


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    return bush(tmp_path_factory.mktemp("ring"), 2)


def sector(count=8, turn=np.pi / 2):
    """A part of the bush with straight facets of unequal lengths."""
    mesh = dmesh.create_rectangle(WORLD, [(1, 0), (2, 1)], (2, count))
    r, t = mesh.geometry.x[:, :2].T.copy()
    angle = turn * (t + 0.3 * t * (1 - t))
    mesh.geometry.x[:, :2] = np.column_stack([r * np.cos(angle), r * np.sin(angle)])
    return qols.Domain(mesh)


def encloses(found, exact):
    return abs(found.value - exact) <= found.error + found.shape_error


@pytest.mark.parametrize("poisson", [0.3, 0.49])
def test_a_bush_slides_in_its_bore(ring, poisson):
    material = {"young": 2 * (1 + poisson), "poisson": poisson}
    problem = qols.ElasticityProblem(ring, **material, pressure={inner: 1.0}, sliding=[outer])
    goal, bulk = goals.point((1, 0), component=0), 2 / (1 - 2 * poisson)
    solution = qols.adapt(problem, goal=goal, accuracy=1e-4, progress=False)
    assert encloses(solution.measure(goal), 3 / (bulk + 8))
    assert solution.evaluate([(1.5, 0)])[0, 1] == pytest.approx(0, abs=1e-5)


def test_a_torque_on_a_bush_is_refused_and_its_turning_is_no_mode(ring):
    with pytest.raises(ValueError, match="Nothing prevents a rotation about"):
        torque = {inner: qols.total((0, 0), moment=1)}
        qols.ElasticityProblem(ring, **STEEL, traction=torque, sliding=[outer])
    with pytest.raises(ValueError, match="a rotation about"):
        qols.StokesProblem(ring, sliding=[inner, outer])
    problem = qols.ElasticityProblem(ring, **STEEL, density=1, sliding=[outer])
    with pytest.raises(ValueError, match="cannot carry sliding"):
        qols.solve(problem, test_spaces="paper")
    pytest.importorskip("slepc4py")
    assert qols.modes(problem, 1, 1e-2, progress=False).frequencies[0].value > 0.1


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.filterwarnings("ignore:The estimator is")
def test_a_bush_in_3d_may_turn_and_slip(tmp_path, order):
    domain = bush(tmp_path, 3, order=order)
    turned = qols.ElasticityProblem(domain, **STEEL, displacement={inner: spin}, sliding=[outer])
    assert qols.solve(turned).evaluate([(0, 1.8, 0.5)])[0] == pytest.approx((-1.8, 0, 0), abs=1e-4)
    pressed = qols.ElasticityProblem(domain, young=2, poisson=0, pressure={inner: 1}, sliding=outer)
    found = qols.solve(pressed).measure(goals.point((0, 1.2, 0.5), component=1))
    assert encloses(found, (4 / 1.2 - 1.2) / 10) and found.relative < (0.2 if order == 1 else 2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("times", [0, 4])
@pytest.mark.filterwarnings("ignore:The estimator is")
def test_facets_do_not_lock_however_fine_the_mesh(times):
    arc = {"sliding": [lambda x: radius(x) > 1.98]}
    domain = sector().refined(times)
    problem = qols.ElasticityProblem(domain, **STEEL, displacement={inner: spin}, **arc)
    points = np.array([(1.9, 0.1), (1.3, 1.4)])
    assert qols.solve(problem).evaluate(points) == pytest.approx(
        points[:, ::-1] * (-1, 1), abs=1e-4
    )


def test_a_real_kink_is_kept():
    mesh = dmesh.create_rectangle(WORLD, [(-1, 0), (1, 1)], (4, 2))
    mesh.geometry.x[:, 1] += 0.2 * np.abs(mesh.geometry.x[:, 0])
    groove = [lambda x: np.isclose(x[1], 0.2 * np.abs(x[0]))]
    with pytest.warns(RuntimeWarning, match="23° are taken for a real edge"):
        problem = qols.ElasticityProblem(qols.Domain(mesh), **STEEL, force=(1, 0), sliding=groove)
    solution = qols.solve(problem)
    assert solution.evaluate([(0, 0)])[0] == pytest.approx(0, abs=1e-12)
    assert solution.measure(goals.force(groove[0], (1, 0))).value == pytest.approx(2)


@pytest.mark.parallel
def test_a_fluid_rests_against_facets_that_slide():
    arc, ends = (lambda x: radius(x) > 1.98), [side(0, 0), side(1, 0)]
    tank = qols.StokesProblem(
        sector(), force=(0, -1e3), velocity={inner: (0, 0)}, sliding=[arc], symmetry=ends
    )
    flow = qols.solve(tank)
    assert np.abs(flow.u.x.array).max(initial=0) < 1e-7
    top = flow.evaluate([(0, 2)], "pressure")[0]
    # The pressure on the arc is that on its shadow.
    assert flow.measure(goals.force(arc, (1, 0))).value == pytest.approx(2 * top + 2e3)


def test_a_flow_between_open_ends_feels_the_curvature_of_its_wall():
    ends = {side(1, 0): 1.0, lambda x: np.isclose(x[0], 0) & (x[1] < 0): 0.0}
    domain = sector(40, 1.5 * np.pi)
    bend = qols.StokesProblem(domain, velocity={inner: (0, 0)}, sliding=[outer], outflow=ends)
    r = np.array([1.5, 1.95])
    speeds = np.linalg.norm(qols.solve(bend).evaluate(np.outer(r, (-0.6, 0.8))), axis=1)
    exact = (r - 1 / r - r * np.log(r) / 2) / (1.5 * np.pi)
    assert speeds == pytest.approx(exact * speeds[0] / exact[0], rel=5e-3)


def test_a_bubble_has_two_thirds_of_a_spheres_drag(tmp_path):
    pytest.importorskip("gmsh")
    (path := tmp_path / "bubble.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, -2, 0, 2, 4}; Disk(2) = {0, 0, 0, 1};'
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    )

    def hadamard(x):
        e, r = ufl.as_vector([0, 1]), ufl.sqrt(ufl.dot(x, x))
        return e - (e + x[1] * x / r**2) / (2 * r)

    domain, drag = qols.read_mesh(path).revolved(), goals.force(inner, (0, 1))
    problem = qols.StokesProblem(domain, velocity=hadamard, sliding=[inner])
    found = qols.adapt(problem, goal=drag, accuracy=1e-3, progress=False).measure(drag)
    assert encloses(found, 4 * np.pi)
