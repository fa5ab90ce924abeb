import numpy as np
import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")

L_SHAPE, SINGULAR = nn.examples.l_shape()
POINTS = torch.tensor([[-0.5, 0.5], [0.3, 0.2], [0.0, 0.0]], dtype=torch.float64)


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_resuming_continues_bit_for_bit(tmp_path):
    path = tmp_path / "run.pt"
    settings = nn.AdamW(interior_points=np.int64(100), learning_rate=np.float64(2e-3))
    nn.train(L_SHAPE, optimizer=settings, epochs=2, checkpoint=path)
    resumed = nn.train(L_SHAPE, optimizer=settings, epochs=5, resume=path)
    straight = nn.train(L_SHAPE, optimizer=settings, epochs=5)
    assert [r.loss for r in resumed.history] == [r.loss for r in straight.history]
    resumed.save(path)
    assert torch.equal(nn.load(path)(POINTS), straight.model(POINTS))
    other = nn.Problem(L_SHAPE.domain, source=1.0, dirichlet=SINGULAR)
    for problem, options, message in [
        (other, dict(optimizer=settings), "another problem"),
        (L_SHAPE, dict(optimizer=settings, method="pinn"), "method='qols1', not 'pinn'"),
        (L_SHAPE, {}, "learning_rate=0.002"),
        (L_SHAPE, dict(optimizer=settings, network=tanh_network(3)), "networks do not match"),
    ]:
        with pytest.raises(ValueError, match=message):
            nn.train(problem, epochs=6, resume=path, **options)


@pytest.mark.parametrize(("half", "side", "value"), [(2, 0, 1e-9), (1, 1, 1e-9), (1, 0, 2e-9)])
def test_resuming_notices_the_size_the_sides_and_small_data(half, side, value, tmp_path):
    def train(half, side, value, **options):
        square = nn.Boxes([((-half, -half), (half, half))])
        problem = nn.Problem(square, dirichlet={lambda x: x[:, side] == half: value})
        nn.train(problem, method="deep-ritz", epochs=1, network=tanh_network(), **options)

    train(1, 0, 1e-9, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="another problem"):
        train(half, side, value, resume=tmp_path / "run.pt")


def test_the_adaptive_rule_resumes_between_two_adaptations(tmp_path):
    settings = nn.AdamW(integration="adaptive", cells=12, refinements=20, adapt_every=3)
    options = dict(method="pinn", optimizer=settings, network=tanh_network())
    nn.train(L_SHAPE, epochs=2, checkpoint=tmp_path / "run.pt", **options)
    resumed = nn.train(L_SHAPE, epochs=5, resume=tmp_path / "run.pt", **options)
    assert torch.equal(resumed.u(POINTS), nn.train(L_SHAPE, epochs=5, **options).u(POINTS))
