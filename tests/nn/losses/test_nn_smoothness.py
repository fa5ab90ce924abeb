import pytest
import torch

from qols_fenicsx import nn

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
QUICK = nn.GaussNewton(points=300)


@pytest.mark.parametrize(
    "diffusion",
    [
        lambda x: 1 + 9.0 * (x[:, 0] > x[:, 1]),
        lambda x: 2 + x[:, 1] + 0.1 * (x.norm(dim=1) < 0.3),
        lambda x: 2 + x[:, 0].detach(),
        lambda x: 2 + x.numpy()[:, 0],
    ],
)
@pytest.mark.parametrize(("method", "optimizer"), [("qols2", "gauss-newton"), ("pinn", "adamw")])
def test_the_strong_form_refuses_what_autograd_cannot_see(diffusion, method, optimizer):
    problem = nn.Problem(nn.Polygon(SQUARE), diffusion=diffusion, source=1.0, dirichlet=0.0)
    with pytest.raises(ValueError, match="needs a continuous diffusion"):
        nn.train(problem, method=method, optimizer=optimizer, epochs=1)


def test_own_network_must_be_smooth_but_diffusion_may_have_a_kink():
    def train(activation):
        network = torch.nn.Sequential(torch.nn.Linear(2, 8), activation, torch.nn.Linear(8, 1))
        return nn.train(problem, method="qols2", optimizer=QUICK, epochs=8, network=network)

    problem = nn.Problem(
        nn.Polygon(SQUARE), diffusion=lambda x: 1 + x[:, 0].abs(), dirichlet=lambda x: x[:, 1]
    )
    with pytest.raises(ValueError, match="gradient of network jumps"):
        train(torch.nn.ReLU())
    assert nn.h1_error(problem.domain, train(torch.nn.Tanh()).u, lambda x: x[:, 1]) < 0.05
