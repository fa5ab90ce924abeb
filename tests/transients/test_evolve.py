"""Transients against series and ordinary differential equations."""

import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side

import qols_fenicsx as qols
from benchmarks import heat_cases
from qols_fenicsx.la import cholesky

LEFT, RIGHT, goals, N = side(0, 0), side(0, 1), qols.goals, np.arange(1, 20_001)
# A conductivity of one, which makes a problem take time steps.
ONE = qols.nonlinear(lambda u: 1 + 1e-15 * u)


def block(dim=2, **data):
    return qols.EllipticProblem(qols.Domain(box(dim, 4 - dim)), **data)


def enclosed(problem, times, initial, goal, exact, accuracy, **keywords):
    course = qols.evolve(
        problem, times, initial=initial, goal=goal, accuracy=accuracy, progress=False, **keywords
    )
    values, bars = np.array([(q.value, q.error) for q in course.measure(goal)]).T
    assert np.all(np.abs(values - [exact(t) for t in times]) <= bars + 1e-12)
    assert bars.max() <= accuracy * np.abs(values).max()
    return course


@pytest.mark.parallel
def test_nafems_t3():
    def exact(t, w=np.pi / 40):
        rates = 35 / (7200 * 440.5) * (10 * np.pi * N) ** 2
        lags = w * (rates * (np.cos(w * t) - np.exp(-rates * t)) + w * np.sin(w * t))
        modes = 2 * (-1.0) ** N / (np.pi * N) * np.sin(0.8 * np.pi * N)
        return 100 * (0.8 * np.sin(w * t) + modes @ (lags / (rates**2 + w**2)))

    wall = qols.Domain(dmesh.create_rectangle(WORLD, [(0.0, 0.0), (0.1, 0.05)], (4, 1)))
    heated = qols.timed(100.0, lambda t: np.sin(np.pi * t / 40))
    problem = qols.EllipticProblem(
        wall, diffusion=35.0, capacity=7200 * 440.5, dirichlet={LEFT: 0.0, side(0, 0.1): heated}
    )
    assert exact(32) == pytest.approx(36.6, abs=0.005)
    enclosed(problem, [0, 8, 32], 0.0, goals.point((0.08, 0)), exact, 1e-4)


@pytest.mark.parametrize(("dim", "diffusion"), [(3, 1.0), (2, ONE)])
def test_a_pulse_into_an_insulated_block(dim, diffusion):
    def step(t):
        return t + 1 / 3 - 2 * np.exp(-((np.pi * N) ** 2) * t) @ (np.pi * N) ** -2 if t > 0 else 0

    pulse = qols.timed(qols.total(1.0), ([0, 0.1, 0.1], [1, 1, 0]))
    problem, face = (
        block(dim, diffusion=diffusion, neumann={LEFT: pulse}),
        goals.boundary_mean(LEFT),
    )
    course = enclosed(problem, [0.02, 0.1, 1], 0.0, face, lambda t: step(t) - step(t - 0.1), 5e-3)
    assert [q.value for q in course.measure(goals.mean())] == pytest.approx([0.02, 0.1, 0.1], 1e-3)
    assert course[-1].evaluate([[0.5] * dim])[0] == pytest.approx(0.1, 1e-2)


@pytest.mark.parallel
def test_steps_keep_the_heat_that_enters():
    problem = block(diffusion=ONE, neumann={LEFT: qols.timed(1.0, ([0], [1]))})
    enclosed(problem, [1], 0.0, goals.mean(), lambda t: t, 0.1, degree=3)


def test_multigrid_serves_where_a_mesh_is_too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(cholesky, "pays_with_mumps", lambda *_: False)
    monkeypatch.setattr(cholesky, "suits", lambda block: block.degree == 1)
    problem, mean = block(dirichlet={LEFT: 0.0, RIGHT: 0.0}), goals.mean()

    def exact(t):
        return 2 / np.pi * np.exp(-(np.pi**2) * t)

    enclosed(problem, [1e-3, 0.1], lambda x: ufl.sin(np.pi * x[0]), mean, exact, 1e-5)


def test_the_heat_that_leaves_a_quenched_wall():
    def exact(t):
        return -2 * np.exp(-((np.pi * (N - 0.5)) ** 2) * t).sum()

    course = enclosed(
        block(dirichlet={LEFT: 0.0}), [0.003, 0.1], 1.0, goals.flux(LEFT), exact, 1e-3
    )
    slope = course[1].measure(goals.point((0, 0.5), "flux", 0))
    assert abs(slope.value + exact(0.1)) <= slope.error < 0.01


def test_a_ball_cools_by_radiation(tmp_path):
    """The exact values are those of spectral elements along the radius."""
    pytest.importorskip("gmsh")
    (path := tmp_path / "ball.geo").write_text(
        "Point(1) = {0, 0, 0}; Point(2) = {0, -1, 0}; Point(3) = {1, 0, 0}; Point(4) = {0, 1, 0};"
        "Circle(1) = {2, 1, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 2};"
        "Curve Loop(1) = {1, 2, 3}; Plane Surface(1) = {1};"
        'Physical Curve("skin") = {1, 2}; Physical Surface(1) = {1};\n'
    )
    ball = qols.read_mesh(path).revolved()
    problem = qols.EllipticProblem(ball, radiation={"skin": (1e-9, 0.0)}, absolute_zero=-273.15)

    radius = heat_cases.Layers(is_round=True, has_joint=False)
    radius.weights *= 2 * radius.x
    masses = radius.summed(radius.weights) + heat_cases.AXIS

    def rate(_, u):
        heat = radius.gained(u, 1)
        heat[-1] -= 4e-9 * np.pi * ((u[-1] + 273.15) ** 4 - 273.15**4)
        return heat / masses

    course = qols.evolve(problem, [0.2, 2], initial=900, goal=goals.mean(), accuracy=3e-3)
    for time, found in zip(course.times, course.measure(goals.mean()), strict=True):
        exact = (
            masses @ heat_cases.advanced(rate, np.full(len(masses), 900.0), 0, time) / masses.sum()
        )
        assert abs(found.value - exact) <= found.error + found.shape_error < 2


@pytest.mark.parametrize("seed", [0, 1, 4, 16, 95])
def test_seeded_transients_are_enclosed(seed):
    assert heat_cases.error_over_bar(*heat_cases.transient(seed)) <= 1


def test_no_step_leaps_over_a_latent_heat():
    """The peak holds as much heat as two degrees do."""
    capacity = qols.nonlinear(([0, 4.95, 5, 5.05, 20], [1, 1, 41, 1, 1]))
    enclosed(block(source=1.0, capacity=capacity), [12], 0.0, goals.mean(), lambda t: 10, 1e-2)


def test_a_blow_up_names_its_time():
    problem = block(source=qols.nonlinear(lambda u: u**2))
    with pytest.raises(qols.ConvergenceError, match=r"t = (0\.9\d|1\.0|1\. )"):
        qols.evolve(problem, [2], initial=1.0, goal=goals.mean(), accuracy=0.1, degree=3)


def test_memory_does_not_grow_with_the_steps():
    def run(rows):
        source = qols.timed(1.0, (np.linspace(0, 1, rows), np.ones(rows)))
        problem = qols.EllipticProblem(qols.Domain(box(2, 8)), diffusion=ONE, source=source)
        tracemalloc.start()
        course = enclosed(problem, [1], 0.0, goals.mean(), lambda t: t, 0.1, degree=3)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return course.history[-1], peak

    (few, before), (many, after) = run(2), run(32)
    assert many.iterations > few.iterations + 25
    assert after < before + 8 * many.dofs * 25


@pytest.mark.parallel
def test_a_course_is_written_stored_and_continued(tmp_path):
    folder, mean = WORLD.bcast(tmp_path), goals.mean()
    problem = block(dirichlet={LEFT: 0.0, RIGHT: 0.0})

    def exact(t):
        return 2 / np.pi * np.exp(-(np.pi**2) * t)

    course = enclosed(problem, [0, 0.1], lambda x: ufl.sin(np.pi * x[0]), mean, exact, 1e-4)
    series = ElementTree.parse(course.write(folder / "a&b")).getroot().iter("DataSet")
    listed = {float(entry.get("timestep")): folder / entry.get("file") for entry in series}
    assert list(listed) == [0, 0.1] and all(file.stat().st_size for file in listed.values())
    table = np.genfromtxt(folder / "a&b.csv", delimiter=",", names=True)
    assert table["value"] == pytest.approx(exact(table["time"]), 1e-4)

    stored = qols.load(course[1].save(folder / "last"))
    later = qols.evolve(problem, [0.1], initial=stored, goal=mean, accuracy=1e-3, progress=False)
    (found,) = later.measure(mean)
    assert abs(found.value - exact(0.2)) < 1e-3 * exact(0.2) and "computed field" in found.reason


@pytest.mark.parametrize(
    ("data", "keywords", "cause"),
    [
        ({}, {"times": [2, 1]}, "times must"),
        ({}, {"accuracy": None}, "needs accuracy or tol"),
        ({}, {"degree": 2}, "three degrees"),
        ({}, {"initial": ONE}, "initial: only the data"),
        ({"advection": (1, 0)}, {}, "advection"),
        ({"source": qols.timed(1.0, lambda t: np.nan)}, {}, "not finite"),
        ({"capacity": qols.nonlinear(lambda u: u - 1)}, {}, "capacity must be positive"),
    ],
)
def test_bad_input_names_its_cause(data, keywords, cause):
    usual = {"times": [1], "initial": 0.0, "goal": goals.mean(), "accuracy": 0.1}
    with pytest.raises((TypeError, ValueError), match=cause):
        qols.evolve(block(**data), **usual | keywords)
