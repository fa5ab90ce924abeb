"""A load that is given by its total integrates to it, and loads on one facet add up."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side, warped

import qols_fenicsx as qols
from qols_fenicsx import goals

pytestmark = pytest.mark.parallel


def halves(dim):
    mesh = box(dim, 2)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    tags = 1 + (dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.5).astype(np.int32)
    return qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, dim, cells, tags))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_power_leaves_whole_and_follows_its_constant_and_its_mesh(dim):
    domain = halves(dim)
    power = fem.Constant(domain.mesh, 25.0)
    problem = qols.EllipticProblem(
        domain,
        source={1: 0.0, 2: qols.total(power)},
        neumann={side(1, 1): qols.total(3.0)},
        dirichlet={(cold := side(0, 0)): 0.0},
    )
    first = qols.solve(problem, test_spaces="minimal")
    power.value = 7.0
    domain.mesh.geometry.x[:, 0] *= 3
    second = qols.solve(problem.refined(), test_spaces="minimal")
    for solution, heat in ((first, 28), (second, 10)):
        assert solution.measure(goals.flux(cold)).value == pytest.approx(-heat, rel=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_support_bears_a_total_force_and_moment(dim):
    force, torque = np.array([1.0, -2.0, 0.5]) * (np.arange(3) < dim), np.array([3.0, 1.0, -4.0])
    load = qols.total(force[:dim], moment=torque if dim == 3 else torque[2])
    problem = qols.ElasticityProblem(
        warped(dim),
        young=1.0,
        poisson=0.3,
        traction={side(0, 1): load},
        displacement={side(0, 0): np.zeros(dim)},
    )
    solution, axis = qols.solve(problem, degree=2), np.array([0.6 * (dim - 2), 0, 0.8])
    expected = (torque + np.cross([1, 0.5, 0.5], force)) @ axis / np.linalg.norm(axis)
    moment = solution.measure(goals.moment(side(0, 0), axis, np.zeros(dim)))
    assert moment.value == pytest.approx(expected, rel=1e-8)
    assert solution.measure(goals.force(side(0, 0), np.eye(dim)[1])).value == pytest.approx(-2)


def test_neumann_and_robin_add_up_where_they_overlap():
    def upper(x):
        return np.isclose(x[0], 1) & (x[1] > 0.49)

    def lower(x):
        return np.isclose(x[0], 1) & (x[1] < 0.51)

    # u = x, with n·p + 2u = 3 on the right.
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 2)),
        dirichlet={side(0, 0): 0.0},
        neumann={upper: 5.0},
        robin={upper: (2.0, -2.0), lower: (2.0, 3.0)},
    )
    assert qols.solve(problem).evaluate([[1, 0.2], [1, 0.9]]) == pytest.approx(1)


@pytest.mark.parametrize("test_spaces", ["minimal", "reduced"])
def test_a_traction_a_pressure_and_a_spring_add_up(test_spaces):
    end = side(0, 1)
    problem = qols.ElasticityProblem(
        qols.Domain(box(2, 2)),
        young=2.0,
        poisson=0.0,
        spring={side(0, 0): 4.0, end: 1.0},
        traction={end: (5.0, 0)},
        pressure={end: 1.5},
    )
    solution = qols.solve(problem, degree=2, test_spaces=test_spaces)
    # The stress is 2, so the left spring yields by 0.5, the bar by 1, and the right one takes 1.5.
    values = solution.evaluate([[0, 0.3], [1, 0.3]])
    assert values == pytest.approx(np.array([[0.5, 0], [1.5, 0]]), abs=1e-6)
    assert solution.measure(goals.force(side(0, 0), (1, 0))).value == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"dirichlet": qols.total(1.0)}, "dirichlet cannot be a total"),
        ({"diffusion": qols.total(1.0)}, "diffusion cannot be a total"),
        ({"source": qols.total(1.0, moment=2.0)}, "source: only the total of a traction"),
        ({"source": qols.total(lambda x: ufl.sin(x[0]))}, "source: a total must be made of"),
        ({"source": qols.total((1.0, 2.0))}, "source must be a scalar"),
        ({"robin": {side(0, 0): (1.0, qols.total(1.0))}}, r"robin on .* not total\(1.0\)"),
    ],
)
def test_a_bad_total_names_its_keyword(data, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qols.EllipticProblem(qols.Domain(box(2)), **data)


@pytest.mark.parametrize("kind", ["source", "neumann", "moment"])
def test_the_shape_error_knows_that_a_total_is_fixed(kind, shared_tmp_path):
    pytest.importorskip("gmsh")
    script = "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 2};"
    script += "BooleanDifference{Surface{2}; Delete;}{Surface{1}; Delete;}"
    if WORLD.rank == 0:
        (shared_tmp_path / "ring.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
    domain = qols.read_mesh(shared_tmp_path / "ring.geo", order=2, size=1.0)
    inner, outer = domain.face_at((1, 0)), domain.face_at((2, 0))
    if kind == "moment":
        problem = qols.ElasticityProblem(
            domain,
            young=2.0,
            poisson=0.0,
            displacement={inner: (0, 0)},
            traction={outer: qols.total((0, 0), moment=1.0)},
        )
        goal, exact = goals.integral(ufl.perp), (15 / 4 - 3 / 2) / 2
    else:
        load = qols.total(1.0) if kind == "source" else {inner: qols.total(1.0)}
        problem = qols.EllipticProblem(domain, robin={outer: (1.0, 0.0)}, **{kind: load})
        goal, exact = goals.boundary_mean(outer), 1 / (4 * np.pi)
    found = qols.solve(problem.refined(), degree=4, test_spaces="minimal").measure(goal)
    assert 1 < found.shape_error / abs(found.value - exact) < 2.5
    found = qols.adapt(problem, goal=goal, accuracy=1e-7, progress=False).measure(goal)
    assert abs(found.value - exact) <= found.error + found.shape_error <= 1e-7 * exact
