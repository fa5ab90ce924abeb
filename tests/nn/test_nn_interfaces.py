"""Jumps in the diffusion: the network's kinks, the rules that see them, and training."""

import math

import numpy as np
import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.losses.elliptic import EllipticLoss
from qols_fenicsx.nn.networks.jets import by_autograd
from qols_fenicsx.nn.problems.rescaled import rescaled_of
from qols_fenicsx.nn.quadrature.rules import monte_carlo
from qols_fenicsx.nn.residuals import jacobian

pytestmark = pytest.mark.usefixtures("no_kernel", "quick_estimator")

STILL = nn.AdamW(interior_points=10, boundary_points=10, learning_rate=1e-30)


def cube(dim):
    return nn.Boxes([([-1] * dim, [1] * dim)])


def sphere(radius, centre=0.0):
    return lambda x: (x - centre).norm(dim=1) - radius


def inclusion(dim, level, contrast, **data):
    data = dict(dirichlet=lambda x: x[:, 0], interface=level) | data
    return nn.Problem(
        cube(dim), diffusion=lambda x: 1 + (contrast - 1) * (level(x) < 0).double(), **data
    )


def test_only_the_tangential_flux_jumps_and_the_loss_has_the_models_derivatives():
    """On a box, whose level has kinks of its own, and on a plane that cuts it."""
    levels = [lambda x: x.abs().amax(1) - 0.5, lambda x: x[:, 2] - 0.1]
    problem = nn.Problem(
        cube(3),
        diffusion=lambda x: 0.1 ** ((levels[0](x) < 0).double() + (levels[1](x) < 0)),
        dirichlet=0.0,
        interface=levels,
    )
    network = nn.MLP(7, 13, layers=1)
    model = nn.train(problem, optimizer=STILL, epochs=1, network=network).model
    for point, normal in [
        ((0.5, 0.2, 0.3), (1, 0, 0)),
        ((0.7, 0.2, 0.1), (0, 0, 1)),
        ((0.3, 0.3, -0.2), (1, -1, 0)),
    ]:
        n = np.array(normal)
        jump = (model([point + 1e-9 * n]) - model([point - 1e-9 * n]))[0].numpy()
        assert abs(jump[0]) + abs(jump[1:] @ n) < 1e-4 * np.linalg.norm(jump[1:])

    kinks = EllipticLoss(rescaled_of(problem), "qols1").kinks
    x = 2 * torch.rand(200, 3, dtype=torch.float64) - 1
    w, _, div_q = kinks.trial(x)
    forms = jacobian.values(model.network, jacobian.Rows(kinks.inputs(x), [*w.grad, div_q]))
    jet = by_autograd(lambda y: model(y) / model.scale, x, 1).detach()
    torch.testing.assert_close(forms[:3], jet[1:, 0])
    torch.testing.assert_close(forms[3], jet[1:, 1:].diagonal().sum(1))


@pytest.mark.parametrize(("dim", "volume"), [(2, math.pi), (4, math.pi**2 / 2)])
def test_the_rules_see_a_speck_beside_a_large_inclusion(dim, volume):
    speck, large = sphere(1e-3, 0.6), sphere(0.4, -0.3)
    problem = rescaled_of(inclusion(dim, lambda x: speck(x).minimum(large(x)), 10))
    generator, sums = torch.Generator().manual_seed(0), []
    for _ in range(20):
        rule = monte_carlo(problem.shape.cells, 2000, generator)
        rules = [problem.across_interfaces(rule, generator)]
        rules.append(problem.towards_interfaces(*rule[:2], generator))
        sums.append([[w.sum(), w @ (speck(x) < 0).double()] for x, w, _ in rules])
    for whole, inside in torch.tensor(sums).mean(0).tolist():
        assert whole == pytest.approx(2**dim, rel=0.02)
        assert inside == pytest.approx(volume * 1e-3**dim, rel=0.15)
    # The graded rule measures a layer that is far thinner than the gaps between its points.
    x, weights, _ = problem.towards_interfaces(
        *monte_carlo(problem.shape.cells, 40_000, generator)[:2], generator
    )
    layer = weights @ (large(x).abs() < 1e-6).double()
    assert layer == pytest.approx(2e-6 * dim * volume * 0.4 ** (dim - 1), rel=0.3)


@pytest.mark.parametrize(("contrast", "method"), [(0.01, "qols1"), (100, "qols1-weak")])
def test_a_disc_in_a_uniform_field(contrast, method):
    def exact(x):
        return x[:, 0] * (1 + (1 - contrast) / (1 + contrast) * (1 + 2 * level(x).relu()) ** -2)

    level = sphere(0.5)
    problem = inclusion(2, level, contrast, dirichlet=exact)
    options = dict(optimizer=nn.GaussNewton(points=200), network=nn.MLP(4, 7, width=8, layers=2))
    result = nn.train(problem, method=method, epochs=35, **options)
    error = nn.h1_error(problem.domain, result.u, exact)
    assert error < 1e-2  # the norm of the solution is 2, and a smooth network misses by 0.1
    assert 1 / 3 < result.estimator / error < 3


def test_a_flux_passes_three_layers_in_the_users_units():
    """The good conductor at the heated end lies behind a poor one, and is nearly at rest."""

    def exact(x):
        return 300 + 8 * (
            (x[:, 0] - 2).clamp(max=1) / 50
            + (x[:, 0] - 3).clamp(0, 1) / 0.05
            + (x[:, 0] - 4).relu() / 400
        )

    problem = nn.Problem(
        nn.Boxes([([2], [6])]),
        diffusion=lambda x: np.select([x[:, 0] < 3, x[:, 0] < 4], [50, 0.05], 400),
        dirichlet={lambda x: x[:, 0] < 3: 300.0},
        neumann=8.0,
        interface=[lambda x: x[:, 0] - 3, lambda x: 1e3 * (4 - x[:, 0])],
    )
    assert sorted(rescaled_of(problem).flux_sizes.values()) == pytest.approx([1e-3, 1e-3, 1])
    options = dict(optimizer=nn.GaussNewton(points=100), network=nn.MLP(5, 3, layers=1))
    result = nn.train(problem, epochs=25, **options)
    x = torch.tensor([[2.5], [3.5], [5.0], [6.0]], dtype=torch.float64)
    torch.testing.assert_close(result.u(x).detach(), exact(x), rtol=0, atol=0.1)
    assert result.model.flux(x[1:])[:, 0].tolist() == pytest.approx([8] * 3, rel=1e-3)


def test_adamw_finds_a_kink_that_its_network_has_only_through_the_interface():
    def exact(x):
        return x[:, 0] / 4 - 0.75 * (-x[:, 0]).relu()

    problem = inclusion(1, lambda x: -x[:, 0], 4, dirichlet=exact)
    settings = nn.AdamW(
        learning_rate=0.02,
        decay=0.2,
        interior_points=100,
        boundary_points=10,
        test_steps=2,
    )
    network = nn.MLP(3, 3, width=4, layers=1)
    result = nn.train(problem, optimizer=settings, epochs=150, network=network)
    left, right = by_autograd(result.u, torch.tensor([[-1e-3], [1e-3]]), 1)[1, 0].tolist()
    assert left / right == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize("interface", [None, sphere(0.49)])
def test_a_jump_that_no_interface_names_is_warned_of(interface):
    problem = inclusion(2, sphere(0.5), 10, interface=interface)
    with pytest.warns(RuntimeWarning, match="diffusion jumps near.*interface="):
        nn.train(problem, optimizer=STILL, epochs=1)


@pytest.mark.filterwarnings("error")
def test_a_named_jump_and_a_steep_slope_are_not():
    steep = nn.Problem(cube(2), diffusion=lambda x: 2 + (1e3 * x[:, 0]).tanh(), dirichlet=0.0)
    for problem in (steep, inclusion(2, sphere(0.5), 10)):
        assert nn.train(problem, optimizer=STILL, epochs=1).status == "finished"


@pytest.mark.parametrize(
    ("interface", "options", "message"),
    [
        (0.5, {}, "a function of the points"),
        (lambda x: x[:, 0] > 0, {}, "continuous function in torch"),
        (lambda x: np.hypot(*x.numpy().T) - 0.5, {}, "continuous function in torch"),
        (sphere(2), {}, "must change its sign"),
        (lambda x: x[:, 0] ** 2, {}, "must change its sign"),
        (lambda x: x[:, 0] + 0.3 * (x[:, 1] > 0), {}, "continuous interface.*jumps"),
        (sphere(0.5), dict(method="pinn"), "use qols1-weak"),
        (sphere(0.5), dict(method="qols2", optimizer="gauss-newton"), "use qols1-weak"),
        (None, dict(method="qols2", optimizer="gauss-newton"), "an interface="),
        (sphere(0.5), dict(optimizer=nn.AdamW(integration="adaptive")), "miss an inclusion"),
        (sphere(0.5), dict(network=torch.nn.Linear(2, 3)), r"\(n, 4\) to \(n, 7\)"),
    ],
)
def test_what_cannot_work_is_refused(interface, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nn.train(inclusion(2, sphere(0.5), 10, interface=interface), epochs=1, **options)
