"""A law is written once, and gives the solve, the adaptive run and the bar."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, norm, side, warped

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.galerkin.discretisation import GalerkinMatrices


class Brinkman(qols.Problem):
    """Flow through layers, -Δu + K u + ∇p = 0, with a matrix K."""

    def __init__(self, domain, drag, velocity):
        super().__init__(domain)
        self.drag = self.coefficient("drag", drag, [(2, 2)])
        self.velocity, _ = self.conditions(velocity=(velocity, (2,)))

    def error_control(self):
        def law(u, gradient, p):
            return gradient - p * ufl.Identity(2), self.drag * u

        form = self.weak_form(law, shape=(2,), dirichlet=self.velocity, incompressible=True)
        return qols.ErrorControl(weak_form=form)


@pytest.mark.parallel
def test_a_new_law_gets_its_solve_its_adaptive_run_and_its_bar():
    problem = Brinkman(warped(2), np.diag([100.0, 3.0]), lambda x: (ufl.exp(-10 * x[1]), 0.0))
    goal, y = goals.integral((1.0, 0.0)), ufl.SpatialCoordinate(problem.domain.mesh)[1]
    assert norm(qols.solve(problem, degree=5).u[0] - ufl.exp(-10 * y)) < 1e-3
    solution = qols.adapt(problem, goal=goal, accuracy=1e-5, progress=False)
    found = solution.measure(goal)
    assert abs(found.value - (1 - np.exp(-10)) / 10) <= found.error <= 1e-6
    error = solution.u - ufl.as_vector(
        [ufl.exp(-10 * ufl.SpatialCoordinate(solution.domain.mesh)[1]), 0]
    )
    energy = np.hypot(norm(ufl.grad(error)), norm(ufl.diag(ufl.as_vector([10, 3**0.5])) * error))
    assert len(solution.history) > 1 and 1 < solution.certify().error / energy < 2


class Given(qols.Problem):
    """Any form, with u given on the left. The keywords are functions of the problem."""

    def __init__(self, domain, value, **form):
        super().__init__(domain)
        self.form, self.shape = form, value.ufl_shape
        self.held, self.rest = self.conditions(held=({side(0, 0): value}, self.shape))

    def error_control(self):
        form = {name: make(self) for name, make in self.form.items()}
        return qols.ErrorControl(
            weak_form=self.weak_form(shape=self.shape, dirichlet=self.held, **form)
        )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("incompressible", [False, True])
def test_a_matrix_weight_beside_a_divergence_term_reproduces_polynomials(dim, incompressible):
    domain = warped(dim)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    A = ufl.as_matrix(np.array([[2.0, 0.5, 0.1], [0.5, 1, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim])
    u = ufl.as_vector([x[0] ** 2 + x[1], -2 * x[0] * x[1], x[0] * x[1]][:dim])
    u, p = (u, x[0] - x[1]) if incompressible else (u + x[0] * x, 0)
    stress = ufl.grad(u) * A + (3 * ufl.div(u) - p) * ufl.Identity(dim)
    problem = Given(
        domain,
        u,
        energy=lambda _: qols.H1Norm(A, divergence=3.0),
        source=lambda _: -ufl.div(stress),
        inflow=lambda own: own.rest.map(lambda _: stress * n),
        incompressible=lambda _: incompressible,
    )
    solution = qols.solve(problem)
    assert norm(solution.u - u) < 1e-10 and solution.estimator < 1e-9


def test_a_law_that_varies_and_couples_u_to_its_gradient_reproduces_polynomials():
    domain = warped(2)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    u, b, K = ufl.as_vector([x[0] * x[1], x[1] ** 2]), ufl.as_vector([0.3, 0.1]), ufl.outer(n, n)

    def law(u, gradient, _):
        return (2 + x[0]) * gradient + ufl.outer(u, b), gradient * b + u

    flux, source = law(u, ufl.grad(u), None)
    problem = Given(
        domain,
        u,
        energy=lambda _: law,
        outflow=lambda own: lambda v: own.rest.map(lambda _: K * v),
        source=lambda _: source - ufl.div(flux),
        inflow=lambda own: own.rest.map(lambda _: flux * n + K * u),
    )
    solution = qols.solve(problem)
    # Defect correction would mend a wrong matrix, but not in two steps.
    assert norm(solution.u - u) < 1e-11 and solution.iterations <= 2


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda u, g, p: ((1 + u**2) * g, 0), "not linear"),
        (lambda u, g, p: (g, g[0]), "not symmetric"),
        (lambda u, g, p: (g, u - 1), "a term without u"),
        (lambda u, g, p: (ufl.grad(u), 0), "second argument"),
        (lambda u, g, p: (u, 0), "shape"),
        (lambda u, g, p: (g, p), "pressure"),
    ],
)
def test_a_law_that_galerkins_method_cannot_solve_is_refused(law, cause):
    domain = qols.Domain(box(2, 2))
    with pytest.raises(ValueError, match=cause):
        qols.solve(Given(domain, fem.Constant(domain.mesh, 1.0), energy=lambda _: law))


def cantilever(domain=None, **data):
    data = {"young": 1.0, "poisson": 0.3, "force": (0, 1.0)} | data
    domain = domain or qols.Domain(box(2, 3))
    return qols.ElasticityProblem(domain, displacement={side(0, 0): (0, 0)}, **data)


@pytest.fixture
def set_ups(monkeypatch):
    """The degree of each matrix that is assembled."""
    degrees, assemble = [], GalerkinMatrices.__init__

    def counted(self, form, degree, *rest, **keywords):
        degrees.append(degree)
        assemble(self, form, degree, *rest, **keywords)

    monkeypatch.setattr(GalerkinMatrices, "__init__", counted)
    return degrees


def test_all_goals_share_the_matrices_of_each_degree(set_ups):
    solution = qols.solve(cantilever())
    set_ups.clear()
    for goal in goals.integral((0, 1)), goals.point((1, 1), component=0), goals.maximum():
        solution.measure(goal)
    assert len(set_ups) == len(set(set_ups)) > 0


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 4000},
        {"ksp_type": "gmres"},
        {"ksp_type": "minres", "pc_type": "jacobi"},
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    ],
    ids=str,
)
@pytest.mark.parametrize("poisson", [0.3, 0.5])
def test_options_for_the_solver_change_neither_the_spaces_nor_the_answer(options, poisson):
    problem = cantilever(poisson=poisson)
    plain, told = qols.solve(problem), qols.solve(problem, petsc_options=options)
    assert (told.dofs, told.test_dofs) == (plain.dofs, 0)
    assert norm(told.u - plain.u) < 1e-6


@pytest.mark.parallel
def test_load_cases_share_their_mesh_and_their_matrices(set_ups):
    domain, goal = qols.Domain(box(2, 3)), goals.boundary_mean(side(0, 1), component=0)
    pulled = {"poisson": 0.0, "force": lambda x: (ufl.exp(x[0]), 0)}
    cases = [cantilever(domain, **pulled), cantilever(domain, poisson=0.0, force=(3.0, 1.0))]
    point = goals.point((0.5, 0.5), component=0)
    qols.adapt(cases[1], goal=goal, max_dofs=1, progress=False)
    alone = len(set_ups)
    qols.adapt(cases, goal=goal, max_dofs=1, progress=False)
    assert len(set_ups) == 2 * alone

    cases.append(cantilever(domain, young=2.0, **pulled))
    solutions = qols.adapt(cases, goal=[goal, point], accuracy=1e-5, progress=False)
    assert len(solutions[0].history) > 1 and all(
        s.measure(point).relative <= 1e-5 for s in solutions
    )
    for solution, exact in zip(solutions, (1, 1.5, 0.5), strict=True):
        found = solution.measure(goal)
        assert solution.domain is solutions[0].domain
        assert abs(found.value - exact) <= found.error <= 1e-5 * found.value
    with pytest.raises(ValueError, match="one Domain"):
        qols.adapt([cases[0], cases[1].refined()], accuracy=0.1)
