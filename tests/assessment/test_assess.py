"""Any Lagrange function gets a bound, whatever made it."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from helpers import box, norm, side, warped

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.engine.engine import Engine


def poisson(dim, n):
    """The problem, and its solution, whose integral is (2/π)^d."""
    domain = warped(dim, n)
    exact = np.prod([ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(domain.mesh)])
    return qols.EllipticProblem(domain, source=dim * np.pi**2 * exact, dirichlet=0.0), exact


def by_dolfinx(problem, degree):
    mesh = problem.domain.mesh
    space, dim = fem.functionspace(mesh, ("P", degree)), mesh.topology.dim
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    walls = fem.locate_dofs_topological(space, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    return LinearProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        problem.source * v * ufl.dx(degree=2 * degree + 2),
        bcs=[fem.dirichletbc(0.0, walls, space)],
        petsc_options_prefix="users_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    ).solve()


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(("dim", "n"), [(2, 8), (3, 4)])
def test_galerkins_solution_gets_a_sharp_bound_without_a_solve(dim, n, degree, monkeypatch):
    problem, exact = poisson(dim, n)
    u = by_dolfinx(problem, degree)
    monkeypatch.delattr(Engine, "solve")
    solution = qols.assess(problem, u)
    found = solution.certify()
    assert found.guaranteed
    assert 1 <= found.error / norm(ufl.grad(u - exact)) <= 1.2
    assert solution.estimator == pytest.approx(found.error)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["P", "DG"])
def test_a_poor_function_is_bounded_too_and_is_copied(family, shared_tmp_path):
    problem, exact = poisson(2, 4)
    u = fem.Function(fem.functionspace(problem.domain.mesh, (family, 2)))
    u.interpolate(lambda x: 0.1 + 14 * np.prod(x[:2] * (1 - x[:2]), axis=0) + np.sin(40 * x[0]) / 9)
    solution, error = qols.assess(problem, u), norm(ufl.grad(u - exact))
    u.x.array[:] = 0
    assert solution.certify().guaranteed and error <= solution.certify().error < 3 * error
    mean = solution.measure(goals.mean())
    assert mean.guaranteed and abs(mean.value - 4 / np.pi**2) <= mean.error
    centre = solution.measure(goals.point((0.5, 0.5)))
    assert abs(centre.value - 1) <= centre.error < 0.1
    assert qols.load(solution.save(shared_tmp_path / "u.h5")).dofs == solution.dofs


@pytest.mark.parallel
def test_a_solution_that_is_edited_loses_its_old_certificate():
    problem, exact = poisson(2, 4)
    solution = qols.solve(problem, degree=4, test_spaces="minimal")
    before = solution.certify().error, solution.measure(goals.mean()).error
    solution.u.x.array[:] *= 1.02
    assert solution.certify().error >= norm(ufl.grad(solution.u - exact)) > 10 * before[0]
    mean = solution.measure(goals.mean())
    assert abs(mean.value - 4 / np.pi**2) <= mean.error and mean.error > before[1]


def test_the_velocity_of_a_mixed_function_gets_an_estimate():
    domain = warped(2)
    flow = qols.StokesProblem(domain, velocity=lambda x: (x[1] ** 2, 0.0))
    parts = [basix.ufl.element("P", "triangle", k, shape=s) for k, s in ((2, (2,)), (1, ()))]
    both = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)))
    both.sub(0).interpolate(lambda x: np.array([x[1] ** 2 + x[1] / 10, 0 * x[0]]))
    found = qols.assess(flow, both.sub(0)).certify()
    assert not found.guaranteed and 0.1 <= found.error < 0.3
    with pytest.raises(ValueError, match=r"u\.sub"):
        qols.assess(flow, both)


def test_what_cannot_be_certified_is_refused():
    problem, _ = poisson(2, 2)
    mesh = problem.domain.mesh
    for where, element, cause in [
        (box(2, 2), ("P", 1), "another mesh"),
        (mesh, ("CR", 1), "Lagrange"),
        (mesh, ("DG", 0), "degree 1 or more"),
        (mesh, ("P", 1, (2,)), "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            qols.assess(problem, fem.Function(fem.functionspace(where, element)))
    (u := fem.Function(fem.functionspace(mesh, ("P", 1)))).x.array[0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        qols.assess(problem, u)


def test_the_error_of_a_computed_field_in_the_data_is_said_to_be_left_out():
    domain = qols.Domain(box(2, 2))
    potential = qols.solve(
        qols.EllipticProblem(domain, dirichlet={side(0, 0): 0, side(1, 1): 1e-9})
    )
    heat = qols.EllipticProblem(domain, source=ufl.grad(potential.u) ** 2, dirichlet=0.0)
    solid = qols.ElasticityProblem(
        domain, young=1, poisson=0, expansion=1, temperature=potential, displacement=(0, 0)
    )
    for problem, goal in ((heat, goals.mean()), (solid, goals.integral((1, 0)))):
        found = qols.solve(problem.refined()).measure(goal)
        assert not found.guaranteed
        assert "computed field" in str(found) and "is left out" in f"{found:.2f}"


def test_an_estimate_says_that_it_is_unresolved():
    """Waves of 19 to the square's side, on a mesh of 4."""

    class Waves(qols.Problem):
        def least_squares(self, degree, length_scale):
            functional, energy = qols.LeastSquares(self.domain), qols.H1Norm(1, 120.0**2)
            u = functional.unknown("u", ("P", degree), energy)

            def balance(v):
                return (ufl.dot(ufl.grad(u), ufl.grad(v)) - 120.0**2 * u * v) * ufl.dx - v * ufl.ds

            functional.dual_residual("balance", balance, degree + 2, energy)
            return functional

    solution = qols.solve(Waves(qols.Domain(box(2, 4))), solver="direct")
    assert not solution.certify().resolved
    assert "does not resolve" in str(solution.measure(goals.point((0.5, 0.5))))
