"""Contact resistance, against walls and shells whose temperatures are known."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import box, scattered, side
from problems.joints import LEFT, RIGHT, layers

import qols_fenicsx as qols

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
