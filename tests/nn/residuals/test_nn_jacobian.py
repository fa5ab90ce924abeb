import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.networks.forms import Form
from qols_fenicsx.nn.optimizers.player import flatten
from qols_fenicsx.nn.residuals import jacobian


def metric(dim, count):
    root = torch.randn(count, dim, dim, dtype=torch.float64)
    return (root @ root.mT).movedim(0, -1)


def random_forms(channels, outputs, count):
    slots = [(c, o) for c in range(channels) for o in range(outputs)]
    return [Form({slot: torch.randn(count) for slot in part}) for part in (slots, slots[-1:])]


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
    derivative = torch.tensordot(direction, jacobian.jacobian(network, rows, 2), 1)
    flat += 1e-6 * direction
    ahead = jacobian.values(network, rows)
    flat -= 2e-6 * direction
    difference = (ahead - jacobian.values(network, rows)) / 2e-6
    torch.testing.assert_close(derivative, difference, rtol=1e-5, atol=1e-6)
