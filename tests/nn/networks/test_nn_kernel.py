import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.networks import jets, kernel
from qols_fenicsx.nn.networks.forms import Form, Quadratic
from qols_fenicsx.nn.optimizers.player import Player


def random_forms(channels, outputs, count):
    slots = [(c, o) for c in range(channels) for o in range(outputs)]
    return [Form({slot: torch.randn(count) for slot in part}) for part in (slots, slots[-1:])]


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
