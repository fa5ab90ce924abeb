"""Contact resistance, against walls and shells whose temperatures are known."""

import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, scattered, side
from problems.joints import LEFT, RIGHT, layers

import qols_fenicsx as qols
from qols_fenicsx import goals

CUTS, CONDUCTIVITIES = (0.25, 0.625), (2.0, 0.05, 30.0)


def wall(dim, first, second=4.0):
    """Three layers between 300 and 400 degrees, and their resistances in series."""
    problem = qols.EllipticProblem(
        layers(scattered(dim, 0, CUTS), CUTS),
        diffusion=dict(enumerate(CONDUCTIVITIES, 1)),
        dirichlet={LEFT: 300.0, RIGHT: 400.0},
        contact={(1, 2): first, 2: second},
    )

    def resistance(x):
        through = np.clip(x[:, None] - [0, *CUTS], 0, np.diff([0, *CUTS, 1])) / CONDUCTIVITIES
        return through.sum(axis=1) + (x > CUTS[0]) / first + (x > CUTS[1]) / second

    return problem, resistance


@pytest.mark.parallel
@pytest.mark.parametrize("h", [1e-8, 3.0, 1e8])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (3, 3)])
def test_a_layered_wall_is_reproduced(dim, degree, h):
    problem, resistance = wall(dim, h)
    solution = qols.solve(problem.refined(), degree=degree)
    points, heat = np.random.default_rng(0).random((50, dim)), 100 / resistance(np.ones(1))[0]
    expected = 300 + heat * resistance(points[:, 0])
    assert solution.evaluate(points) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parallel
def test_a_mesh_with_ghost_cells_has_one_unknown_on_each_side():
    domain = layers(box(2, 4, ghost_mode=dmesh.GhostMode.shared_facet))
    problem = qols.EllipticProblem(domain, neumann={LEFT: -1.0, RIGHT: 1.0}, contact={1: 0.5})
    solution = qols.solve(problem, degree=2)
    assert solution.dofs == 9 * 10
    # Nothing fixes the level, so the mean is zero.
    assert solution.evaluate([[0, 0.3], [0.75, 0.3]]) == pytest.approx([-1.5, 1.25])


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "more"), [(2, 4), (3, 4 * 9)])
def test_the_rim_of_a_joint_that_ends_inside_stays_whole(dim, more):
    domain = layers(box(dim, 4), on_joint=lambda x: x[1] < 0.51)
    problem = qols.EllipticProblem(domain, dirichlet={LEFT: 0.0, RIGHT: 1.0}, contact={1: 1.0})
    assert qols.solve(problem, degree=2).dofs == 9**dim + more


@pytest.mark.parametrize("h", [1e-8, 1.0, 1e8, "both"])
def test_the_iterations_do_not_grow_with_the_conductance(h):
    domain = layers(box(3, 6))
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    h = ufl.conditional(y < 0.5, 1e8, 1e-8) if h == "both" else h
    problem = qols.EllipticProblem(domain, source=y, dirichlet={LEFT: 0.0}, contact={1: h})
    solution = qols.solve(problem, degree=3)
    assert solution.history[-1].solver == "cg"
    assert 3 < solution.iterations < 25


def test_a_solver_follows_a_conductance_that_changes():
    domain = layers(box(2, 2))
    h = fem.Constant(domain.mesh, 1.0)
    problem = qols.EllipticProblem(
        domain, dirichlet={LEFT: 0.0}, neumann={RIGHT: 1.0}, contact={1: h}
    )
    with qols.Solver(problem) as solver:
        for h.value in (1.0, 1e-3):
            assert solver.solve().evaluate([[1, 0]]) == pytest.approx(1 + 1 / h.value)
        h.value = -1.0
        with pytest.raises(ValueError, match="contact must be positive"):
            solver.solve()


@pytest.mark.parametrize("formulation", ["mild", "mild-weak", "ultra-weak"])
def test_a_formulation_that_cannot_carry_a_joint_hands_over(formulation):
    problem, _ = wall(2, 3.0)
    with pytest.warns(UserWarning, match=f'in place of "{formulation}".* contact'):
        solution = qols.solve(problem, formulation=formulation)
    assert solution.u.x.array == pytest.approx(qols.solve(problem).u.x.array)


def test_a_method_that_is_forced_on_a_joint_is_refused():
    problem, _ = wall(2, 3.0)
    for keywords in (
        {"test_spaces": "paper"},
        {"test_spaces": "reduced"},
        {"test_spaces": "minimal", "formulation": "mild"},
    ):
        with pytest.raises(ValueError, match=r"test_spaces=.*contact"):
            qols.solve(problem, **keywords)
    with pytest.raises(ValueError, match="formulation must be one of"):
        qols.solve(problem, formulation="wild")
    with pytest.raises(ValueError, match="contact"):
        problem.least_squares(2, 1.0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"contact": 1.0}, "contact must be a dict"),
        ({"contact": {side(0, 0.25): 1.0}}, "contact: a key must be"),
        ({"contact": {(1, 2, 3): 1.0}}, "contact: a pair of materials has two"),
        ({"contact": {(1, "lid"): 1.0}}, "contact: the mesh has no cell group or tag 'lid'"),
        ({"contact": {7: 1.0}}, "contact: the mesh has no facet group or tag 7"),
        ({"contact": {(1, 3): 1.0}}, "contact: the materials 1 and 3 share no facet"),
        ({"contact": {(2, 2): 1.0}}, "contact: .* two different materials"),
        ({"contact": {RIGHT: 1.0}}, "contact: .* on the boundary"),
        ({"contact": {1: 0.0}}, "contact must be positive"),
        ({"contact": {1: lambda x: x[1] - 0.1}}, "contact must be positive"),
        ({"contact": {1: np.inf}}, "contact on the tag 1 is not finite"),
        ({"contact": {1: (1.0, 2.0)}}, "contact on the tag 1 must be a scalar"),
        ({"contact": {1: 1.0, (2, 1): 2.0}}, "meet on one facet: contact on .*, and contact on"),
        ({"contact": {1: 1.0}, "neumann": {1: 1.0}}, "meet on one facet: neumann, and contact"),
        ({"contact": {1: 1.0}, "advection": (1.0, 0.0)}, "contact needs .* advection"),
        ({"contact": {1: 1.0}, "reaction": -1.0}, "contact needs .* reaction is negative"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qols.EllipticProblem(layers(box(2, 8), CUTS), dirichlet={LEFT: 0.0}, **keywords)


def heated(dim=2, is_one_material=False, **keywords):
    """A unit flux through a joint at x = 1/2, where u jumps from 0.5 to 2.5."""
    domain = layers(box(dim, 2))
    if is_one_material:
        tags = dmesh.meshtags(domain.mesh, dim, domain.cell_tags.indices, 1)
        domain = qols.Domain(domain.mesh, domain.facet_tags, tags)
    return qols.EllipticProblem(
        domain, dirichlet={LEFT: 0.0}, neumann={RIGHT: 1.0}, contact={1: 0.5}, **keywords
    )


@pytest.mark.parallel
@pytest.mark.parametrize("x", [(0.5, 0.5), (0.5, 0.3), (0.5, 0.3, 0.1)])
def test_a_point_on_a_joint_needs_its_side(x):
    solution = qols.solve(heated(len(x)))
    for within, value in ((1, 0.5), (2, 2.5)):
        assert solution.measure(goals.point(x, within=within)).value == pytest.approx(value)
        assert solution.evaluate([x], within=within) == pytest.approx(value)
        mean = solution.measure(goals.boundary_mean(1, within=within))
        assert mean.value == pytest.approx(value)
    with pytest.raises(ValueError, match=r"goals\.point: .* on a contact.* `within`"):
        solution.measure(goals.point(x))
    with pytest.warns(RuntimeWarning, match="two values on a contact, and 1 of the points"):
        solution.evaluate([x, [0.7] * len(x)])
    with pytest.raises(ValueError, match="outside the material `within`"):
        solution.evaluate([[0.7] * len(x)], within=1)
    assert solution.measure(goals.point(x, "flux", 0)).value == pytest.approx(1)


@pytest.mark.parallel
def test_a_goal_that_has_two_values_is_refused():
    solution, alike = (qols.solve(heated(is_one_material=kind)) for kind in (False, True))
    for solved, goal, message in (
        (solution, goals.boundary_mean(1), "boundary_mean: u has two values.* Give `within`"),
        (solution, goals.boundary_mean((1, 2)), "boundary_mean: u has two values"),
        (solution, goals.boundary_mean(LEFT, within=2), "no facet within the tag 2"),
        (solution, goals.flux(1), r"flux: .* on a contact.* \(a, b\)"),
        (solution, goals.flux((1, 1)), "flux: .* two different materials"),
        (alike, goals.boundary_mean(1, within=1), "`within` must hold just one"),
        (alike, goals.point((0.5, 0.3), within=1), "both its sides `within`"),
    ):
        with pytest.raises(ValueError, match=message):
            solved.measure(goal)
    with pytest.warns(RuntimeWarning, match="two values"):
        alike.evaluate([[0.5, 0.3]], within=1)
    with pytest.raises(TypeError, match=r"goals\.flux: a pair of materials"):
        goals.flux((1, 2.0))


@pytest.mark.parallel
def test_files_keep_the_jump(shared_tmp_path):
    problem, path = heated(source=lambda x: ufl.sin(9 * x[1])), shared_tmp_path / "run.h5"
    first = qols.adapt(problem, max_dofs=100, checkpoint=path, progress=False)
    loaded = qols.load(qols.load(path).save(shared_tmp_path / "again.h5"))
    for within in (1, 2):
        expected = first.evaluate([[0.5, 0.3]], within=within)
        assert loaded.evaluate([[0.5, 0.3]], within=within) == pytest.approx(expected, rel=1e-13)
    with pytest.warns(RuntimeWarning, match="two values"):
        loaded.evaluate([[0.5, 0.3]])
    resumed = qols.adapt(problem, max_dofs=400, resume=path, progress=False)
    assert resumed.history[len(first.history) - 1].dofs == first.dofs
    assert resumed.estimator < first.estimator / 2
    assert b"format 3" in path.read_bytes()[:40]
    with h5py.File(path, locking=False) as file:
        assert np.array_equal(file["joints"], file["facet_tags/values"][()] == 1)

    grid = meshio.read(qols.solve(heated(), degree=1).write(shared_tmp_path / "wall"))
    on_joint = grid.point_data["u"][grid.points[:, 0] == 0.5]
    assert np.unique(on_joint.round(8)) == pytest.approx([0.5, 2.5])
    WORLD.Barrier()


def test_a_file_without_joints_keeps_the_older_format(tmp_path):
    problem = qols.EllipticProblem(qols.Domain(box(2)), dirichlet=1.0)
    assert (
        b"format 2" in qols.solve(problem, test_spaces="minimal").save(tmp_path / "a").read_bytes()
    )
