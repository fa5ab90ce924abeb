"""Every formulation reproduces polynomials and converges at its optimal rate."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, box, count, h1_error, integral, manufactured, norm, rate, warped

import qols_fenicsx as qols

ELLIPTIC = ["mild", "mild-weak", "second-order"]
parallel = pytest.mark.parallel


def polynomial(degree):
    return lambda x: (1 + x[0] - 2 * x[1] + x[len(x) - 1] / 2) ** degree + x[1]


def smooth(x):
    return ufl.exp(x[0]) * ufl.sin(x[1] + x[len(x) - 1] / 2)


@parallel
@pytest.mark.parametrize("formulation", [*ELLIPTIC, "ultra-weak"])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_polynomials_are_reproduced(dim, degree, formulation):
    problem = manufactured(warped(dim, 4 - dim), polynomial(degree)).refined()
    solution = qols.solve(problem, degree=degree, formulation=formulation, rtol=1e-11)
    assert h1_error(solution, polynomial(degree)) < 1e-8
    assert solution.estimator < 1e-8
    cg = qols.solve(problem, degree=degree, formulation=formulation, rtol=1e-11, solver="cg")
    assert h1_error(cg, polynomial(degree)) < 1e-8


@pytest.mark.parametrize(("dim", "degree"), [(2, 4), (3, 2)])
def test_polynomials_of_higher_degree_are_reproduced(dim, degree):
    problem = manufactured(warped(dim), polynomial(degree)).refined()
    solution = qols.solve(problem, degree=degree, solver="direct")
    u = polynomial(degree)(ufl.SpatialCoordinate(solution.domain.mesh))
    assert norm(solution.u - u) < 1e-9
    assert norm(solution.flux - problem.diffusion * ufl.grad(u) - problem.source_flux) < 1e-8


@pytest.mark.parametrize("formulation", ELLIPTIC)
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), pytest.param(3, 1, marks=parallel)])
def test_smooth_solutions_converge_optimally(dim, degree, formulation):
    coarse = manufactured(qols.Domain(box(dim)), smooth).refined(3)
    solutions = [
        qols.solve(problem, degree=degree, formulation=formulation, solver="direct")
        for problem in (coarse, coarse.refined(dim))
    ]
    errors = [h1_error(solution, smooth) for solution in solutions]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.2)
    assert 0.4 < solutions[1].estimator / errors[1] < 3


@parallel
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_ultra_weak_converges_optimally_in_l2(dim, degree):
    coarse, errors = manufactured(qols.Domain(box(dim)), smooth).refined(6 - dim), []
    for problem in (coarse, coarse.refined(dim)):
        solution = qols.solve(problem, degree=degree, formulation="ultra-weak")
        u = smooth(ufl.SpatialCoordinate(problem.domain.mesh))
        flux = problem.diffusion * ufl.grad(u) + problem.source_flux
        errors.append([norm(solution.u - u), norm(solution.flux - flux), solution.estimator])
    assert np.log2(np.divide(*errors)) == pytest.approx([degree + 1] * 3, abs=0.3)
    assert solution.history[0].solver == "minres"


def flow(domain, u, p, viscosity=0.7):
    x = ufl.SpatialCoordinate(domain.mesh)
    force = -viscosity * ufl.div(ufl.grad(u(x))) + ufl.grad(p(x))
    return qols.StokesProblem(
        domain, viscosity=viscosity, force=force, divergence=ufl.div(u(x)), velocity=u
    )


@parallel
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (3, 1)])
def test_stokes_reproduces_polynomials(dim, degree):
    def u(x):
        return ufl.as_vector([(x[i] - 2 * x[(i + 1) % dim] + i) ** degree for i in range(dim)])

    def p(x):
        return (degree - 1) * 3 * (x[0] - 0.5) + ufl.conditional(x[0] > 2, 1, 0)

    solution = qols.solve(flow(warped(dim, 4 - dim), u, p).refined(), degree=degree, rtol=1e-12)
    x = ufl.SpatialCoordinate(solution.domain.mesh)
    assert h1_error(solution, u) < 1e-8
    assert norm(solution.pressure - p(x)) < 1e-8
    assert norm(solution.vorticity - ufl.curl(u(x))) < 1e-8


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), pytest.param(3, 1, marks=parallel)])
def test_stokes_converges_optimally(dim, degree):
    def u(x):
        return ufl.as_vector([ufl.sin(x[(i + 1) % dim] + x[i] / 2) for i in range(dim)])

    coarse = flow(qols.Domain(box(dim)), u, lambda x: ufl.cos(np.pi * x[0])).refined(3)
    solutions = [
        qols.solve(p, degree=degree, solver="direct") for p in (coarse, coarse.refined(dim))
    ]
    errors = [h1_error(solution, u) for solution in solutions]
    assert degree - 0.2 < np.log2(errors[0] / errors[1]) < degree + 0.7
    assert np.log2(solutions[0].estimator / solutions[1].estimator) > degree - 0.2
    assert abs(integral(solutions[1].pressure * ufl.dx)) < 1e-12


@pytest.mark.parametrize(("degree", "least"), [(1, 0.45), (2, 0.93)])
def test_stokes_adapts_to_a_corner(degree, least):
    solution = qols.adapt(qols.examples.stokes_l_shape(), degree=degree, max_dofs=20_000)
    assert rate(solution.history, least=4000) > least
    assert 0.7 < solution.estimator / h1_error(solution, qols.examples.exact.stokes_l_shape) < 3


def test_stokes_does_not_depend_on_the_viscosity():
    exact, results = qols.examples.exact, []
    for viscosity in (1e-6, 1.0, 1e3):
        solution = qols.solve(qols.examples.stokes_l_shape(viscosity).refined(4))
        mesh = solution.domain.mesh
        pressure = solution.pressure / fem.Constant(mesh, viscosity)
        pressure_error = norm(pressure - exact.stokes_l_shape_pressure(ufl.SpatialCoordinate(mesh)))
        results.append(
            [h1_error(solution, exact.stokes_l_shape), pressure_error, solution.iterations]
        )
    results = np.array(results)
    assert np.allclose(results[:, :2], results[1, :2], rtol=1e-6)
    assert np.ptp(results[:, 2]) <= 4
    assert results[1, 1] < 2


def test_cavity():
    solution = qols.adapt(qols.examples.cavity(), test_spaces="reduced", max_dofs=20_000)
    assert solution.evaluate([[0.5, 0.5]])[0, 0] == pytest.approx(-0.2051917, abs=1e-3)


def test_mild_weak_takes_a_source_outside_l2():
    def u(x):
        return ufl.dot(x, x) ** 0.35

    domain = qols.Domain(box(2))
    problem = qols.EllipticProblem(domain, source=lambda x: -ufl.div(ufl.grad(u(x))), dirichlet=u)
    solution = qols.adapt(problem, formulation="mild-weak", tol=2e-3)
    assert h1_error(solution, u) < 3e-3


def test_adaptivity_beats_uniform_refinement_at_the_fichera_corner():
    adaptive, uniform = (
        qols.adapt(qols.examples.fichera(), marking=marking, max_dofs=dofs)
        for marking, dofs in (("graded", 9000), ("uniform", 12_000))
    )
    assert adaptive.dofs < uniform.dofs
    exact = qols.examples.exact.fichera
    assert h1_error(adaptive, exact) < h1_error(uniform, exact)


def test_nafems_t4():
    solution = qols.adapt(qols.examples.nafems_t4(), tol=0.4)
    assert solution.evaluate([[0.6, 0.2]])[0] == pytest.approx(18.253757, abs=1e-3)


@parallel
@pytest.mark.parametrize("marking", ["graded", "bulk", "maximum"])
def test_adaptive_runs_do_not_depend_on_the_number_of_ranks(marking):
    together, alone = (
        qols.adapt(qols.examples.mixed_corner(comm=comm), marking=marking, max_dofs=500)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert [level.dofs for level in together.history] == [level.dofs for level in alone.history]
    assert count(together.test_meshes["dirichlet"]) == count(alone.test_meshes["dirichlet"])
    assert together.evaluate([[0.1, 0.3]]) == pytest.approx(alone.evaluate([[0.1, 0.3]]), abs=1e-8)


@parallel
def test_a_3d_solution_does_not_depend_on_the_partition():
    together, alone = (
        qols.solve(manufactured(warped(3, comm=comm), smooth).refined(), degree=1, rtol=1e-10)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert together.estimator == pytest.approx(alone.estimator, rel=1e-8)
    assert together.test_dofs == alone.test_dofs
