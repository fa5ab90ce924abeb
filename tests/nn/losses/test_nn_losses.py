"""The losses at functions for which their values are known."""

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.losses.elliptic import EllipticLoss
from qols_fenicsx.nn.losses.stokes import StokesLoss
from qols_fenicsx.nn.networks.jets import by_autograd
from qols_fenicsx.nn.problems.rescaled import rescaled_of
from qols_fenicsx.nn.quadrature.rules import Cells, gauss

SQUARE = nn.Polygon([(-1, -1), (1, -1), (1, 1), (-1, 1)])


def parts(loss, trial, test, cells=4):
    """The integrals of the trial's own terms, of the pairing, and of the squared test norm."""
    sums = 0
    for region, patches in loss.problem.regions.items():
        rule = gauss(patches, Cells.whole(patches).split(cells), 6)
        terms = loss.integrand(region, rule)
        with torch.no_grad():
            w = by_autograd(trial, rule.points, 2, terms.metric)
            v = by_autograd(test, rule.points, 2) if loss.test_outputs else None
        sums += terms.parts(w, v) @ rule.weights
    return sums.tolist()


def columns(function):
    return lambda points: torch.stack(function(*points.T), dim=1)


def over_phi(x, y):
    """The v for which φ v is the bubble b = (1 - x²)(1 - y²)."""
    inverse = sum((distance + 1e-30) ** -2 for distance in (1 - x, 1 + x, 1 - y, 1 + y)).sqrt()
    return (1 - x**2) * (1 - y**2) * inverse


# With w = x², q = (x, y), g = 4, h = 0 on (-1, 1)², against φ v₁ = b and v₂ = (x, 0) = ∇(x²/2).
PENALTY = 500 * 24 / 5
FIRST_ORDER = (8 / 3 + 6**2 * 4) / 2
WEAK = -(2 + 4) * 16 / 9 - 256 / 45 / 2
BOUNDARY = 4 - (4 / 3 + 4) / 2


@pytest.mark.parametrize(
    ("method", "test", "expected"),
    [
        ("deep-ritz", None, 8 / 3 - 16 / 3 + PENALTY),
        ("pinn", None, 6**2 * 4 + PENALTY),
        ("wan", lambda x, y: [over_phi(x, y)], WEAK + PENALTY),
        ("qols1", lambda x, y: [x, 0 * y], FIRST_ORDER + BOUNDARY),
        ("qols1-laplace", lambda x, y: [x**2 / 2], FIRST_ORDER + BOUNDARY),
        ("qols1-weak", lambda x, y: [over_phi(x, y), x, 0 * y], 4 / 3 + WEAK + BOUNDARY),
        ("qols2", lambda x, y: [over_phi(x, y), x, 0 * y], WEAK + BOUNDARY),
        ("qols2-laplace", lambda x, y: [over_phi(x, y), x**2 / 2], WEAK + BOUNDARY),
    ],
)
def test_closed_form(method, test, expected):
    loss = EllipticLoss(rescaled_of(nn.Problem(SQUARE, source=4.0, dirichlet=0.0)), method)
    own, pairing, norm = parts(loss, columns(lambda x, y: [x**2, x, y]), columns(test))
    assert own + pairing - norm / 2 == pytest.approx(expected, rel=1e-10)


def test_closed_form_with_neumann_data():
    # φ = 1 + x, so with v₁ = 1 the pairing is 2 ∫ (1 - ½) on the right, and ∫ (1 + x)(1 - 0) twice.
    problem = nn.Problem(
        SQUARE,
        source=4.0,
        dirichlet={lambda x: x[:, 0] < -0.999: 0.0},
        neumann={lambda x: x[:, 0] > 0.999: 0.5},
    )
    test = columns(lambda x, y: [1 + 0 * x, 0 * x, 0 * y])
    found = parts(
        EllipticLoss(rescaled_of(problem), "qols1"), columns(lambda x, y: [x**2, x, y]), test
    )
    assert found == pytest.approx([FIRST_ORDER, 2 + 4, 4])


def test_stokes_closed_form():
    problem = nn.StokesProblem(SQUARE, force=(8.0, 0.0), velocity=(0.0, 0.0))
    trial = columns(lambda x, y: [x, x, x, y])  # div u = curl u = 1, p = x, ω = y
    test = columns(lambda x, y: [over_phi(x, y), 0 * x, x, 0 * x, 1 + 0 * x, 0 * x])
    # (ω, -∂b/∂y) - (p, ∂b/∂x) - (8, b) = (1 + 1 - 8) ∫ b, and only z₂ = (1, 0) pairs with u.
    expected = [(4 + 16 / 3) / 2, -6 * 16 / 9 + 4, 256 / 45 + 16 / 3 + 4]
    assert parts(StokesLoss(rescaled_of(problem), "qols1"), trial, test) == pytest.approx(expected)


def derivative(function, x):
    """The gradient (n, ..., d) of a function of points, itself differentiable."""
    return torch.vmap(torch.func.jacrev(lambda point: function(point[None])[0]))(x)


def in_reference(loss, function):
    """What a network would have to give for the model to be this function."""
    problem = loss.problem
    scale = torch.tensor(
        [s for count, s in loss.fields.values() for _ in range(count)], dtype=float
    )
    offset = problem.offset * (torch.arange(len(scale)) == 0)
    return lambda x: (function(problem.shape.from_reference(x))[:, : len(scale)] - offset) / scale


def general_problem(matrix, advection=True):
    """Every coefficient, both conditions, and no quantity of size one."""

    def u(x):
        return 300 + 20 * torch.sin(x[:, 0] / 5) * torch.cos(x[:, 1] / 4)

    def diffusion(x):
        s, t = x.T
        rows = [torch.stack([50 + s, t], 1), torch.stack([t, 30 + s * t / 9], 1)]
        return torch.stack(rows, 1) if matrix else 50 + s * t

    def flux(x):
        a, grad = diffusion(x), derivative(u, x)
        return (a @ grad[..., None])[..., 0] if matrix else a[:, None] * grad

    b = torch.tensor([3.0, -7.0], dtype=float) * advection

    def source(x):
        return -derivative(flux, x).diagonal(0, 1, 2).sum(1) + derivative(u, x) @ b + 2 * u(x)

    problem = nn.Problem(
        nn.Boxes([((10, 0), (20, 6))]),
        diffusion=diffusion,
        advection=b if advection else None,
        reaction=2.0,
        source=source,
        dirichlet=u,
        neumann={lambda x: x[:, 1] > 5.999: lambda x: flux(x)[:, 1]},
    )
    return problem, lambda x: torch.cat([u(x)[:, None], flux(x)], 1)


@pytest.mark.parametrize("matrix", [False, True])
@pytest.mark.parametrize("method", [m for m in nn.METHODS if m != "deep-ritz"])
def test_the_solution_has_no_residual(method, matrix):
    problem, exact = general_problem(matrix)
    loss = EllipticLoss(rescaled_of(problem), method)
    test = nn.MLP(2, max(loss.test_outputs, 1), layers=1)
    own, pairing, _ = parts(loss, in_reference(loss, exact), test, cells=8)
    assert own < 1e-20
    assert abs(pairing) < 1e-6
    own, pairing, _ = parts(loss, in_reference(loss, lambda x: 1.1 * exact(x)), test, cells=2)
    assert own + abs(pairing) > 1e-3


@pytest.mark.parametrize("matrix", [False, True])
def test_the_solution_minimises_the_energy(matrix):
    problem, exact = general_problem(matrix, advection=False)
    loss = EllipticLoss(rescaled_of(problem), "deep-ritz")
    solution = in_reference(loss, exact)

    def energy(t):  # the perturbation vanishes on the Dirichlet boundary only
        return parts(
            loss, lambda x: solution(x) + t * (1 - x[:, :1] ** 2) * (x[:, 1:] + 0.6), None
        )[0]

    assert energy(1) == pytest.approx(energy(-1), rel=1e-9)
    assert energy(1) > energy(0) + 0.1


@pytest.mark.parametrize(("dim", "method"), [(2, "qols1"), (2, "qols1-laplace"), (3, "qols1")])
def test_the_stokes_solution_has_no_residual(dim, method):
    def u(x):
        return x.roll(1, 1) ** 2 + x**2

    def exact(x):
        curl = 2 * x[:, :1] - 2 * x[:, 1:] if dim == 2 else 2 * x.roll(-1, 1)
        return torch.cat([u(x), 9 * x[:, :1], curl], 1)

    problem = nn.StokesProblem(
        nn.Boxes([([1] * dim, [6] * dim)]),
        viscosity=3.0,
        force=[9.0 - 12, -12, -12][:dim],
        divergence=lambda x: 2 * x.sum(1),
        velocity=u,
    )
    loss = StokesLoss(rescaled_of(problem), method)
    test = columns(
        lambda *x: [
            (1 + k + x[0] + 2 * x[-1]) * (1 - torch.stack(x) ** 2).prod(0) + x[1] * (k >= dim)
            for k in range(loss.test_outputs)
        ]
    )
    own, pairing, norm = parts(loss, in_reference(loss, exact), test, cells=2)
    assert own < 1e-20
    assert abs(pairing) < 1e-5 * norm**0.5


@pytest.mark.parametrize("method", ["qols2", "qols2-laplace"])
def test_test_functions_vanish_on_the_other_boundary(method):
    loss = EllipticLoss(rescaled_of(general_problem(False)[0]), method)
    test = nn.MLP(2, loss.test_outputs, layers=1)
    top, bottom = (torch.tensor([[0.3, y]], dtype=float) for y in (0.6, -0.6))
    for x, h1_vanishes in [(top, False), (bottom, True)]:
        jet = by_autograd(test, x, 2).detach()
        v1, v2 = loss._h1_test(0, x).value(jet), loss._hdiv_test(1, x, loss.potential)[0][1](jet)
        assert (abs(v1) < 1e-12, abs(v2) < 1e-12) == (h1_vanishes, not h1_vanishes)
