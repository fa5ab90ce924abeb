"""The bound on the energy error: never below the error, and near it."""

from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import WORLD, box, integral, manufactured, side, warped
from mesh.parts import shell
from problems.test_interior_conditions import halves

import qols_fenicsx as qols
from qols_fenicsx import examples
from qols_fenicsx.bounds.prager_synge import bound
from qols_fenicsx.examples import exact
from qols_fenicsx.examples.domains import squares
from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.la import cholesky, two_point_scheme
from qols_fenicsx.quadrature import adaptive_quadrature
from qols_fenicsx.spaces.norms import H1Norm


def interpolant(mesh, element, values):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(values)
    return function


def true_error(problem, function, u, degree=16):
    """By FFCx, and so with none of the certificate's own sampling."""
    gap = interpolant(problem.domain.mesh, ("DG", 3), function) - u
    norm = H1Norm(problem.diffusion, problem.reaction, boundary=problem.robin.map(lambda p: p[0]))
    return np.sqrt(WORLD.allreduce(fem.assemble_scalar(compile_form(norm.form(gap, gap), degree))))


def drawn(dim, seed):
    """A problem with every kind of datum, its solution, and a function near that."""
    rng = np.random.default_rng([dim, seed])
    mesh = box(dim, rng.integers(2, 9 - 2 * dim + 2))
    nodes = mesh.geometry.x[:, :dim]
    nodes += 0.3 * nodes * (1 - nodes) * np.sin(nodes @ rng.uniform(-4, 4, (dim, dim)))
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

    def constant(value):
        return Constant(mesh, np.asarray(value, dtype=float))

    def maybe(low, high):
        return constant(rng.integers(2) * 10 ** rng.uniform(low, high))

    wave, turn = rng.uniform(-3, 3, dim), np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    u = ufl.sin(ufl.dot(constant(wave), x) + 1)
    A = constant(turn * 10 ** rng.uniform(-1, 1, dim) @ turn.T) * (1 + maybe(-1, 0.5) * x[0] ** 2)
    # The flow enters at x = 0, where u is given.
    b = ufl.as_vector([maybe(-1, 1.5) * (1 + x[1]), *[0] * (dim - 1)])
    c, alpha = maybe(-2, 4) * x[1] ** 2, maybe(-3, 4) * (1 + x[0])
    g2 = maybe(-1, 0) * ufl.as_vector([ufl.cos(2 * x[dim - 1])] * dim)
    p = A * ufl.grad(u) + g2
    problem = qols.EllipticProblem(
        qols.Domain(mesh),
        diffusion=A,
        advection=b if seed % 2 else None,
        reaction=c,
        source=-ufl.div(p) + c * u + (seed % 2) * ufl.dot(b, ufl.grad(u)),
        source_flux=g2,
        dirichlet={side(0, 0): u, side(1, 0): u},
        robin={side(1, 1): (alpha, ufl.dot(p, n) + alpha * u)},
        neumann=ufl.dot(p, n),
    )
    ripple, size = rng.uniform(-20, 20, dim), rng.integers(2) * 10 ** rng.uniform(-4, 0)
    element = ("DG" if seed % 3 == 0 else "P", int(rng.integers(1, 4)))
    near = interpolant(
        mesh, element, lambda y: np.sin(wave @ y[:dim] + 1) + size * np.cos(ripple @ y[:dim])
    )
    if element[0] == "DG":
        near.x.array[:] += size * rng.normal(size=len(near.x.array))
    return problem, u, near


@pytest.mark.parametrize(
    ("dim", "seed"),
    [
        pytest.param(dim, seed, marks=[pytest.mark.parallel] * (seed == 1))
        for dim, count in ((2, 24), (3, 4))
        for seed in range(count)
    ],
)
def test_any_function_on_any_mesh_is_bounded(dim, seed):
    problem, u, near = drawn(dim, seed)
    certificate, error = bound(problem, near).certificate, true_error(problem, near, u, 12)
    assert certificate.guaranteed, certificate
    assert error <= certificate.error <= 8 * error
    squares = certificate.indicators**2 / ufl.CellVolume(problem.domain.mesh)
    assert integral(squares * ufl.dx) == pytest.approx(certificate.error**2)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "seed"), [(2, 2), (2, 5), (3, 2)])
def test_multigrid_and_chunks_give_the_bound_of_the_factorisation(dim, seed, monkeypatch):
    problem, _, near = drawn(dim, seed)
    factorised = bound(problem, near).certificate.error
    monkeypatch.setattr(cholesky, "NETWORK", 0)
    monkeypatch.setattr(adaptive_quadrature, "_POINTS_AT_ONCE", 1)
    assert bound(problem, near).certificate.error == pytest.approx(factorised, rel=0.01)


@pytest.mark.parallel
def test_a_failed_solve_of_the_balances_costs_sharpness_only(monkeypatch):
    mesh = box(2, 12)
    x = ufl.SpatialCoordinate(mesh)
    problem = qols.EllipticProblem(qols.Domain(mesh), source=2.0, dirichlet={side(0, 0): 0.0})
    zero = fem.Function(fem.functionspace(mesh, ("P", 1)))
    error = true_error(problem, zero, x[0] * (2 - x[0]), 2)
    monkeypatch.setattr(cholesky, "NETWORK", 0)
    assert error <= bound(problem, zero).certificate.error < 1.05 * error
    monkeypatch.setattr(two_point_scheme.TwoPointScheme, "__call__", lambda _, b, __: 0 * b)
    certificate = bound(problem, zero).certificate
    assert error <= certificate.error < 30 * error
    assert integral((ufl.div(certificate.flux) + 2) ** 2 * ufl.dx) < 1e-20


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_dirichlet_data_that_the_nodes_miss_are_counted(dim):
    # This harmonic function is nearly zero at the boundary's nodes of degree 1 and of degree 3.
    waves = 2 * np.pi / (0.5 - 0.5 / np.sqrt(5))
    domain = qols.Domain(box(dim, 1))
    x = ufl.SpatialCoordinate(domain.mesh)
    u = ufl.sin(waves * x[0]) * ufl.exp(-waves * x[1])
    zero = fem.Function(fem.functionspace(domain.mesh, ("P", 1)))
    certificate = bound(qols.EllipticProblem(domain, dirichlet=u), zero).certificate
    assert np.sqrt(waves / 2) <= certificate.error < 30 * np.sqrt(waves / 2)


def test_smooth_dirichlet_data_on_many_facets_are_not_taken_for_a_jump():
    domain = qols.Domain(box(3, 6))
    x = ufl.SpatialCoordinate(domain.mesh)
    u = ufl.sin(9 * x[0]) * ufl.exp(-9 * x[1])
    problem = qols.EllipticProblem(domain, dirichlet=u)
    near = interpolant(domain.mesh, ("P", 2), lambda y: np.sin(9 * y[0]) * np.exp(-9 * y[1]))
    certificate = bound(problem, near).certificate
    assert certificate.guaranteed
    assert 1 <= certificate.error / true_error(problem, near, u, 8) < 2


@pytest.mark.parametrize(
    ("problem", "u", "most"),
    [
        (examples.mixed_corner, exact.mixed_corner, 1500),
        (examples.l_shape, exact.l_shape, 1500),
        (examples.slit, exact.slit, 1500),
        (examples.kellogg, exact.kellogg, 3000),
        (examples.boundary_layer, exact.boundary_layer, 3000),
        (partial(examples.wave_front, 20), partial(exact.wave_front, steepness=20), 3000),
    ],
    ids=["mixed-corner", "l-shape", "slit", "kellogg", "boundary-layer", "wave-front"],
)
def test_every_level_of_an_example_is_bounded(problem, u, most):
    ratios = []

    def compare(solution):
        ratios.append(solution.certify().error / exact.energy_error(solution, u, cells=300))

    assert qols.adapt(problem(), max_dofs=most, callback=compare).certify().guaranteed
    assert min(ratios) >= 1
    assert ratios[-1] < 2


@pytest.mark.parametrize("formulation", ["mild", "mild-weak", "second-order", "ultra-weak"])
def test_every_formulation_is_bounded(formulation):
    solution = qols.solve(examples.mixed_corner().refined(3), formulation=formulation)
    certificate = solution.certify()
    assert certificate is solution.certify()
    assert 1 <= certificate.error / exact.energy_error(solution, exact.mixed_corner, 100) < 2


@pytest.mark.parametrize("contrast", [1e-6, 1e6])
def test_a_contrast_does_not_loosen_the_bound(contrast):
    domain = qols.Domain(box(2, 8))
    x = ufl.SpatialCoordinate(domain.mesh)
    a = ufl.conditional(abs(x[0] - 0.5) < 0.25, Constant(domain.mesh, contrast), 1.0)
    p = ufl.sin(4 * np.pi * x[0]) * ufl.exp(x[1])
    problem = qols.EllipticProblem(
        domain, diffusion=a, source=-ufl.div(ufl.grad(p)), dirichlet=p / a
    )
    near = interpolant(
        domain.mesh,
        ("P", 2),
        lambda y: np.sin(4 * np.pi * y[0]) * np.exp(y[1]) / contrast ** (abs(y[0] - 0.5) < 0.249),
    )
    assert 1 <= bound(problem, near).certificate.error / true_error(problem, near, p / a) < 2


@pytest.mark.parametrize(
    ("dim", "size", "order"), [pytest.param(2, 0.9, 4, marks=pytest.mark.parallel), (3, 0.72, 2)]
)
def test_curved_cells_are_bounded(dim, size, order):
    domain = shell(dim, size, order)
    x, n = ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh)
    u = ufl.sin(x[0]) * ufl.cos(x[1] / 2)
    robin = {"outer": (2.0, ufl.dot(ufl.grad(u), n) + 2 * u)}
    problem = qols.EllipticProblem(domain, source=1.25 * u, dirichlet={"inner": u}, robin=robin)
    near = interpolant(domain.mesh, ("P", 2), lambda y: np.sin(y[0]) * np.cos(y[1] / 2))
    certificate = bound(problem, near).certificate
    assert certificate.guaranteed
    assert 1 <= certificate.error / true_error(problem, near, u, 10) < 2.5
    assert largest_imbalance(problem, near, certificate.flux) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
def test_conditions_on_interior_facets_are_bounded(kind):
    domain = halves(2)
    x = ufl.SpatialCoordinate(domain.mesh)
    u, outflow = (1 + abs(x[0] - 0.5)) * ufl.sin(3 * x[1]), -2 * ufl.sin(3 * x[1])
    conditions = {
        "dirichlet": {"dirichlet": {1: u, lambda y: y[0] > -1: u}},
        "neumann": {"dirichlet": u, "neumann": {1: outflow}},
        "robin": {"dirichlet": u, "robin": {1: (50.0, outflow + 50 * u)}},
    }
    problem = qols.EllipticProblem(domain, source=9 * u, **conditions[kind])
    near = interpolant(domain.mesh, ("P", 2), lambda y: (1 + abs(y[0] - 0.5)) * np.sin(3 * y[1]))
    certificate = bound(problem, near).certificate
    assert 1 <= certificate.error / true_error(problem, near, u) < 1.5
    assert largest_imbalance(problem, near, certificate.flux) < 1e-9


def largest_imbalance(problem, u, flux):
    """Of ∫ div p + g - b·∇u - c u over a cell."""
    cell = ufl.TestFunction(fem.functionspace(problem.domain.mesh, ("DG", 0)))
    balance = ufl.div(flux) + problem.source
    if problem.reaction is not None:
        balance -= ufl.dot(problem.advection, ufl.grad(u)) + problem.reaction * u
    values = fem.assemble_vector(compile_form(balance * cell * ufl.dx, 10)).array
    return WORLD.allreduce(np.abs(values).max(initial=0), op=max)


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.parallel), 3])
def test_the_flux_balances_every_cell(dim):
    problem = manufactured(warped(dim), lambda x: x[0] ** 3 * x[1] + x[dim - 1] ** 4)
    u = interpolant(problem.domain.mesh, ("P", 1), lambda y: y[0] ** 3 * y[1] + y[dim - 1] ** 4)
    flux = bound(problem, u).certificate.flux
    assert flux.ufl_element().sobolev_space == ufl.HDiv
    assert largest_imbalance(problem, u, flux) < 1e-12


@pytest.mark.parallel
def test_floating_pieces_are_bounded():
    domain = squares(WORLD, [(0, 0), (2, 0), (4, 0)]).refined(2)
    u = ufl.cos(np.pi * ufl.SpatialCoordinate(domain.mesh)[0])
    problem = qols.EllipticProblem(domain, source=np.pi**2 * u, dirichlet={side(0, 0): 1.0})
    near = interpolant(domain.mesh, ("P", 2), lambda y: np.cos(np.pi * y[0]))
    assert 1 <= bound(problem, near).certificate.error / true_error(problem, near, u) < 1.5


def test_a_callable_for_numpy_is_itself_certified():
    domain = qols.Domain(box(2, 2))
    near = interpolant(domain.mesh, ("P", 2), lambda y: y[0])
    errors = [
        bound(qols.EllipticProblem(domain, source=source, dirichlet=edge), near).certificate.error
        for source, edge in [
            (lambda x: ufl.sin(30 * x[0]), lambda x: ufl.cos(20 * x[1])),
            (
                lambda x: np.where(x[0] < 2, np.sin(30 * x[0]), 0),
                lambda x: np.cos(20 * x[1].copy()),
            ),
        ]
    ]
    assert errors[1] == pytest.approx(errors[0], rel=1e-9)


def test_advection_that_takes_part_of_the_reaction_is_still_bounded():
    domain = qols.Domain(box(2, 4))
    x = ufl.SpatialCoordinate(domain.mesh)
    u, b = ufl.sin(3 * x[0] + x[1]), 20 * x
    problem = qols.EllipticProblem(
        domain, advection=b, reaction=25.0, source=35 * u + ufl.dot(b, ufl.grad(u)), dirichlet=u
    )
    near = interpolant(domain.mesh, ("P", 2), lambda y: 0.9 * np.sin(3 * y[0] + y[1]))
    certificate = bound(problem, near).certificate
    assert certificate.guaranteed
    assert certificate.error >= true_error(problem, near, u)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        ({"reaction": -1.0}, "reaction is negative"),
        ({"reaction": -1e4}, "waves"),
        ({"robin": {side(0, 1): (-1.0, 0.0)}}, "Robin coefficient is negative"),
        ({"advection": lambda x: x}, "divergence"),
        ({"advection": (1.0, 0.0), "neumann": {side(0, 0): 0.0}}, "enters"),
        ({"advection": lambda x: (ufl.conditional(x[0] > 0.5, 2.0, 1.0), 0.0)}, "jumps"),
        ({"advection": lambda x: (ufl.conditional(x[0] > 0.4, 2.0, 1.0), 0.0)}, "jumps"),
        ({"advection": lambda x: np.array([np.sin(9 * x[1].copy()), 0 * x[0]])}, "NumPy"),
        ({"advection": (1.0, 0.0), "dirichlet": None}, "enters"),
        ({"source": lambda x: x[0] ** -1.4}, "quadrature"),
        ({"dirichlet": {side(0, 0): 1.0, side(1, 0): 0.0}}, "energy is infinite"),
        ({"dirichlet": lambda x: ufl.conditional(x[0] > 0.3, 1.0, 0.0)}, "jump"),
    ],
)
def test_without_a_theorem_nothing_is_guaranteed(data, reason):
    problem = qols.EllipticProblem(qols.Domain(box(2, 4)), **({"dirichlet": 0.0} | data))
    near = interpolant(problem.domain.mesh, ("P", 2), lambda y: y[0] * y[1])
    certificate = bound(problem, near).certificate
    assert not certificate.guaranteed
    assert reason in certificate.reason
    assert np.isinf(certificate.error) == ("Dirichlet" in certificate.reason)


def test_near_a_resonance_a_small_residual_is_not_believed():
    def u(x):
        return ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])

    domain, gap, seen = qols.Domain(box(2, 6)), 0.2, []
    problem = qols.EllipticProblem(
        domain, reaction=gap - 2 * np.pi**2, source=lambda x: gap * u(x), dirichlet=0
    )

    def compare(solution):
        seen.append((exact.energy_error(solution, u, 100), solution.certify()))

    solution = qols.adapt(
        problem, tol=0.2, formulation="second-order", solver="direct", callback=compare
    )
    assert solution.history[0].estimator < 0.2 < seen[0][0] / 10
    assert not any(certificate.guaranteed for _, certificate in seen)
    assert all(error <= certificate.error for error, certificate in seen if certificate.resolved)
    assert seen[-1][0] < 0.4
