import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.networks import jets


def metric(dim, count):
    root = torch.randn(count, dim, dim, dtype=torch.float64)
    return (root @ root.mT).movedim(0, -1)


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
        (3, lambda: nn.MLP(3, 1, corners=[(0, 0, 0)], edges=[((0, 0.2, -0.5), (0, 0.2, 0.5))])),
    ],
)
def test_propagated_jets_match_autograd(dim, make, order, anisotropic):
    network, x = make().double(), torch.randn(20, dim, dtype=torch.float64)
    x[0, 0] = 0  # level with a corner, as the points of its sides may be
    a = metric(dim, 20) if anisotropic else None
    torch.testing.assert_close(
        jets.evaluate(network, x, order, a), jets.by_autograd(network, x, order, a)
    )
