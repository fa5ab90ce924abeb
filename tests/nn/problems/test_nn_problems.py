import pytest

from qols_fenicsx import nn

SQUARE = nn.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])


def left(x):
    return x[:, 0] < 1e-9


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (dict(source=lambda x: x[:, :1]), r"source must return .* \(1000,\) .* \(1000, 1\)"),
        (dict(dirichlet=lambda x: x), "dirichlet must return a tensor of shape"),
        (dict(advection=1.0), r"constant advection must be of shape \(2,\)"),
        (dict(source=lambda x: None), "source must be real numbers"),
        (dict(source=1j), "complex"),
        (dict(source=lambda x: (x[:, 0] - 0.5).sqrt()), "source is not finite"),
        (dict(diffusion=lambda x: x[:, 0] - 0.5), "positive"),
        (dict(diffusion=[[1, 2], [2, 1]]), "positive"),
        (dict(diffusion=[[2, 1], [0, 2]]), "symmetric"),
        (dict(dirichlet=None), "not unique"),
        (dict(neumann=1.0), "both cover the whole boundary"),
        (dict(neumann={lambda x: x[:, 0] < 0.5: 1.0}), r"only a part of .* \(0.5, 0\)"),
        (dict(neumann={lambda x: x[:, 0] > 2: 1.0}), "nowhere"),
        (dict(neumann={lambda x: x[:, 0]: 1.0}), "booleans"),
        (dict(neumann={"left": 1.0}), "must be a function"),
        (dict(dirichlet={left: 0.0}, neumann={left: 1.0}), r"Two conditions .* \(0, 0.5\)"),
        (dict(neumann={lambda x: x[:, 0] < 2: 1.0}), "no boundary for dirichlet"),
    ],
)
def test_problem(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nn.Problem(SQUARE, **{"dirichlet": 0.0, **data})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (dict(velocity=lambda x: x), "net outflow of 2, but divergence integrates to 0"),
        (dict(velocity={left: (0, 1)}), "cover the whole boundary"),
        (dict(velocity=(0, 0), viscosity=0), "viscosity"),
        (dict(velocity=lambda x: x[:, 0]), "velocity must return"),
    ],
)
def test_stokes_problem(data, message):
    with pytest.raises(ValueError, match=message):
        nn.StokesProblem(SQUARE, **data)
