"""Thermal expansion, and supports that hold some components."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side, warped

import qols_fenicsx as qols
from qols_fenicsx import goals


def layers(length, cells):
    mesh = dmesh.create_rectangle(WORLD, [(0.0, -0.5), (length, 0.5)], cells)
    own = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    tags = 1 + (dmesh.compute_midpoints(mesh, 2, own)[:, 1] > 0).astype(np.int32)
    return qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, 2, own, tags))


@pytest.mark.parametrize(
    ("dim", "plane", "poisson", "test_spaces"),
    [
        (2, "stress", 0.3, "minimal"),
        (2, "stress", 0.3, "reduced"),
        (2, "strain", 0.3, "minimal"),
        (2, "strain", 0.5, "minimal"),
        (2, "strain", 0.5, "reduced"),
        (3, "strain", 0.48, "minimal"),
    ],
)
@pytest.mark.parallel
def test_a_bar_that_cannot_lengthen_is_compressed(dim, plane, poisson, test_spaces):
    along = (0.0, *[None] * (dim - 1))
    problem = qols.ElasticityProblem(
        warped(dim),
        young=10.0,
        poisson=poisson,
        plane=plane,
        expansion=0.01,
        temperature=25.0,
        reference_temperature=20.0,
        displacement={side(0, 0): along, side(0, 1): (-0.01, *along[1:])},
    )
    solution = qols.solve(problem, degree=2, test_spaces=test_spaces)
    expected, across = np.zeros((dim, dim)), 0.0
    expected[0, 0] = -0.6
    if dim == 2 and plane == "strain":
        expected[0, 0] = -10 * (0.06 + 0.05 * poisson) / (1 - poisson**2)
        across = poisson * expected[0, 0] - 0.5
    point = [[0.3, 0.6, 0.4][:dim]]
    assert solution.evaluate(point, "stress")[0] == pytest.approx(expected, abs=1e-6)
    mises = np.sqrt(expected[0, 0] ** 2 + across**2 - expected[0, 0] * across)
    assert solution.evaluate(point, "von_mises")[0] == pytest.approx(mises, rel=1e-5)
    force = solution.measure(goals.force(side(0, 1), np.eye(dim)[0]))
    assert force.value == pytest.approx(-expected[0, 0], rel=1e-5)


@pytest.mark.parallel
def test_a_clamped_body_is_only_stressed():
    data = {"young": 1.0, "expansion": 1.0, "temperature": 2.0, "displacement": (0, 0)}
    with np.testing.assert_no_warnings():
        solution = qols.solve(qols.ElasticityProblem(warped(2), poisson=0.25, **data))
    assert solution.evaluate([[0.2, 0.3]], "stress")[0] == pytest.approx(-4 * np.eye(2))
    with pytest.raises(ValueError, match="beyond its expansion"):
        qols.ElasticityProblem(warped(2), poisson=0.5, **data)


def test_a_bimetal_strip_has_timoshenkos_curvature():
    problem = qols.ElasticityProblem(
        layers(20, (10, 2)),
        young={1: 3.0, 2: 1.0},
        poisson=0.3,
        plane="stress",
        expansion={1: 2e-5, 2: 1e-5},
        temperature=100.0,
    )
    solution = qols.adapt(problem, accuracy=1e-3, progress=False)
    left, middle, right = solution.evaluate([[8, 0], [10, 0], [12, 0]])[:, 1]
    assert (left - 2 * middle + right) / 4 == pytest.approx(24e-3 / (14 + 3 + 1 / 3), rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parallel
def test_a_solution_on_another_mesh_is_a_temperature(dim):
    def exact(x):
        return x[0] ** 2 + x[1]

    heat = qols.solve(qols.EllipticProblem(warped(dim, 3), source=-2.0, dirichlet=exact))
    data = {"young": 1.0, "poisson": 0.3, "expansion": 1.0, "displacement": np.zeros(dim)}
    domain, point = qols.Domain(box(dim, 2)), [[0.3, 0.6, 0.4][:dim]]
    problems = (qols.ElasticityProblem(domain, temperature=t, **data) for t in (heat, exact))
    found, expected = (
        qols.solve(p.refined(), degree=2).evaluate(point, "stress") for p in problems
    )
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_mesh_follows_a_hot_spot_that_its_cells_do_not_resolve():
    def spot(x):
        return ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.04**2)

    def source(x):
        return -ufl.div(ufl.grad(spot(x)))

    heat = qols.EllipticProblem(qols.Domain(box(2, 8)), source=source, dirichlet=0.0)
    heat = qols.adapt(heat, accuracy=1e-3, progress=False)
    data = {"young": 1.0, "poisson": 0.3, "expansion": 1.0, "plane": "stress"}
    goal = goals.point((0.4, 0.55), "stress", (0, 0))
    found, expected = (
        qols.adapt(
            qols.ElasticityProblem(qols.Domain(box(2, 2)), temperature=t, **data),
            goal=goal,
            accuracy=accuracy,
            progress=False,
        ).measure(goal)
        for t, accuracy in ((heat, 1e-2), (spot, 1e-3))
    )
    assert expected.value == pytest.approx(-0.5, rel=0.03)
    assert abs(found.value - expected.value) < found.error + expected.error


@pytest.mark.parallel
def test_the_motions_that_rollers_leave_must_not_be_driven():
    data = {"young": 1.0, "poisson": 0.3, "displacement": {side(1, 0): (None, 0.0)}}
    with pytest.raises(ValueError, match=r"a translation along \(-?1, 0\)"):
        qols.ElasticityProblem(qols.Domain(box(2)), force=(1.0, 0), **data)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"expansion": 1.0}, "expansion and temperature must be given together"),
        ({"expansion": (1.0, 2.0), "temperature": 1.0}, "expansion must be a scalar"),
        ({"displacement": (None, None)}, "displacement must have 2 components, not all"),
        ({"displacement": {side(0, 0): (None, 0.0, 0.0)}}, "displacement must have 2"),
        ({"spring": -1.0}, "spring must not be negative"),
        ({"spring": {1: 1.0}}, "spring"),
    ],
)
@pytest.mark.parallel
def test_bad_data_name_their_keyword(data, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qols.ElasticityProblem(qols.Domain(box(2)), young=1.0, poisson=0.3, **data)


@pytest.mark.parallel
def test_a_temperature_of_another_domain_is_refused():
    heat = qols.solve(qols.EllipticProblem(qols.Domain(box(2)), dirichlet=1.0))
    with pytest.raises(ValueError, match="temperature: the solution is on another domain"):
        qols.ElasticityProblem(
            layers(2, (2, 2)), young=1.0, poisson=0.3, expansion=1.0, temperature=heat
        )
