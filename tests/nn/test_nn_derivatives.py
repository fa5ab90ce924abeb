import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn import jets, kernel
from qols_fenicsx.nn.forms import Form, Quadratic
from qols_fenicsx.nn.gauss_newton import jacobian
from qols_fenicsx.nn.player import Player, flatten


def metric(dim, count):
    root = torch.randn(count, dim, dim, dtype=torch.float64)
    return (root @ root.mT).movedim(0, -1)


def random_forms(channels, outputs, count):
    slots = [(c, o) for c in range(channels) for o in range(outputs)]
    return [Form({slot: torch.randn(count) for slot in part}) for part in (slots, slots[-1:])]


@pytest.mark.parametrize(("outputs", "count"), [(1, 3841), (2, 3872), (3, 3903)])
def test_resnets_have_the_size_in_the_paper(outputs, count):
    assert sum(p.numel() for p in nn.ResNet(2, outputs).parameters()) == count


def test_autograd_jet_of_a_polynomial():
    x, a = torch.randn(5, 2, dtype=torch.float64), metric(2, 5)
    s, t = x.T
    jet = jets.by_autograd(lambda x: x[:, 0] ** 3 * x[:, 1], x, 2, a)[:, 0]
    second = 6 * s * t * a[0, 0] + 6 * s**2 * a[0, 1]
    torch.testing.assert_close(jet, torch.stack([s**3 * t, 3 * s**2 * t, s**3, second]))


@pytest.mark.parametrize(("order", "anisotropic"), [(0, False), (1, False), (2, False), (2, True)])
@pytest.mark.parametrize(
    ("dim", "make"),
    [
        (2, lambda: nn.ResNet(2, 3)),
        (3, lambda: nn.ResNet(3, 2, width=5, blocks=2, depth=4)),
        (2, lambda: nn.MLP(2, 3, corners=[(0, 0), (0.5, -0.2)])),
    ],
)
def test_propagated_jets_match_autograd(dim, make, order, anisotropic):
    network, x = make().double(), torch.randn(20, dim, dtype=torch.float64)
    a = metric(dim, 20) if anisotropic else None
    torch.testing.assert_close(
        jets.evaluate(network, x, order, a), jets.by_autograd(network, x, order, a)
    )


# Sizes that leave a remainder in every blocked loop of the kernel, and the paper's.
@pytest.mark.parametrize(
    ("dim", "outputs", "width", "blocks", "order"),
    [(2, 3, 30, 4, 1), (2, 1, 30, 4, 0), (4, 7, 8, 2, 2), (1, 1, 1, 1, 2)],
)
def test_kernel_matches_autograd(dim, outputs, width, blocks, order):
    network = nn.ResNet(dim, outputs, width=width, blocks=blocks)
    player, x = Player(network), 3 * torch.randn(77, dim)
    assert player.kernel is not None
    forms = random_forms(dim + order if order else 1, outputs, 77)
    jet = jets.by_autograd(network, x, order)
    torch.testing.assert_close(player.jet(x, forms), jet.detach(), rtol=1e-4, atol=1e-5)

    a, b = [torch.rand(77), 0.0], [torch.randn(77), 1.0]
    value = sum(((p * y(jet) / 2 + q) * y(jet)).sum() for y, p, q in zip(forms, a, b, strict=True))
    expected = torch.cat([g.flatten() for g in torch.autograd.grad(value, player.parameters)])
    for route in (player.kernel, None):
        player.kernel = route
        assert (
            player.gradient(Quadratic(x, forms, a, b)) - expected
        ).norm() < 1e-5 * expected.norm()


def test_the_kernel_declines_an_altered_network():
    network = nn.ResNet(2, 1)
    assert kernel.available(network)
    network.last = torch.nn.Linear(30, 3)
    assert not kernel.available(network)


def test_a_missing_compiler_gives_a_warning_and_the_same_training(monkeypatch):
    def train():
        settings = nn.AdamW(interior_points=100, boundary_points=50, test_steps=2)
        return nn.train(nn.examples.l_shape()[0], optimizer=settings, epochs=3).history[-1].loss

    expected = train()
    monkeypatch.setenv("CC", "no-such-compiler")
    kernel._compiler_works.cache_clear()
    with pytest.warns(RuntimeWarning, match="Set CC"):
        assert train() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_jacobian_matches_differences(order, wrapped):
    network = nn.MLP(2, 2, width=4, layers=3, corners=[(0, 0)])
    network = torch.nn.Sequential(network) if wrapped else network
    x, forms = (
        torch.randn(1030, 2, dtype=torch.float64),
        random_forms(2 + order if order else 1, 2, 1030),
    )
    rows, flat = jacobian.Rows(x, forms, metric(2, 1030)), flatten(network)
    direction = torch.randn_like(flat)
    derivative = direction @ jacobian.jacobian(network, rows, 2)
    flat += 1e-6 * direction
    ahead = jacobian.values(network, rows)
    flat -= 2e-6 * direction
    difference = (ahead - jacobian.values(network, rows)) / 2e-6
    torch.testing.assert_close(derivative, difference, rtol=1e-5, atol=1e-6)
