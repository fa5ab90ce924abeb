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


@pytest.fixture(scope="module", params=[False, True])
def l_shape(request):
    problem, _ = nn.examples.l_shape(boxes=request.param)
    return nn.train(problem, method="pinn", epochs=1, network=tanh_network())


def test_values_at_numpy_points_are_for_numpy(l_shape):
    points = np.array([[-0.5, 0.25], [0.5, 0.5]])
    expected = l_shape.u(torch.from_numpy(points)).detach().numpy()
    assert np.array_equal(np.asarray(l_shape.u(points[::-1])), expected[::-1])
    assert np.asarray(l_shape.model(points.tolist())).shape == (2, 1)


@pytest.mark.filterwarnings("error")
def test_points_outside_the_domain_cause_a_warning(l_shape, tmp_path):
    on_the_boundary = torch.tensor([[0, 0], [1, 1], [-1, -1], [0.3, 0], [0, -0.7], [-1, 0.1]])
    l_shape.save(tmp_path / "run.pt")
    for model in (l_shape.model, nn.load(tmp_path / "run.pt", network=tanh_network())):
        model.u(on_the_boundary)
        torch.vmap(model)(on_the_boundary[:, None])
        with pytest.warns(RuntimeWarning, match=r"2 of 3 points .* \(0.5, -0.5\)") as caught:
            model.u([[0.5, 0.5], [0.5, -0.5], [1.001, 0.5]])
        assert caught[0].filename == __file__
