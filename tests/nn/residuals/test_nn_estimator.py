"""The estimator of the function zero, whose error is the known norm of the solution."""

import math

import numpy as np
import pytest
import torch

from qols_fenicsx import nn

SQUARE = nn.Boxes([((-1, -1), (1, 1))])


def estimator(problem, network=None, method="deep-ritz", **options):
    network = network or nn.MLP(problem.domain.dim, 1, width=1, layers=1)
    *_, weight, bias = network.parameters()
    torch.nn.init.zeros_(weight), torch.nn.init.zeros_(bias)
    still = nn.AdamW(interior_points=10, boundary_points=10, learning_rate=1e-30)
    options |= dict(method=method, optimizer=still, epochs=1, network=network)
    return nn.train(problem, **options).estimator


def test_a_boundary_residual_gives_the_norm_of_its_least_extension():
    problem = nn.Problem(SQUARE, dirichlet=lambda x: x[:, 0].exp())
    found = estimator(problem, nn.MLP(2, 3, width=1, layers=1), "qols1")
    assert found == pytest.approx(math.sqrt(4 * math.sinh(2)), rel=5e-3)


@pytest.mark.parametrize(("dim", "waves"), [(1, 1), (2, 80), (3, 1), (5, 3)])
def test_an_eigenfunction_gives_its_energy_whether_coarse_or_fine(dim, waves):
    eigenvalue = (waves**2 + dim - 1) * math.pi**2 / 4

    def source(x):
        first = torch.sin(waves * math.pi / 2 * (x[:, 0] + 1))
        return eigenvalue * first * torch.cos(math.pi / 2 * x[:, 1:]).prod(1)

    problem = nn.Problem(nn.Boxes([([-1] * dim, [1] * dim)]), source=source, dirichlet=0.0)
    assert 0.85 < estimator(problem) / math.sqrt(eigenvalue) < 1.35


def test_a_neumann_residual_gives_its_energy():
    # u = 1 + x
    problem = nn.Problem(
        SQUARE,
        dirichlet={lambda x: x[:, 0] < -0.999: 0.0},
        neumann={lambda x: x[:, 0] > 0.999: 1.0},
    )
    assert estimator(problem) == pytest.approx(2, rel=0.05)


def test_a_jump_in_the_diffusion_is_seen_by_the_weak_form():
    # w = x/2 has no strong residual. The weak one is v ↦ ½ ∫ v(0, y) dy, whose norm is ½.
    problem = nn.Problem(
        SQUARE,
        diffusion=lambda x: np.where(x[:, 0] > 0, 1.5, 0.5),
        dirichlet={lambda x: abs(x[:, 0]) > 0.999: lambda x: x[:, 0] / 2},
    )
    line = torch.nn.Linear(2, 1, bias=False)
    line.weight.data = torch.tensor([[0.5, 0.0]])
    still = nn.AdamW(interior_points=10, boundary_points=10, learning_rate=1e-30)
    with pytest.warns(RuntimeWarning, match="diffusion jumps"):
        result = nn.train(problem, method="qols2", optimizer=still, epochs=1, network=line)
    with pytest.warns(
        RuntimeWarning, match="only the coarse part.*continuous diffusion.*interface="
    ):
        assert result.estimator == pytest.approx(0.5, rel=0.08)


def test_a_slit_is_measured_in_slabs_and_a_network_keeps_its_precision():
    class Features(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.frequencies, self.last = torch.randn(2, 3), torch.nn.Linear(3, 1)

        def forward(self, x):
            return self.last((x @ self.frequencies).sin())

    slit = nn.Polygon([(0, 0), (1, 1e-4), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)])
    with pytest.warns(RuntimeWarning, match="in slabs"):
        found = estimator(nn.Problem(slit, dirichlet=lambda x: x[:, 0].exp()), Features())
    assert found == pytest.approx(math.sqrt(4 * math.sinh(2)), rel=0.25)
