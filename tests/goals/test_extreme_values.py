"""A maximum or a minimum is found with its place, and an infinite one is not chased."""

import warnings

import numpy as np
import pytest
import ufl
from helpers import box, side, warped

import qols_fenicsx as qols
from benchmarks import estimate_families
from qols_fenicsx import examples, goals


def with_solution(domain, u, **data):
    u = u(ufl.SpatialCoordinate(domain.mesh))
    source = -ufl.div(ufl.grad(u))
    if "advection" in data:
        source += ufl.dot(ufl.as_vector(data["advection"]), ufl.grad(u))
    return qols.EllipticProblem(domain, source=source, dirichlet=u, **data)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_the_extremes_of_a_polynomial_are_exact(dim):
    centre = np.array([0.31, 0.62, 0.47])[:dim]
    problem = with_solution(warped(dim), lambda x: 5 - (x - ufl.as_vector(centre)) ** 2)
    solution = qols.solve(problem, test_spaces="minimal")
    corner, wall = 1.0 * (centre < 0.5), np.array([1, *centre[1:]])
    for goal, where, value in (
        (goals.maximum(), centre, 5),
        (goals.minimum(), corner, 5 - np.sum((corner - centre) ** 2)),
        (goals.maximum(on=side(0, 1)), wall, 5 - 0.69**2),
        (goals.maximum("flux"), corner, 2 * np.linalg.norm(corner - centre)),
    ):
        found = solution.measure(goal)
        assert found.where == pytest.approx(where, abs=1e-3)
        assert abs(found.value - value) <= found.error < 1e-6
        assert not found.guaranteed


@pytest.mark.parametrize("data", [{}, {"advection": (1.0, 0.0)}])
def test_a_narrow_peak_overtakes_a_broad_one(data):
    def u(x):
        broad = ufl.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.3) ** 2) / 0.02)
        return broad + 1.01 * ufl.exp(-((x[0] - 0.82) ** 2 + (x[1] - 0.77) ** 2) / 0.002)

    goal, problem = goals.maximum(), with_solution(qols.Domain(box(2, 4)), u, **data)
    found = qols.adapt(problem, goal=goal, accuracy=1e-3, progress=False).measure(goal)
    assert abs(found.value - 1.01) <= found.error <= 1.02e-3
    assert found.where == pytest.approx((0.82, 0.77), abs=2e-3)


def test_a_layer_is_not_taken_for_a_singularity():
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 2)), reaction=100.0**2, dirichlet={side(0, 0): 1.0}
    )
    goal = goals.maximum("flux")
    found = qols.adapt(problem, goal=goal, accuracy=1e-2, progress=False).measure(goal)
    assert abs(found.value - 100) <= found.error


@pytest.mark.parametrize("example", [examples.l_shape, examples.kellogg])
def test_the_flux_at_a_singular_point_is_not_chased(example):
    goal = goals.maximum("flux")
    with pytest.warns(RuntimeWarning, match=r"maximum seems to be infinite at \(0, 0\)"):
        solution = qols.adapt(example(), goal=goal, accuracy=1e-2, progress=False)
    assert len(solution.history) <= 10
    assert not solution.measure(goal).resolved


@pytest.mark.parallel
def test_the_stress_at_a_clamped_corner_is_not_trusted():
    problem = qols.ElasticityProblem(
        qols.Domain(box(2, 2)),
        young=1.0,
        poisson=0.3,
        displacement={side(0, 0): (0, 0)},
        force=(0, -1.0),
    )
    goal = goals.minimum("stress", component=(0, 0))
    assert "infinite" in str(qols.solve(problem).measure(goal))
    with pytest.warns(RuntimeWarning, match=r"minimum seems to be infinite at \(0, 0\)"):
        qols.adapt(problem, goal=goal, accuracy=1e-2, progress=False)


@pytest.mark.parallel
def test_a_bad_extreme_names_its_cause():
    solution = qols.solve(examples.l_shape())
    for keywords, words in (
        ({"field": "stress"}, "goals.maximum: field must be in"),
        ({"component": 0}, "goals.maximum: u has the shape"),
        ({"within": "steel"}, "goals.maximum"),
    ):
        with pytest.raises(ValueError, match=words):
            solution.measure(goals.maximum(**keywords))


def test_a_ridge_on_a_curved_face_takes_a_few_meshes():
    pytest.importorskip("gmsh")
    problem, known = estimate_families.tube(np.random.default_rng(4))
    goal, exact = known[-1]
    solution = qols.adapt(problem, goal=goal, accuracy=1e-4, progress=False)
    found = solution.measure(goal)
    assert abs(found.value - exact) <= found.error + found.shape_error
    assert len(solution.history) <= 4


@pytest.mark.parametrize("radius", [0.004, 0])
def test_a_small_fillet_is_finite_and_a_sharp_corner_is_not(radius):
    pytest.importorskip("gmsh")
    script = f"Rectangle(1) = {{0, 0, 0, 2, 2}}; Rectangle(2) = {{1, 1, 0, 4, 4, {radius}}};"
    ends, planes = [side(0, 2), side(1, 2)], [side(0, 0), side(1, 0)]
    problem = qols.ElasticityProblem(
        estimate_families.part(script + estimate_families.CUT.format("Surface")),
        young=1.0,
        poisson=0.3,
        pressure=dict.fromkeys(ends, -1.0),
        symmetry=planes,
    )
    goal = goals.maximum("von_mises")
    with warnings.catch_warnings(record=True, action="always") as said:
        solution = qols.adapt(problem, goal=goal, accuracy=0.03, progress=False)
    assert solution.measure(goal).resolved == bool(radius)
    assert ["infinite at (1, 1)" in str(w.message) for w in said] == ([] if radius else [True])
    assert len(solution.history) <= 6
