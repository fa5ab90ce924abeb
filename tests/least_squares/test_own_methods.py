"""What analysts bring: their own solver, norms, essential conditions and nonlinear residuals."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, integral, side
from ufl import div, dot, dx, grad, inner

import qols_fenicsx as qols
from benchmarks import own_problems


class Posed(qols.Problem):
    """The functional that `write(ls, x, boundary, degree)` writes."""

    def __init__(self, dim, cells, write):
        super().__init__(qols.Domain(box(dim, cells)))
        self.write, (self.boundary, _) = write, self.conditions(boundary=(0.0, ()))

    def least_squares(self, degree, length_scale):
        ls = qols.LeastSquares(self.domain)
        self.write(ls, ufl.SpatialCoordinate(self.domain.mesh), self.boundary, degree)
        return ls


def mixed_problem():
    return qols.EllipticProblem(
        qols.Domain(box(2, 2)).refined(3),
        source=lambda x: x[0] ** 3,
        dirichlet={side(0, 0): lambda x: x[1] ** 3},
        neumann=1.0,
    )


def minres(system):
    ksp, x = PETSc.KSP().create(system.matrix.comm), system.rhs.duplicate()
    ksp.setPC(system.preconditioner)
    ksp.setOperators(system.matrix)
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-12, max_it=300)
    ksp.solve(system.rhs, x)
    assert ksp.getConvergedReason() > 0
    return x


@pytest.mark.parallel
def test_a_solver_of_ones_own_gets_the_packages_solution():
    problem = mixed_problem()
    system, expected = qols.Solver(problem).system(), qols.solve(problem, solver="direct")
    assert system.names == ["dirichlet", "neumann", "u", "flux"]
    assert (system.matrix.getType(), system.rhs.getType() == "nest") == ("nest", False)
    found = system.solution(minres(system))
    assert found.u.x.array == pytest.approx(expected.u.x.array, abs=1e-9)
    assert found.residuals == pytest.approx(expected.residuals, rel=1e-5)
    assert found.certify().error == pytest.approx(expected.certify().error, rel=1e-5)
    assert system.solution(0 * system.rhs).estimator > 10 * expected.estimator


def test_the_block_forms_assemble_to_the_same_solution():
    with qols.Solver(mixed_problem(), formulation="mild-weak", degree=1, test_meshes="trial") as s:
        system, expected = s.system(), s.solve()
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        blocks = dolfinx.fem.petsc.LinearProblem(
            system.a, system.L, bcs=system.bcs, petsc_options_prefix="own_", petsc_options=options
        ).solve()
    found = dict(zip(system.names, blocks, strict=True))
    assert found["u"].x.array == pytest.approx(expected.u.x.array, abs=1e-7)
    assert found["balance"].x.array == pytest.approx(expected.lifts["balance"].x.array, abs=1e-7)
    with pytest.raises(ValueError, match="closed"):
        system.solution(system.rhs)


@pytest.mark.parametrize("test_spaces", ["paper", "reduced"])
def test_the_residuals_make_up_the_estimator_of_any_trial_function(test_spaces):
    with qols.Solver(mixed_problem(), test_spaces=test_spaces) as solver:
        solution = solver.solve()
        assert np.hypot.reduce([*solution.residuals.values()]) == pytest.approx(solution.estimator)
        lift = solution.lifts["constitutive"]
        assert integral(lift**2 * dx) == pytest.approx(solution.residuals["constitutive"] ** 2)
        assert solver.estimate(**solution.fields).estimator == pytest.approx(solution.estimator)
        # By Pythagoras, a change adds the same to the squared estimator whichever its sign.
        squares = []
        for shift in (1.0, -2.0):
            solution.u.x.array[:] += shift
            squares.append(solver.estimate(**solution.fields).estimator ** 2)
        assert squares[0] == pytest.approx(squares[1], rel=1e-7)
        assert squares[0] > 0.1
        with pytest.raises(ValueError, match="needs the unknowns"):
            solver.estimate(u=solution.u)


@pytest.mark.parallel
def test_the_optimal_test_norm_gives_the_best_approximation():
    """For Poisson's equation in ultra-weak form, on a mixed test element."""

    def write(ls, x, boundary, degree):
        u, p = (
            ls.unknown("u", ("DG", 0), qols.L2Norm()),
            ls.unknown("p", ("DG", 0, (2,)), qols.L2Norm()),
        )
        parts = [basix.ufl.element(family, "triangle", 3) for family in ("P", "RT")]
        exact = x[0] ** 2

        def adjoint(test):
            v, tau = ufl.split(test)
            return ufl.as_vector([div(tau), *(tau + grad(v))])

        def residual(test):
            (v, tau), n = ufl.split(test), ufl.FacetNormal(ls.domain.mesh)
            data = dot(exact * tau + grad(exact) * v, n) * ufl.ds
            return (dot(ufl.as_vector([u, *p]), adjoint(test)) + 2 * v) * dx - data

        def product(a, b):
            return inner(adjoint(a), adjoint(b)) * dx + 1e-8 * inner(a, b) * dx

        ls.dual_residual("pde", residual, basix.ufl.mixed_element(parts), qols.Norm(product))

    solution = qols.solve(problem := Posed(2, 4, write))
    x, v = ufl.SpatialCoordinate(problem.domain.mesh), ufl.TestFunction(solution.u.function_space)
    moments = fem.assemble_vector(fem.form((solution.u - x[0] ** 2) * v * dx)).array
    assert np.abs(moments).max(initial=0) < 1e-5
    assert solution.iterations < 10


@pytest.mark.parallel
def test_curl_curl_converges_with_level_iterations(multigrid):
    (coarse, first), (fine, second) = (
        own_problems.solved(own_problems.CurlCurl(n), 1) for n in (3, 6)
    )
    assert first / second == pytest.approx(2, rel=0.1)
    assert fine.estimator == pytest.approx(second, rel=1e-2)
    assert fine.history[0].solver == "minres"
    assert fine.iterations < 1.6 * coarse.iterations < 80


def test_nedelec_test_spaces_see_their_residuals():
    def write(ls, x, boundary, degree):
        norm, exact = qols.HcurlNorm(), ufl.as_vector([1 - x[1], 2 + x[0]])
        u = ls.unknown("u", ("N1curl", degree), norm)
        ls.dual_residual("pde", lambda v: norm.form(u - exact, v), 1, norm, vanishes_on=boundary)
        ls.trace_residual("trace", boundary.map(lambda _: u - exact), 1, norm)

    solution = qols.solve(Posed(2, 3, write), degree=1)
    assert solution.evaluate([[0.3, 0.4]])[0] == pytest.approx([0.6, 2.3])


@pytest.mark.parametrize(
    ("element", "norm", "trace"),
    [
        (("P", 2, (2,)), qols.H1Norm(1, 1), lambda u, n: u),
        (("RT", 2), qols.HdivNorm(), dot),
        (("N1curl", 2), qols.HcurlNorm(), lambda u, n: dot(u, ufl.perp(n))),
    ],
    ids=["value", "normal", "tangential"],
)
def test_an_unknown_vanishes_in_its_natural_trace(element, norm, trace):
    def write(ls, x, boundary, degree):
        ls.l2_residual(ls.unknown("u", element, norm, vanishes_on=boundary) - ufl.as_vector([1, 1]))

    u = qols.solve(Posed(2, 3, write), solver="direct").u
    assert integral(trace(u, ufl.FacetNormal(u.function_space.mesh)) ** 2 * ufl.ds) < 1e-20
    assert (integral(u**2 * ufl.ds) > 1) == (element[0] != "P")


def test_what_cannot_be_posed_is_refused():
    problem = Posed(2, 1, None)
    ls, norm = qols.LeastSquares(problem.domain), qols.Norm(lambda v, w: v * w * dx)
    with pytest.raises(ValueError, match="no trace"):
        ls.unknown("u", ("DG", 1), qols.L2Norm(), vanishes_on=problem.boundary)
    u = ls.unknown("u", ("P", 1), norm)
    with pytest.raises(TypeError, match="Give an element"):
        ls.dual_residual("r", lambda v: u * v * dx, 2, norm)
    with pytest.raises(ValueError, match="depends on an unknown"):
        ls.l2_residual(u, 1 + u**2)


def quasilinear(ls, x, boundary, degree):
    """-div((1 + u²) ∇u) = f, with a dual residual and a trace that are both nonlinear."""
    ls.exact = u0 = 3 * ufl.sin(2 * x[0] + x[1])
    u, f = ls.unknown("u", ("P", degree), qols.H1Norm(1, 1)), -div((1 + u0**2) * grad(u0))

    def balance(v):
        return ((1 + u**2) * dot(grad(u), grad(v)) - f * v) * dx

    ls.dual_residual("balance", balance, degree + 2, qols.H1Norm(), vanishes_on=boundary)
    mismatch = boundary.map(lambda _: u + u**3 / 3 - u0 - u0**3 / 3)
    ls.trace_residual("dirichlet", mismatch, degree + 1, qols.HdivNorm())


def test_gauss_newton_adapts_a_quasilinear_problem():
    solution = qols.adapt(Posed(2, 2, quasilinear), max_dofs=200, progress=False)
    u0, u = solution.problem.least_squares(2, 1).exact, solution.u
    error = np.sqrt(integral(((1 + u**2) * grad(u) - (1 + u0**2) * grad(u0)) ** 2 * dx))
    assert solution.estimator == pytest.approx(error, rel=0.2)
    assert solution.estimator < solution.history[0].estimator / 5
    found = solution.measure(qols.goals.point((0.3, 0.4)))
    assert abs(found.value - 3 * np.sin(1)) < found.error < 0.1


@pytest.mark.parametrize(
    ("residual", "start", "outcome"),
    [
        (lambda u: ufl.atan(u - 1), 9.0, 1.0),  # Undamped steps diverge.
        (lambda u: ufl.ln(u), 9.0, 1.0),  # The first step leaves the domain of the logarithm.
        (lambda u: u**2 - 1, -3.0, -1.0),
        (lambda u: u**2 - 1, 0.0, "stationary"),
        (lambda u: ufl.ln(u), 0.0, "not finite"),
        (lambda u: u**2 + 1, 0.7, "did not converge"),
    ],
)
def test_gauss_newton_converges_or_says_what_to_try(residual, start, outcome):
    def write(ls, x, boundary, degree):
        u = ls.unknown("u", ("DG", 0), qols.L2Norm())
        u.x.array[:] = start
        ls.l2_residual(residual(u))

    if isinstance(outcome, str):
        with pytest.raises(qols.ConvergenceError, match=f"{outcome}.*nearer to the solution"):
            qols.solve(Posed(2, 1, write))
    else:
        assert qols.solve(Posed(2, 1, write)).u.x.array == pytest.approx(outcome)
