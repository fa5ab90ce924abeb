import math
import os
import pickle
import signal

import numpy as np
import pytest
import torch

from qols_fenicsx import nn

QUICK = nn.AdamW(interior_points=200, boundary_points=100, test_steps=3)
SQUARE = nn.Boxes([((0, 0), (1, 1))])
L_SHAPE, SINGULAR = nn.examples.l_shape()
POINTS = torch.tensor([[-0.5, 0.5], [0.3, 0.2], [0.0, 0.0]], dtype=torch.float64)


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_algorithm_one_is_adamw_in_turn_with_the_schedule():
    """Against the printed algorithm, written with torch's own optimisers and autograd."""
    from qols_fenicsx.nn.jets import by_autograd
    from qols_fenicsx.nn.losses import EllipticLoss
    from qols_fenicsx.nn.quadrature import monte_carlo

    trial, test = tanh_network(3).double(), tanh_network(2).double()
    settings = nn.AdamW(interior_points=20, boundary_points=10, test_steps=2)
    result = nn.train(
        L_SHAPE, optimizer=settings, epochs=103, seed=4, network=trial, test_network=test
    )
    loss, generator = EllipticLoss(L_SHAPE, "qols1"), torch.Generator().manual_seed(4)
    descent = torch.optim.AdamW(trial.parameters())
    ascent = torch.optim.AdamW(test.parameters(), maximize=True)
    schedules = [torch.optim.lr_scheduler.StepLR(o, 100, 0.99) for o in (descent, ascent)]
    for _ in range(103):
        regions = zip(L_SHAPE._regions.items(), (20, 10), strict=True)
        rules = {name: monte_carlo(patches, n, generator) for (name, patches), n in regions}
        for optimizer in (descent, ascent, ascent):
            optimizer.zero_grad()
            for name, rule in rules.items():
                jets = (by_autograd(network, rule.points, 1) for network in (trial, test))
                (loss.integrand(name, rule)(*jets) @ rule.weights).backward()
            optimizer.step()
        for schedule in schedules:
            schedule.step()
    torch.testing.assert_close(result.model(POINTS), trial(POINTS), rtol=1e-9, atol=1e-9)


def test_mixed_problem_trains_with_adaptive_integration():
    def exact(x):
        return x[:, 0] ** 2 + x[:, 1]

    problem = nn.Problem(
        SQUARE, source=-2.0, dirichlet=exact, neumann={lambda x: x[:, 0] == 1: 2.0}
    )
    settings = nn.AdamW(
        integration="adaptive", cells=9, refinements=4, test_steps=3, learning_rate=3e-3
    )
    result = nn.train(problem, optimizer=settings, epochs=120, exact=exact)
    assert result.history[-1].error < 0.1 * result.history[0].error
    assert result.model.flux([[0.5, 0.5]])[0].tolist() == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize(("dim", "method"), [(1, "qols2"), (5, "deep-ritz")])
def test_poisson_in_other_dimensions(dim, method):
    def exact(x):
        return (x**2).sum(1)

    problem = nn.Problem(nn.Boxes([([0] * dim, [1] * dim)]), source=-2.0 * dim, dirichlet=exact)
    settings = nn.AdamW(interior_points=200, boundary_points=200, learning_rate=5e-3, test_steps=3)
    history = nn.train(
        problem, method=method, optimizer=settings, epochs=300, exact=exact, error_every=300
    ).history
    assert history[-1].error < 0.1 * history[0].error


def test_stokes_balances_a_force_by_the_pressure():
    def exact(x):
        return x.flip(1)

    problem = nn.StokesProblem(SQUARE, viscosity=0.5, force=(2.0, 0.0), velocity=exact)
    settings = nn.AdamW(interior_points=400, boundary_points=200, test_steps=3, learning_rate=3e-3)
    result = nn.train(problem, optimizer=settings, epochs=150)
    assert nn.h1_error(SQUARE, result.u, exact) < 0.2  # the norm of the solution is 2.2
    pressure = result.model.pressure([[0.25, 0.5], [0.75, 0.5]])
    assert pressure.tolist() == pytest.approx([-0.5, 0.5], abs=0.1)


def test_estimator_finds_a_known_residual():
    # w = 0 against h = exp(x) leaves only the boundary term, the H¹ norm of exp(x).
    problem = nn.Problem(nn.Boxes([((-1, -1), (1, 1))]), dirichlet=lambda x: x[:, 0].exp())
    zero = tanh_network(3)
    torch.nn.init.zeros_(zero[2].weight), torch.nn.init.constant_(zero[2].bias, 0)
    settings = nn.AdamW(interior_points=400, boundary_points=200, learning_rate=1e-12)
    result = nn.train(problem, optimizer=settings, epochs=1, network=zero)
    assert 0.97 < result.estimator / math.sqrt(4 * math.sinh(2)) < 1.001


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


@pytest.mark.parametrize("network", [tanh_network(), nn.MLP(2, 1, corners=[(0, 0)])])
def test_loading_other_networks(network, tmp_path):
    path, own = tmp_path / "run.pt", not isinstance(network, nn.MLP)
    result = nn.train(
        L_SHAPE, method="deep-ritz", optimizer=QUICK, epochs=2, network=network, checkpoint=path
    )
    if own:
        with pytest.raises(ValueError, match="Pass network=Sequential"):
            nn.load(path)
    assert torch.equal(
        nn.load(path, network=tanh_network() if own else None).u(POINTS), result.u(POINTS)
    )


@pytest.mark.parametrize(("half", "side", "value"), [(2, 0, 1e-9), (1, 1, 1e-9), (1, 0, 2e-9)])
def test_resuming_notices_the_size_the_sides_and_small_data(half, side, value, tmp_path):
    def train(half, side, value, **options):
        square = nn.Boxes([((-half, -half), (half, half))])
        problem = nn.Problem(square, dirichlet={lambda x: x[:, side] == half: value})
        nn.train(problem, method="deep-ritz", epochs=1, network=tanh_network(), **options)

    train(1, 0, 1e-9, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="another problem"):
        train(half, side, value, resume=tmp_path / "run.pt")


def test_loading_runs_no_code_and_checks_the_format(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    path, content = tmp_path / "run.pt", {"format": "qols_fenicsx.nn", "version": 1}
    for write, message in [
        (lambda: torch.save(content | {"model": MakesFolder()}, path), "more than tensors"),
        (lambda: path.write_bytes(pickle.dumps(MakesFolder())), "not a checkpoint"),
        (lambda: torch.save({"weight": torch.ones(1)}, path), "not a checkpoint"),
        (lambda: torch.save(content | {"version": 2}, path), "format version 2"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            nn.load(path)
    assert not (tmp_path / "made").exists()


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
    assert torch.equal(result.u(POINTS), clean.u(POINTS))
    assert torch.equal(nn.load(tmp_path / "run.pt").u(POINTS), clean.u(POINTS))


def test_a_loss_that_was_never_finite_raises():
    network = tanh_network()
    torch.nn.init.constant_(network[2].bias, math.nan)
    with pytest.raises(FloatingPointError, match="first epoch"):
        nn.train(L_SHAPE, method="deep-ritz", epochs=1, network=network)
