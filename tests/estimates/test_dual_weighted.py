"""The estimated bars of solids and flows hold, reactions balance, and locking is noticed."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side, warped

import qols_fenicsx as qols
from benchmarks import estimate_families, estimates
from qols_fenicsx import goals


@pytest.mark.parametrize(
    ("which", "seed"),
    [
        *(("tuned", seed) for seed in (0, 2, 3, 8, 9, 10, 11, 13, 15, 127)),
        *(("fresh", seed) for seed in (0, 1, 5, 6, 8, 9, 13)),
    ],
)
def test_a_bar_holds_and_is_not_far_above_the_error(which, seed):
    pytest.importorskip("gmsh")
    outcome = estimates.run(seed, which)
    assert not outcome.has_warned
    assert not outcome.found.guaranteed
    assert 1 < outcome.ratio() < 300


@pytest.mark.parametrize("degree", [2, 4])
def test_the_bar_holds_on_every_level_where_two_materials_meet_crosswise(degree):
    problem, ((goal, exact),) = estimate_families.crosswise(np.random.default_rng(152))
    solution = qols.adapt(
        problem, goal=goal, max_dofs=60 * degree**2, degree=degree, progress=False
    )
    assert all(abs(level.value - exact) < level.error for level in solution.history)


@pytest.mark.parallel
def test_the_value_is_extrapolated_beyond_the_highest_degree():
    problem, ((goal, exact), _) = estimate_families.wedge(np.random.default_rng(126))
    solution = qols.adapt(problem, goal=goal, max_dofs=400, degree=3, progress=False)
    highest = qols.solve(solution.problem, degree=4, test_spaces="minimal").evaluate([goal.x])
    assert abs(solution.measure(goal).value - exact) < abs(highest.item() - exact) / 3


def beam(length, cells, **data):
    mesh = dmesh.create_rectangle(WORLD, [(0.0, 0.0), (length, 1.0)], cells)
    data = {"young": 1.0, "poisson": 0.3, "displacement": {side(0, 0): (0, 0)}} | data
    return qols.ElasticityProblem(qols.Domain(mesh), **data)


@pytest.mark.parallel
@pytest.mark.parametrize("poisson", [0.3, 0.5, lambda x: 0.46 + x[1] / 100])
def test_the_reaction_of_the_only_support_is_the_load(poisson):
    problem = beam(20, (5, 2), poisson=poisson, force=(0, -1.0), traction={side(0, 20): (3.0, 0)})
    solution = qols.solve(problem)
    for direction, load in (((0, 1), -20), ((1, 0), 3)):
        assert solution.measure(goals.force(side(0, 0), direction)).value == pytest.approx(
            load, rel=1e-9
        )


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_the_reactions_of_supports_that_touch_add_up_to_the_load(dim):
    keys, down = [side(0, 0), side(0, 1), side(1, 0)], np.eye(dim)[1]
    problem = qols.ElasticityProblem(
        warped(dim),
        young=1.0,
        poisson=0.3,
        force=5 * down,
        displacement=dict.fromkeys(keys[:2], 0 * down),
        symmetry=keys[2:],
    )
    solution = qols.solve(problem, degree=2)
    forces = [solution.measure(goals.force(key, down)).value for key in keys]
    assert sum(forces) == pytest.approx(5, rel=1e-9)
    assert min(forces) > 0.5


def test_a_degree_that_locks_gets_a_warning_and_the_default_does_not():
    problem = beam(100, (10, 1), force=(0, -1e-8))
    with pytest.warns(RuntimeWarning, match="too coarse for degree 1"):
        stiff = qols.solve(problem, degree=1)
    assert not stiff.certify().resolved
    assert not stiff.measure(goals.point((100, 0.5), component=1)).resolved
    with np.testing.assert_no_warnings():
        assert qols.solve(problem).evaluate([[100, 0.5]])[0, 1] == pytest.approx(-1.365, rel=0.02)


def test_a_tolerance_is_confirmed_on_a_mesh_that_locks():
    problem = beam(100, (4, 1), poisson=0.0, traction={side(0, 100): (0, 2.5e-7)})
    solution = qols.adapt(problem, degree=1, tol=0.2 * np.sqrt(2.5e-7))
    assert solution.history[0].estimator < 0.2 * np.sqrt(2.5e-7)
    assert solution.evaluate([[100, 0.5]])[0, 1] == pytest.approx(1, abs=0.16)


@pytest.mark.parallel
@pytest.mark.parametrize("poisson", [0.0, 0.5])
def test_a_stress_on_a_joint_needs_a_side_or_covers_both(poisson):
    mesh = box(2, 4)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    tags = 1 + (dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    problem = qols.ElasticityProblem(
        qols.Domain(mesh, None, dmesh.meshtags(mesh, 2, cells, tags)),
        young={1: 1 - poisson**2, 2: 7 * (1 - poisson**2)},
        poisson=poisson,
        symmetry=[side(0, 0), side(1, 0)],
        displacement={side(1, 1): lambda x: (-x[0] * poisson / (1 - poisson), 1.0)},
    )
    solution, both = qols.solve(problem), goals.point((0.5, 0.4), "stress", (1, 1))
    for within, stress in ((1, 1), (2, 7)):
        found = solution.measure(goals.point((0.5, 0.4), "stress", (1, 1), within=within))
        assert (found.value, found.error) == pytest.approx((stress, 0), abs=1e-7)
    assert (solution.measure(both).value, solution.measure(both).error) == pytest.approx((4, 3))
    with pytest.warns(RuntimeWarning, match="within"):
        assert len(qols.adapt(problem, goal=both, accuracy=0.01).history) == 1
    with pytest.raises(ValueError, match="does not lie in the tag 2"):
        solution.measure(goals.point((0.3, 0.4), "stress", (1, 1), within=2))


def test_a_free_body_whose_loads_balance_on_the_true_shape_is_solved():
    pytest.importorskip("gmsh")
    domain = estimate_families.part(
        "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0.3, 0, 0, 0.4};"
        + estimate_families.CUT.format("Surface")
    )
    # The hole's centroid is at 0.3, so the body's is at -0.3 * 0.16 / 0.84.
    spin = {"young": 1.0, "poisson": 0.3, "force": lambda x: ufl.as_vector((x[0] + 0.4 / 7, x[1]))}
    coarse = qols.Domain(domain.mesh, curved=False)
    assert qols.solve(qols.ElasticityProblem(coarse, **spin)).evaluate([[-0.9, 0]])[0, 0] < 0
    with pytest.raises(ValueError, match="translation"):
        qols.ElasticityProblem(domain, young=1.0, poisson=0.3, force=lambda x: x)


def test_a_problem_of_ones_own_can_supply_its_weak_form():
    class Brinkman(qols.Problem):
        """Brinkman's flow, -Δu + u + ∇p = f."""

        def __init__(self, domain):
            super().__init__(domain)
            self.velocity, _ = self.conditions(velocity=(lambda x: (ufl.cosh(x[1]), 0.0), (2,)))

        def least_squares(self, degree, length_scale):
            raise AssertionError("Minimal test spaces need no functional.")

        def error_control(self):
            energy = qols.H1Norm(1.0, 1.0)
            form = self.weak_form(energy, shape=(2,), dirichlet=self.velocity, incompressible=True)
            return qols.ErrorControl(energy=energy, weak_form=form, certified_degree=3)

    goal = goals.integral((1.0, 0.0))
    found = qols.adapt(Brinkman(qols.Domain(box(2, 2))), goal=goal, accuracy=1e-7).measure(goal)
    assert abs(found.value - np.sinh(1)) <= found.error < 2e-7


def test_the_bar_holds_on_every_level_under_a_lid_whose_speed_jumps():
    goal = goals.point((0.5, 0.5), component=0)
    solution = qols.adapt(qols.examples.cavity(), goal=goal, accuracy=1e-3, progress=False)
    assert all(abs(level.value + 0.2051917) < level.error for level in solution.history)


def test_the_end_of_locking_hides_no_boundary_layer_in_a_clamped_plate():
    """It is a quarter of a square of 1,000:1, for which Kirchhoff's theory is within 0.05%."""
    plate = dmesh.create_box(WORLD, [(0, 0, 0), (500, 500, 1)], (4, 4, 1))
    problem = qols.ElasticityProblem(
        qols.Domain(plate),
        young=2e5,
        poisson=0.3,
        displacement={side(0, 500): (0, 0, 0), side(1, 500): (0, 0, 0)},
        symmetry=[side(0, 0), side(1, 0)],
        pressure={side(2, 1): 1e-5},
    )
    found = qols.solve(problem, degree=4).measure(qols.goals.point((0, 0, 0.5), component=2))
    assert abs(found.value + 0.690865) <= found.error < 0.02
