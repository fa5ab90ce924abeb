"""Functions written for NumPy, as data."""

import numpy as np
import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.problems.data import evaluate


def masked(x):
    values = np.zeros(len(x))
    values[x[:, 0] > 0.5] = 0.1
    return values


def in_place(x):
    x -= 1
    return np.sum(x, axis=1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize(
    "function",
    [
        masked,
        in_place,
        lambda x: np.sin(x[:, 0]) * x[:, 1],
        lambda x: np.where(x[:, 0] == x[:, 1], 1, 0.1),
        lambda x: np.interp(x[:, 0], [0, 0.3, 1], [1, 5, 2]),
        lambda x: x.max(axis=1),
        lambda x: x[:, ::-1][:, 0],
        lambda x: np.broadcast_to(2.0, len(x)),
    ],
)
def test_a_numpy_function_gives_what_it_gives_on_an_array(function, count):
    x = torch.linspace(0.1, 0.9, 2 * count, dtype=torch.float64).reshape(count, 2)
    found = evaluate(function, "source", x).numpy()
    assert found == pytest.approx(function(x.numpy()), rel=1e-14)


def test_training_is_the_same_in_numpy_and_in_torch():
    def trained(lib):
        problem = nn.Problem(
            nn.Boxes([([0] * 3, [1] * 3)]),
            diffusion=lambda x: 1 + lib.sum(x, axis=1),
            advection=lambda x: lib.stack([x[:, 1], x[:, 2], x[:, 0]], 1),
            reaction=lambda x: lib.prod(x, 1),
            source=lambda x: lib.amax(x, 1),
            dirichlet=lambda x: lib.exp(x[:, 0]),
            neumann={lambda x: lib.isclose(x[:, 0], 0 * x[:, 0]): lambda x: lib.cos(x[:, 1])},
        )
        torch.manual_seed(0)
        network, settings = nn.MLP(3, 4, width=4, layers=1), nn.GaussNewton(points=100)
        return nn.train(problem, optimizer=settings, epochs=2, network=network).u([[0.2, 0.3, 0.4]])

    assert trained(np).item() == pytest.approx(trained(torch).item(), rel=1e-9)


def test_where_a_derivative_is_needed_numpy_is_refused():
    square = nn.Boxes([((0, 0), (1, 1))])
    with pytest.raises(ValueError, match="exact must be written in torch"):
        nn.h1_error(square, lambda x: x[:, 0], lambda x: np.sin(x[:, 0]))
    problem = nn.StokesProblem(
        square, divergence=lambda x: np.sin(2 * np.pi * x[:, 0]), velocity=(0, 0)
    )
    with pytest.raises(ValueError, match="continuous divergence, written in torch"):
        nn.train(problem, optimizer="gauss-newton", epochs=1)


def test_a_mistake_in_a_function_keeps_its_own_error():
    with pytest.raises(IndexError, match="out of bounds") as caught:
        evaluate(lambda x: x[:, 2], "source", torch.zeros(5, 2))
    assert "NumPy array" in caught.value.__notes__[0]
