import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.losses.elliptic import EllipticLoss
from qols_fenicsx.nn.networks.jets import by_autograd
from qols_fenicsx.nn.problems.rescaled import rescaled_of
from qols_fenicsx.nn.quadrature.rules import monte_carlo

SQUARE = nn.Boxes([((0, 0), (1, 1))])
L_SHAPE, SINGULAR = nn.examples.l_shape()
POINTS = torch.tensor([[-0.5, 0.5], [0.3, 0.2], [0.0, 0.0]], dtype=torch.float64)


def tanh_network(outputs=1):
    return torch.nn.Sequential(torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, outputs))


def test_algorithm_one_is_adamw_in_turn_with_the_schedule():
    """Against the printed algorithm, written with torch's own optimisers and autograd."""

    trial, test = tanh_network(3).double(), tanh_network(2).double()
    settings = nn.AdamW(interior_points=20, boundary_points=10, test_steps=2)
    result = nn.train(
        L_SHAPE, optimizer=settings, epochs=103, seed=4, network=trial, test_network=test
    )
    loss, generator = EllipticLoss(rescaled_of(L_SHAPE), "qols1"), torch.Generator().manual_seed(4)
    descent = torch.optim.AdamW(trial.parameters())
    ascent = torch.optim.AdamW(test.parameters(), maximize=True)
    schedules = [torch.optim.lr_scheduler.StepLR(o, 100, 0.99) for o in (descent, ascent)]
    for _ in range(103):
        regions = zip(loss.problem.regions.items(), (20, 10), strict=True)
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
        problem, method=method, optimizer=settings, epochs=220, exact=exact, error_every=300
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
