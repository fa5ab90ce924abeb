import numpy as np
import pytest
import torch

from qols_fenicsx import nn

pytest.importorskip("matplotlib")
STILL = nn.AdamW(interior_points=10, boundary_points=10, learning_rate=1e-30)


def untrained(problem, outputs=1, method="deep-ritz"):
    network = nn.MLP(problem.domain.dim, outputs, width=3, layers=1)
    return nn.train(problem, method=method, optimizer=STILL, epochs=1, network=network)


def panels(figure):
    return {axes.get_title(): axes for axes in figure.axes if axes.get_title()}


def test_a_slice_shows_the_solution_and_the_residual_in_the_users_units(tmp_path):
    domain = nn.Boxes([((10, 0, 0), (18, 3, 2)), ((10, 0, 2), (14, 3, 4))])
    problem = nn.Problem(domain, diffusion=50.0, source=lambda x: 9 * x[:, 1], dirichlet=300.0)
    result = untrained(problem)
    drawn = panels(result.plot(tmp_path / "u.png", axes=(2, 0), through=(0, 1, 0)))
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")
    u, residual = (drawn[title].collections[0].get_array() for title in ("u", "|residual|"))
    assert u.mask[100:, 100:].all()
    assert u.mask.mean() == 0.25

    x = torch.tensor([10 + 8 * 150.5 / 200, 1, 4 * 20.5 / 200], dtype=torch.float64)
    laplacian = torch.autograd.functional.hessian(lambda y: result.u(y[None])[0], x).trace()
    assert u[150, 20] == pytest.approx(result.u(x[None]).item(), rel=1e-12)
    assert residual[150, 20] == pytest.approx(abs(50 * float(laplacian) + 9), rel=1e-9)

    for options, message in [
        (dict(through=(0, 7, 0), axes=(0, 2)), "misses the domain"),
        (dict(through=(0, 1)), "3 coordinates"),
        (dict(axes=(1, 1)), "two different numbers"),
        (dict(axes=(0, 3)), "from 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.plot(tmp_path / "u.png", **options)


def test_stokes_shows_its_pressure_too(tmp_path):
    problem = nn.StokesProblem(nn.Polygon([(0, 0), (1, 0), (0, 1)]), velocity=(1.0, 0.0))
    figure = untrained(problem, 4, "qols1").plot(tmp_path / "u.png")
    assert list(panels(figure)) == ["|u|", "p", "|residual|"]


def test_a_residual_that_autograd_would_get_wrong_is_not_drawn(tmp_path):
    problem = nn.Problem(nn.Boxes([([0], [1])]), diffusion=lambda x: np.exp(x[:, 0]), dirichlet=0)
    result = untrained(problem)
    with pytest.warns(RuntimeWarning, match="residual is not drawn"):
        (panel,) = panels(result.plot(tmp_path / "u.png")).values()
    x, u = panel.lines[0].get_data()
    assert u == pytest.approx(result.u(x[:, None]).detach().numpy())
