"""Quasi-optimality itself, and the inf-sup conditions behind it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import h1_error, manufactured, scattered, side, warped
from scipy.sparse.linalg import spsolve

import qols_fenicsx as qols
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.petsc import Workspace


def best_error(solution, u):
    """The H¹ error of the H¹ projection into the trial space."""
    space = solution.u.function_space
    v, exact = ufl.TestFunction(space), u(ufl.SpatialCoordinate(space.mesh))
    a, L = (qols.H1Norm(1, 1).form(w, v) for w in (ufl.TrialFunction(space), exact))
    matrix = fem.assemble_matrix(compile_form(a, 16)).to_scipy()
    solution.u.x.array[:] = spsolve(matrix, fem.assemble_vector(compile_form(L, 16)).array)
    return h1_error(solution, u)


@pytest.mark.parametrize("formulation", ["mild", "mild-weak", "second-order"])
def test_the_error_stays_near_the_best_approximation_error(formulation):
    exact, ratios = qols.examples.exact.mixed_corner, []
    qols.adapt(
        qols.examples.mixed_corner(),
        formulation=formulation,
        max_dofs=4000,
        callback=lambda s: ratios.append(h1_error(s, exact) / best_error(s, exact)),
    )
    assert len(ratios) > 5
    assert 1 < min(ratios) < max(ratios) < 2


@pytest.mark.parametrize("formulation", ["mild", "mild-weak"])
def test_the_papers_test_spaces_are_uniformly_stable(formulation):
    problem = qols.examples.mixed_corner()
    graded = qols.adapt(problem, degree=1, max_dofs=400).problem
    for refined in (problem.refined(1), problem.refined(3), problem.refined(5), graded):
        constants = qols.inf_sup(refined.least_squares(1, 1.0, formulation))
        assert len(constants) == 2
        assert all(0.6 < constant < 1 for constant in constants.values())


@pytest.mark.parametrize(
    ("dim", "degree", "formulation", "seed"),
    [
        (2, 1, "mild", 5),
        (2, 3, "mild", 5),
        (2, 2, "mild-weak", 3),
        (2, 2, "mild-weak", 5),  # This mesh has cells of aspect ratio 270.
        (3, 1, "mild", 5),
        (3, 2, "second-order", 5),
    ],
)
def test_the_reduced_test_spaces_are_stable_on_unstructured_meshes(dim, degree, formulation, seed):
    domain = qols.Domain(scattered(dim, seed=seed, inside=10 if dim == 2 else 5))
    problem = qols.EllipticProblem(domain, dirichlet={side(0, 0): 0.0, side(1, 1): 0.0})
    coarse, fine = (
        qols.inf_sup(refined.least_squares(degree, 0.5, formulation), reduce=True, extra_degree=1)
        for refined in (problem, problem.refined(2 if dim == 2 else 1))
    )
    assert len(fine) == 2
    assert all(fine[name] > max(0.2, 0.8 * coarse[name]) for name in fine)


@pytest.mark.parametrize("formulation", ["mild", "mild-weak", "second-order"])
def test_the_reduced_test_spaces_are_as_accurate_as_the_papers(formulation):
    def u(x):
        return ufl.exp(x[0]) * ufl.sin(3 * x[1])

    problem = manufactured(qols.Domain(scattered(2, seed=3, inside=40)).refined(2), u)
    reduced, paper = (
        qols.solve(problem, formulation=formulation, test_spaces=s) for s in ("reduced", "paper")
    )
    assert h1_error(reduced, u) < 1.15 * h1_error(paper, u)
    assert 0.7 < reduced.estimator / paper.estimator < 1.4


@pytest.mark.parametrize(("dim", "levels"), [(2, (0, 2, 4)), (3, (0, 1))])
def test_the_ultra_weak_test_spaces_are_stable(dim, levels):
    problem = qols.EllipticProblem(warped(dim, 4 - dim), dirichlet={side(0, 0): 0.0})
    for times in levels:
        functional = problem.refined(times).least_squares(1, 0.5, "ultra-weak")
        constants = qols.inf_sup(functional, reduce=dim == 3, extra_degree=1)
        assert sorted(constants) == ["balance", "constitutive"]
        assert min(constants.values()) > 0.4


@pytest.mark.parallel
def test_a_test_space_that_is_too_small_is_caught():
    problem = qols.examples.mixed_corner().refined(2)
    ls = qols.LeastSquares(problem.domain)
    u = ls.unknown("u", ("P", 2), qols.H1Norm(1, 1))
    for name, degree in (("small", 1), ("enough", 3)):
        ls.trace_residual(name, problem.dirichlet.map(lambda h: u - h), degree, qols.HdivNorm())
    constants = qols.inf_sup(ls)
    assert constants["small"] < 1e-6
    assert constants["enough"] > 0.6


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_trace_coupling_and_gram_matrix_are_those_that_dolfinx_assembles(dim):
    problem = qols.EllipticProblem(warped(dim), dirichlet={side(0, 0): 0.0, side(1, 1): 0.0})
    mesh = problem.domain.mesh
    weight = ufl.as_matrix(np.eye(dim) + 0.2)
    ls = qols.LeastSquares(problem.domain)
    u = ls.unknown("u", ("P", 2), qols.H1Norm(1, 1))
    ls.trace_residual("trace", problem.dirichlet.map(lambda h: u - h), 3, qols.HdivNorm(weight, 2))
    workspace = Workspace(mesh.comm)
    system = Discretisation(terms_of(ls), workspace, False, False, {}).system
    test, trial = system.tests["trace"], system.trials["u"]
    v, w = ufl.TestFunction(test.space), ufl.TrialFunction(trial.space)
    coupling = problem.dirichlet.map(lambda _: w * ufl.dot(v, ufl.FacetNormal(mesh))).integral()
    gram = qols.HdivNorm(weight, 2).form(ufl.TrialFunction(test.space), v)
    for ours, form, columns in (
        (system.entries["trace", "u"], coupling, trial),
        (test.matrix, gram, test),
    ):
        theirs = test.assemble(compile_form(form, 6), columns)
        theirs.axpy(-1, ours)
        assert theirs.norm() < 1e-11 * ours.norm()
    workspace.close()
