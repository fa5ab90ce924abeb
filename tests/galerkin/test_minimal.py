"""Minimal test spaces: Galerkin's solution where it exists, and the paper's rates elsewhere."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, norm, rate, side, warped
from mesh.parts import shell
from problems.test_interior_conditions import halves

import qols_fenicsx as qols
from qols_fenicsx import examples, goals
from qols_fenicsx.examples import exact


def symmetric(domain, u):
    """A problem with the solution u, and every datum but advection."""
    dim = domain.mesh.topology.dim
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    A = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim]
    g2 = (0.3, 0.2, -0.1)[:dim]
    flux = ufl.as_matrix(A) * ufl.grad(u(x)) + ufl.as_vector(g2)
    problem = qols.EllipticProblem(
        domain,
        diffusion=A,
        reaction=2.0,
        source=-ufl.div(flux) + 2 * u(x),
        source_flux=g2,
        neumann={side(0, 0): ufl.dot(flux, n)},
        robin={side(1, 1): (3.0, ufl.dot(flux, n) + 3 * u(x))},
        dirichlet=u(x),
    )
    return problem, u(x), flux


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("solver", ["minres", "direct"])
def test_polynomials_and_their_fluxes_are_reproduced(dim, solver):
    problem, u, flux = symmetric(warped(dim), lambda x: 300 + x[0] ** 2 * x[1] - x[dim - 1] ** 3)
    solution = qols.solve(problem, degree=3, test_spaces="minimal", solver=solver)
    assert norm(solution.u - u) < 1e-11
    assert norm(solution.flux - flux) < 1e-10
    assert solution.estimator < 1e-10
    assert solution.test_dofs == 0


@pytest.mark.parallel
def test_multigrid_gives_the_factorised_solution(multigrid):
    problem = examples.mixed_corner().refined(6)
    cycled, factorised = (
        qols.solve(problem, test_spaces="minimal", solver=solver) for solver in ("cg", "direct")
    )
    assert 3 < cycled.iterations < 25
    assert cycled.history[-1].solver == "cg"
    assert norm(cycled.u - factorised.u) < 1e-7


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_papers_example_has_the_optimal_rate_and_a_sharp_estimator(degree):
    errors = []

    def compare(solution):
        errors.append(exact.energy_error(solution, exact.mixed_corner, 100))
        assert 1 <= solution.certify().error / errors[-1] < 1.6

    keywords = {"degree": degree, "max_dofs": 3000 * degree, "callback": compare}
    history = qols.adapt(examples.mixed_corner(), test_spaces="minimal", **keywords).history
    assert rate(history, errors, least=700 * degree) == pytest.approx(degree / 2, rel=0.15)
    effectivity = np.array([level.estimator for level in history]) / errors
    assert 0.6 < effectivity.min() < effectivity.max() < 1.8


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_the_inf_sup_constant_stays_away_from_zero(dim, degree):
    held = {side(0, 0): 0.0, side(1, 1): 0.0}
    problem = qols.EllipticProblem(warped(dim), dirichlet=held)
    constants = []
    for times in (0, 2, 4)[: 3 if dim == 2 else 3 - degree]:
        functional = problem.refined(times).least_squares(degree, 0.5, "second-order")
        constants.append(qols.inf_sup(functional, minimal=True, extra_degree=1)["all"])
    assert min(constants) > max(0.3, 0.8 * constants[0])


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
def test_conditions_on_interior_facets_are_met(kind):
    domain = halves(2)
    x = ufl.SpatialCoordinate(domain.mesh)
    u, outflow = (1 + abs(x[0] - 0.5)) * x[1], -2 * x[1]
    conditions = {
        "dirichlet": {"dirichlet": {1: u, lambda y: y[0] > -1: u}},
        "neumann": {"dirichlet": u, "neumann": {1: outflow}},
        "robin": {"dirichlet": u, "robin": {1: (50.0, outflow + 50 * u)}},
    }
    solution = qols.solve(qols.EllipticProblem(domain, **conditions[kind]), test_spaces="minimal")
    assert norm(solution.u - u) < 1e-12
    assert solution.estimator < 1e-11


@pytest.mark.parallel
def test_a_floating_solution_has_mean_zero():
    problem = qols.EllipticProblem(warped(2), source=-2.0, neumann={side(0, 1): 2.0})
    solution = qols.solve(problem, test_spaces="minimal")
    assert norm(solution.u - (ufl.SpatialCoordinate(problem.domain.mesh)[0] ** 2 - 1 / 3)) < 1e-12


def test_curved_cells_reproduce_a_linear_solution():
    domain = shell(2, 0.9, 4)
    x = ufl.SpatialCoordinate(domain.mesh)
    problem = qols.EllipticProblem(domain, dirichlet=x[0] + 2 * x[1])
    solution = qols.solve(problem, degree=4, test_spaces="minimal")
    assert norm(solution.u - x[0] - 2 * x[1]) < 1e-11


def test_a_solver_follows_its_loads_and_its_coefficients():
    domain = qols.Domain(box(2, 2))
    a, g, h = (fem.Constant(domain.mesh, 1.0) for _ in range(3))
    problem = qols.EllipticProblem(domain, diffusion=a, source=g, dirichlet={side(0, 0): h})
    with qols.Solver(problem, test_spaces="minimal") as solver:
        for a.value, g.value, h.value in [(1, 1, 1), (1, 4, 2), (8, 4, 2)]:
            end = solver.solve().evaluate([[1.0, 0.3]])[0]
            assert end == pytest.approx(h.value + g.value / (2 * a.value))


def test_they_are_the_default_of_certified_runs_alone():
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), source=1.0, dirichlet=0.0)
    for keywords in ({"accuracy": 0.1}, {"goal": goals.mean(), "tol": 0.1}):
        solution = qols.adapt(problem, **keywords)
        assert (solution.test_dofs, set(solution.fields)) == (0, {"u", "flux"})
    assert qols.adapt(problem, tol=0.1).test_dofs > 0
    assert qols.solve(problem).test_dofs > 0
    assert qols.adapt(problem, accuracy=0.1, formulation="mild-weak").test_dofs > 0


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"advection": (1.0, 0.0)}, "advection"),
        ({"reaction": -1.0}, "reaction is negative"),
        ({"robin": {side(0, 1): (-0.1, 0.0)}}, "Robin coefficient is negative"),
    ],
)
def test_other_problems_keep_the_larger_test_spaces(data, cause):
    problem = qols.EllipticProblem(qols.Domain(box(2, 2)), source=1.0, dirichlet=0.0, **data)
    with pytest.raises(ValueError, match=cause):
        qols.solve(problem, test_spaces="minimal")
    assert qols.adapt(problem, accuracy=0.5).test_dofs > 0


def test_other_formulations_refuse_them():
    with pytest.raises(ValueError, match="second-order"):
        qols.solve(examples.mixed_corner(), formulation="mild", test_spaces="minimal")
