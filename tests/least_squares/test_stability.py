"""Quasi-optimality itself, and the inf-sup conditions behind it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, h1_error, side, warped
from scipy.sparse.linalg import spsolve

import qols_fenicsx as qols
from qols_fenicsx.forms.compiling import compile_form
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


def test_the_reduced_test_space_is_stable_in_3d():
    problem = qols.EllipticProblem(qols.Domain(box(3)), dirichlet=0.0)
    for times in (2, 5):
        functional = problem.refined(times).least_squares(1, 0.5)
        reduced, full = (
            qols.inf_sup(functional, reduce=reduce, extra_degree=1)["dirichlet"]
            for reduce in (True, False)
        )
        assert 0.4 < reduced < full < 1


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
