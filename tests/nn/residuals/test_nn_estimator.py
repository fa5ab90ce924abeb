import math

import torch

from qols_fenicsx import nn


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_estimator_finds_a_known_residual():
    # w = 0 against h = exp(x) leaves only the boundary term, the H¹ norm of exp(x).
    problem = nn.Problem(nn.Boxes([((-1, -1), (1, 1))]), dirichlet=lambda x: x[:, 0].exp())
    zero = tanh_network(3)
    torch.nn.init.zeros_(zero[2].weight), torch.nn.init.constant_(zero[2].bias, 0)
    settings = nn.AdamW(interior_points=400, boundary_points=200, learning_rate=1e-12)
    result = nn.train(problem, optimizer=settings, epochs=1, network=zero)
    assert 0.97 < result.estimator / math.sqrt(4 * math.sinh(2)) < 1.001
