"""Units, contrasts, layers and awkward domains, all with the default settings."""

from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, box, h1_error, integral, norm, rate, side

import qols_fenicsx as qols
from qols_fenicsx import examples
from qols_fenicsx.adaptivity import stopping_criteria
from qols_fenicsx.domains.domain import hierarchy_of
from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import squares
from qols_fenicsx.problems.problem import carried_problem

FORMULATIONS = ["mild", "mild-weak", "second-order"]
UNITS = [(1e-6, 1, 0), (1e6, 1, 0), (1, 1e-9, 0), (1e-6, 1e9, 0), (1e6, 1e-9, 0), (1, 1, 1e5)]


def in_units(formulation, length, scale, shift):
    mesh = box(2, 2)
    mesh.geometry.x[:, :2] = length * mesh.geometry.x[:, :2] + shift
    domain = qols.Domain(mesh)
    x = (ufl.SpatialCoordinate(mesh) - constant(mesh, [shift] * 2)) / constant(mesh, length)
    if formulation == "stokes":
        velocity = ufl.as_vector([x[1] ** 3, x[0] ** 4])
        force = (scale / length**2, 0)
        return qols.StokesProblem(domain, viscosity=scale, force=force, velocity=velocity)
    return qols.EllipticProblem(
        domain,
        diffusion=scale,
        reaction=scale / length**2,
        source=scale / length**2,
        dirichlet={lambda p: p[0] == shift: ufl.sin(3 * x[1])},
        robin={lambda p: p[1] == shift: (scale / length, scale / length)},
    )


def constant(mesh, value):
    return fem.Constant(mesh, np.array(value, dtype=float))


@pytest.mark.parametrize("formulation", [*FORMULATIONS, "stokes"])
def test_units_and_position_do_not_matter(formulation):
    keywords = {} if formulation == "stokes" else {"formulation": formulation}
    results = []
    for length, scale, shift in [(1, 1, 0), *UNITS]:
        problem = in_units(formulation, length, scale, shift).refined(3)
        solution, direct = (qols.solve(problem, solver=s, **keywords) for s in ("minres", "direct"))
        point = [[0.3 * length + shift, 0.6 * length + shift]]
        energy = 1 if formulation == "stokes" else np.sqrt(scale)
        values = [s.evaluate(point).ravel()[0] for s in (solution, direct)]
        results.append([*values, solution.estimator / energy, solution.iterations])
    results = np.array(results)
    assert np.allclose(results[:, :3], results[0, :3], rtol=1e-5)
    assert np.ptp(results[:, 3]) <= 4


def test_kellogg():
    solution = qols.adapt(examples.kellogg(), tol=1e-2)
    # Quadrature fails at the origin, so the exact solution's terms are integrated by parts.
    mesh, a, uh = solution.domain.mesh, solution.problem.diffusion, solution.u
    u = exact.kellogg(ufl.SpatialCoordinate(mesh))
    outflow = a * ufl.dot(ufl.grad(u), ufl.FacetNormal(mesh))
    error = np.sqrt(integral(outflow * (u - 2 * uh) * ufl.ds + a * ufl.grad(uh) ** 2 * ufl.dx))
    assert error < 1e-2
    assert solution.dofs < 50_000
    assert 0.5 < solution.estimator / error < 2
    assert 0 < qols.solve(solution.problem).iterations <= 30


def test_motz_coefficients():
    solution = qols.adapt(examples.motz(), degree=3, tol=2e-2, rtol=1e-10)
    angles = (np.arange(200) + 0.5) * np.pi / 200
    values = solution.evaluate(0.8 * np.column_stack([np.cos(angles), np.sin(angles)]))
    found = [2 * np.mean(values * np.cos(k * angles)) / 0.8**k for k in (0.5, 1.5, 2.5)]
    assert found == pytest.approx([401.162453745, 87.655920195, 17.237915079], rel=5e-7)
    assert rate(solution.history, least=4000) > 1.4


@pytest.mark.parametrize(
    ("problem", "u"),
    [
        (examples.slit, exact.slit),
        (examples.boundary_layer, exact.boundary_layer),
        (lambda: examples.wave_front(20), lambda x: exact.wave_front(x, 20)),
    ],
    ids=["slit", "boundary-layer", "wave-front"],
)
def test_optimal_adaptive_rate(problem, u):
    errors = []
    solution = qols.adapt(
        problem(), max_dofs=25_000, callback=lambda s: errors.append(h1_error(s, u))
    )
    assert rate(solution.history, least=3000) > 0.93
    assert rate(solution.history, errors, least=3000) > 0.9
    assert errors[-1] < 1.5 * solution.estimator


def energy_distance(solution):
    """The energy norm of the difference from a solution on a finer mesh."""
    refinement = hierarchy_of(solution.domain).bisected(3)
    fine = qols.solve(carried_problem(solution.problem, refinement), solver="direct")
    slope = ufl.grad(fine.u - refinement.function(solution.u))
    return np.sqrt(integral(ufl.inner(fine.problem.diffusion * slope, slope) * ufl.dx))


@pytest.mark.parametrize(
    "problem",
    [examples.inclusion, lambda: examples.inclusion(1e-6), examples.anisotropy, examples.rod],
    ids=["conducting", "insulating", "anisotropy", "rod"],
)
def test_the_estimator_is_reliable_for_extreme_materials(problem):
    solution = qols.adapt(problem(), max_dofs=3000)
    assert 0.7 < solution.estimator / energy_distance(solution) < 10


def test_a_floating_conductor_gets_the_right_potential():
    # The inclusion's whole source has to leave through the material around it.
    solution = qols.adapt(examples.inclusion(), max_dofs=5000)
    mild_contrast = qols.adapt(examples.inclusion(1e3), max_dofs=5000, formulation="second-order")
    assert solution.evaluate([[0, 0]]) == pytest.approx(mild_contrast.evaluate([[0, 0]]), abs=1e-3)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_unresolved_layers_show_in_the_estimator(formulation):
    # The energies of the layers, which a coarse mesh misses entirely, are known.
    reaction = qols.solve(examples.reaction(1e8).refined(3), formulation=formulation)
    assert reaction.estimator == pytest.approx(np.sqrt(8 * 1e4), rel=0.1)
    advection = qols.solve(examples.advection(1e3).refined(3), formulation=formulation)
    assert advection.estimator == pytest.approx(np.sqrt(0.5), rel=0.1)


def test_strong_advection_is_solved():
    solution = qols.adapt(examples.advection(100), tol=1e-2)
    x = np.array([0.5, 0.98, 0.995])
    assert solution.evaluate(np.column_stack([x, 0.4 + 0 * x])) == pytest.approx(
        np.exp(100 * (x - 1)), abs=3e-3
    )


@pytest.mark.parallel
@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("solver", ["minres", "direct"])
def test_floating_pieces_get_mean_zero(formulation, solver):
    domain = squares(WORLD, [(0, 0), (2, 0), (4, 0)]).refined(2)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    problem = qols.EllipticProblem(
        domain, source=-2.0, dirichlet={side(0, 0): 5.0}, neumann=2 * x[0] * n[0]
    )
    solution = qols.solve(problem, formulation=formulation, solver=solver, rtol=1e-10)
    values = solution.evaluate([[1, 0.5], [2, 0.5], [4, 0.5]])
    assert values == pytest.approx([6, 4 - 19 / 3, 16 - 61 / 3], abs=1e-7)


@pytest.mark.parametrize("solver", ["minres", "cg", "direct"])
def test_pure_neumann(solver):
    problem = qols.EllipticProblem(
        qols.Domain(box(2, 8)), source=lambda x: np.pi**2 * ufl.cos(np.pi * x[0])
    )
    solution = qols.solve(problem, solver=solver)
    assert norm(solution.u - ufl.cos(np.pi * ufl.SpatialCoordinate(solution.domain.mesh)[0])) < 1e-3
    assert abs(integral(solution.u * ufl.dx)) < 1e-12


def test_a_weak_robin_condition_fixes_the_level():
    problem = qols.EllipticProblem(qols.Domain(box(2, 4)), source=1.0, robin=(1e-6, 0.0))
    assert qols.solve(problem).evaluate([[0.5, 0.5]])[0] == pytest.approx(0.25e6, rel=1e-5)


def test_a_boundary_with_two_components():
    ring = [corner for corner in product(range(-2, 2), repeat=2) if not set(corner) <= {-1, 0}]

    def u(x):
        return ufl.ln(ufl.dot(x, x))

    solution = qols.adapt(qols.EllipticProblem(squares(WORLD, ring), dirichlet=u), tol=1e-2)
    assert h1_error(solution, u) < 1.5e-2


def test_jumping_data_end_with_a_warning():
    mesh = box(2, 2)
    mesh.geometry.x[:, :2] += 1
    problem = qols.EllipticProblem(
        qols.Domain(mesh), dirichlet=lambda x: ufl.conditional(x[0] + x[1] > 3, 1.0, 0.0)
    )
    with pytest.warns(RuntimeWarning, match="floating point"):
        solution = qols.adapt(problem, tol=1e-3)
    assert solution.evaluate([[1.5, 1.5]])[0] == pytest.approx(0.5, abs=1e-2)


def test_the_default_cap_ends_a_run_and_can_be_lifted(monkeypatch):
    monkeypatch.setattr(stopping_criteria, "DEFAULT_CAP", 1000)
    with pytest.warns(RuntimeWarning, match="max_dofs"):
        assert qols.adapt(examples.mixed_corner(), tol=1e-2).estimator > 1e-2
    assert qols.adapt(examples.mixed_corner(), tol=1e-2, max_dofs=np.inf).estimator <= 1e-2
