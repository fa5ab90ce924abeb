import math
import signal

import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")

QUICK = nn.AdamW(interior_points=200, boundary_points=100, test_steps=3)
L_SHAPE, SINGULAR = nn.examples.l_shape()
POINTS = torch.tensor([[-0.5, 0.5], [0.3, 0.2], [0.0, 0.0]], dtype=torch.float64)


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_runs_repeat_and_never_see_the_exact_solution():
    def values(**options):
        return nn.train(L_SHAPE, optimizer=QUICK, epochs=3, **options).u(POINTS)

    before = torch.get_rng_state()
    assert torch.equal(values(seed=1), values(seed=1, exact=SINGULAR, error_every=1))
    assert not torch.equal(values(seed=1), values(seed=2))
    assert torch.equal(before, torch.get_rng_state())


def test_time_bound_and_progress_bar(capsys):
    result = nn.train(L_SHAPE, optimizer=QUICK, seconds=1e-6, progress=True)
    assert len(result.history) == 1
    assert "epoch 1, loss" in capsys.readouterr().err


@pytest.mark.parametrize("status", ["interrupted", "non-finite"])
@pytest.mark.parametrize("optimizer", [QUICK, nn.GaussNewton(points=100)])
def test_a_broken_run_keeps_its_last_good_model(optimizer, status, tmp_path):
    calls = []

    def source(x):
        calls.append(None)
        if len(calls) == 6 and status == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return math.nan if len(calls) == 6 else 1.0

    problem = nn.Problem(nn.Polygon([(0, 0), (1, 0), (0, 1)]), source=source, dirichlet=0.0)
    options = dict(optimizer=optimizer, network=nn.MLP(2, 3, width=4, layers=1))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(RuntimeWarning, match=f"{status}.*result is that of epoch"):
            result = nn.train(problem, epochs=20, checkpoint=tmp_path / "run.pt", **options)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.status == status
    assert 0 < len(result.history) < 5
    clean = nn.train(problem, epochs=len(result.history), **options)
    assert torch.equal(result.u(POINTS[1:]), clean.u(POINTS[1:]))
    assert torch.equal(nn.load(tmp_path / "run.pt").u(POINTS[1:]), clean.u(POINTS[1:]))


def test_a_loss_that_was_never_finite_raises():
    network = tanh_network()
    torch.nn.init.constant_(network[2].bias, math.nan)
    with pytest.raises(FloatingPointError, match="first epoch"):
        nn.train(L_SHAPE, method="deep-ritz", epochs=1, network=network)
