"""The parts of the preconditioner: Gram matrices, coarse spaces, and their composition."""

import numpy as np
import pytest
import ufl
from helpers import WORLD, box, norm, scattered, side, warped

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.forms.compilation import compile_form
from qols_fenicsx.la import cholesky, hypre, tolerance
from qols_fenicsx.la.krylov import Krylov
from qols_fenicsx.least_squares.discretisation import Discretisation
from qols_fenicsx.least_squares.functional import terms_of
from qols_fenicsx.mesh.nested_spaces import coarsenings
from qols_fenicsx.parallel import summed, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import CurlSeminorm


@pytest.fixture
def workspace():
    made = Workspace(WORLD)
    yield made
    made.close()


def graded(domain, times):
    """The domain, bisected again and again at the origin."""
    for _ in range(times):
        mesh = domain.mesh
        cells = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        at_origin = (np.abs(mesh.geometry.x[cells]).sum(axis=2) == 0).any(axis=1)
        domain = domain.refined(1, np.flatnonzero(at_origin))
    return domain


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "element", "kind"),
    [
        (2, ("P", 3), qols.H1Norm),
        (2, ("RT", 2), qols.HdivNorm),
        (3, ("P", 3), qols.H1Norm),
        (3, ("RT", 2), qols.HdivNorm),
        (3, ("N1curl", 2), CurlSeminorm),
    ],
)
def test_tabulated_gram_matrices_equal_those_from_quadrature(workspace, dim, element, kind):
    labelled, rng = labelled_of(warped(dim).refined(1)), np.random.default_rng(WORLD.rank)
    roots = rng.uniform(-1, 1, (len(labelled.names), dim, dim))
    tensor = labelled.cellwise(roots @ roots.swapaxes(1, 2) + np.eye(dim))
    weighted = kind(tensor, labelled.cellwise(rng.uniform(1, 9, len(roots))))
    space = labelled.space(element)
    block = Block(workspace, labelled, space, weighted, labelled.boundary[::3])
    assert block.is_tabulated
    form = weighted.form(ufl.TrialFunction(space), ufl.TestFunction(space))
    difference = block.assemble(compile_form(form, 8), block)
    difference.axpy(-1, block.matrix)
    assert difference.norm() < 1e-12 * block.matrix.norm()


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "times"), [(2, 6), (3, 7)])
def test_coarse_spaces_hold_the_coordinates(dim, times):
    labelled = labelled_of(graded(warped(dim).refined(times), 5))
    space = labelled.space(("P", 1))
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
    levels = list(coarsenings(labelled, np.arange(len(x)), 30))
    for ends, width in levels:
        coarse = x[ends[:, 0] == ends[:, 1]]
        assert len(coarse) == width
        assert np.concatenate(WORLD.allgather(coarse))[ends].mean(axis=1) == pytest.approx(x)
        x = coarse
    assert len(levels) > 1
    assert WORLD.allreduce(len(x)) < space.dofmap.index_map.size_global / 8


def slivered(kind, dim):
    domain = qols.Domain(scattered(dim, seed=dim, inside=150 if dim == 2 else 40))
    domain = domain.refined(2) if dim == 2 else domain
    held = {side(0, 0): (0.0,) * dim}
    if kind == "stokes":
        return qols.StokesProblem(domain, velocity=held, outflow=0.0)
    if kind == "elasticity":
        return qols.ElasticityProblem(domain, young=1.0, poisson=0.4, displacement=held)
    return qols.EllipticProblem(domain, dirichlet={side(0, 0): 0.0})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "dim", "degree", "reduce"),
    [
        *(("mild", dim, degree, degree > 1) for dim in (2, 3) for degree in (1, 2, 3)),
        ("mild-weak", 3, 2, True),
        ("stokes", 2, 2, True),
        ("elasticity", 3, 2, True),
    ],
)
def test_preconditioners_are_symmetric_and_definite(
    workspace, multigrid, kind, dim, degree, reduce
):
    problem = slivered(kind, dim)
    functional = problem.least_squares(degree, 1.0, *([kind] if "mild" in kind else []))
    system = Discretisation(terms_of(functional), workspace, True, reduce, {}).system
    krylov = Krylov(system, "minres")
    size = len(krylov.positions)
    # A Krylov space finds the extreme eigenvalues, and so any negative one.
    basis, images = [], []
    vector = np.random.default_rng(WORLD.rank).normal(size=size)
    scale = (
        np.concatenate([system.diagonal(name) for name in system.fields])[krylov.positions] ** 0.5
    )
    for _ in range(40):
        for earlier in 2 * basis:
            vector = vector - total(WORLD, earlier @ vector) * earlier
        basis.append(vector / np.sqrt(total(WORLD, vector @ vector)))
        images.append(vector := scale * krylov.precondition(scale * basis[-1]))
    matrix = summed(WORLD, np.array(basis) @ np.array(images).T)
    assert np.abs(matrix - matrix.T).max() < 1e-8 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix).min() > 0


@pytest.fixture
def large(monkeypatch):
    """Treat small problems as large ones are: cycles for the unknowns, MUMPS for the tests."""
    limit = cholesky.limit
    monkeypatch.setattr(cholesky, "limit", lambda d, worth=1: 40 if worth < 5 else limit(d, worth))


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_iterations_stay_flat_under_uniform_and_graded_refinement(large, dim, degree):
    coarse = qols.Domain(box(dim)).refined(6)
    for domain in (coarse.refined(3), graded(coarse, 8 * dim)):
        problem = qols.EllipticProblem(domain, source=1.0, dirichlet=lambda x: x[0] ** 2)
        solution, direct = (
            qols.solve(problem, degree=degree, solver=solver) for solver in ("minres", "direct")
        )
        assert solution.history[0].solver == "minres"
        assert 8 < solution.iterations <= 18
        assert solution.estimator == pytest.approx(direct.estimator, rel=1e-6)


@pytest.mark.skipif(not hypre.IS_AVAILABLE, reason="this PETSc has no hypre")
@pytest.mark.parametrize(
    ("dim", "degree"), [(2, 2), pytest.param(3, 1, marks=pytest.mark.parallel), (3, 2)]
)
def test_hypre_takes_the_place_of_our_cycles(dim, degree):
    domain = qols.Domain(box(dim)).refined(9 - 2 * degree if dim == 3 else 9)
    problem = qols.EllipticProblem(domain, source=1.0, dirichlet=lambda x: x[0] ** 2)
    options = {f"fieldsplit_{name}_pc_type": "hypre" for name in ("u", "flux")}
    ours, theirs = (qols.solve(problem, degree=degree, petsc_options=o) for o in (None, options))
    # BoomerAMG alone, without the auxiliary spaces, needs several times as many.
    assert theirs.iterations <= 2 * ours.iterations
    assert theirs.estimator == pytest.approx(ours.estimator, rel=1e-6)


def test_a_petsc_without_hypre_says_so(monkeypatch):
    monkeypatch.setattr(hypre, "IS_AVAILABLE", False)
    with pytest.raises(ValueError, match=r"fieldsplit_u_pc_type.*without"):
        qols.solve(qols.examples.mixed_corner(), petsc_options={"fieldsplit_u_pc_type": "hypre"})


@pytest.mark.parametrize("cause", ["a tuned test block", "no MUMPS"])
def test_without_elimination_the_solution_is_the_same(large, monkeypatch, cause):
    problem, options = qols.examples.mixed_corner().refined(6), None
    eliminated = qols.solve(problem, rtol=1e-10)
    if cause == "no MUMPS":
        monkeypatch.setattr(cholesky, "HAS_MUMPS", False)
    else:
        options = {"fieldsplit_neumann_pc_type": "lu"}
    whole = qols.solve(problem, rtol=1e-10, petsc_options=options)
    assert whole.iterations > 1.5 * eliminated.iterations
    assert whole.estimator == pytest.approx(eliminated.estimator, rel=1e-8)
    assert norm(whole.u - eliminated.u) < 1e-8


@pytest.mark.parallel
def test_a_block_that_cannot_be_factorised_is_named(large):
    problem, one_megabyte = (
        qols.examples.mixed_corner().refined(9),
        {"fieldsplit_dirichlet_mat_mumps_icntl_23": 1},
    )
    with pytest.raises(qols.ConvergenceError, match=r"= -1?9\..*fieldsplit_dirichlet_"):
        qols.solve(problem, test_meshes="trial", petsc_options=one_megabyte)


def test_a_norm_that_differs_from_the_residuals_changes_no_result():
    class Projection(qols.Problem):
        def least_squares(self, degree, length_scale):
            ls = qols.LeastSquares(self.domain)
            u = ls.unknown("u", ("P", degree), qols.H1Norm(1, 1), from_residuals=True)
            exact = ufl.SpatialCoordinate(self.domain.mesh)[0] ** 2
            ls.l2_residual(ufl.grad(u - exact))
            ls.l2_residual(u - exact, 1.0001)
            return ls

    solution = qols.solve(Projection(warped(2, 4)), rtol=1e-12)
    assert norm(solution.u - ufl.SpatialCoordinate(solution.domain.mesh)[0] ** 2) < 1e-10


@pytest.mark.parametrize(
    "problem",
    [
        qols.examples.mixed_corner,
        qols.examples.stokes_l_shape,
        qols.examples.boundary_layer,
        lambda: qols.examples.advection(10),
        lambda: qols.examples.advection(1e3),
    ],
    ids=["corner", "stokes", "layer", "mild-advection", "strong-advection"],
)
def test_adapt_keeps_the_algebraic_error_small(problem, monkeypatch):
    monkeypatch.setattr(tolerance, "_CHEAP", 500)
    adapted = qols.adapt(problem(), max_dofs=3000)
    least = qols.solve(adapted.problem, solver="direct").estimator
    # By Pythagoras, the squared algebraic error is the excess of the functional.
    assert abs(adapted.estimator**2 - least**2) < (0.03 * least) ** 2


def test_adapt_keeps_the_algebraic_error_small_under_advection():
    adapted = qols.adapt(qols.examples.advection(100), tol=3e-2)
    direct = qols.solve(adapted.problem, solver="direct")
    assert adapted.iterations > 0
    energy_error = np.sqrt(1 / 100) * norm(ufl.grad(adapted.u - direct.u))
    assert energy_error < 0.03 * direct.estimator
