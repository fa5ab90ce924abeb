import numpy as np
import pytest
import torch

from qols_fenicsx import nn


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_the_solution_is_differentiable_in_the_users_coordinates():
    problem = nn.Problem(nn.Boxes([((100, 0), (120, 5))]), dirichlet=lambda x: x[:, 0])
    result = nn.train(problem, method="pinn", epochs=1, network=tanh_network().double())
    x = torch.tensor([[104.0, 2.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(result.u, x)
    assert result.u(np.array([[104, 2]])).item() == result.u(x).item()
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        result.u([104.0, 2.0])
    with pytest.raises(ValueError, match="no flux"):
        result.model.flux(x)
