import math

import numpy as np
import pytest
import torch

from qols_fenicsx import nn


def test_error_norm_of_the_singular_solution():
    from scipy.integrate import quad

    def along_ray(theta):
        reach = 1 / max(abs(math.cos(theta)), abs(math.sin(theta)))
        return reach ** (4 / 3) / 3 + 0.3 * reach ** (10 / 3) * math.sin(2 * theta / 3) ** 2

    expected = sum(quad(along_ray, k * math.pi / 4, (k + 1) * math.pi / 4)[0] for k in range(6))
    for boxes in (False, True):
        problem, exact = nn.examples.l_shape(boxes=boxes)
        error = nn.h1_error(problem.domain, lambda x: 0 * x[:, 0], exact)
        assert error**2 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dim", [1, 5])
def test_error_norm_weights_the_value_by_the_length(dim):
    cube = nn.Boxes([([0] * dim, [4] * dim)])
    error = nn.h1_error(cube, lambda x: x[:, 0], lambda x: 0.0)
    assert error**2 == pytest.approx(4**dim * (1 + 16 / 3 / 2**2), rel=1e-4)


@pytest.mark.parametrize("dim", [2, 3])
def test_error_norm_finds_what_is_close_to_a_reentrant_edge(dim):
    # The edge is in the middle of the first box's side. On three quadrants, ‖∇e‖² = 3π/4.
    depth = [1] * (dim - 2)
    boxes = [
        ([-1, -1, *[0] * (dim - 2)], [0, 1, *depth]),
        ([0, -1, *[0] * (dim - 2)], [1, 0, *depth]),
    ]
    error = nn.h1_error(
        nn.Boxes(boxes), lambda x: (-1e7 * (x[:, :2] ** 2).sum(1)).exp(), lambda x: 0
    )
    assert error**2 == pytest.approx(0.75 * math.pi, rel=0.03)


def gaussian(centre, width):
    return lambda x: (-((x - torch.tensor(centre)) ** 2).sum(1) / width**2).exp()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dim", "width", "tolerance"),
    [(1, 1e-3, 1e-3), (2, 0.06, 1e-3), (2, 0.01, 1e-3), (3, 0.1, 2e-2)],
)
def test_error_norm_finds_a_peak_anywhere_inside(dim, width, tolerance):
    cube, generator = nn.Boxes([([-1] * dim, [1] * dim)]), np.random.default_rng(dim)
    expected = ((math.pi / 2 * width**2) ** (dim / 2) * (1 + dim / width**2)) ** 0.5
    for centre in generator.uniform(-0.6, 0.6, (2, dim)):
        error = nn.h1_error(cube, gaussian(centre, width), lambda x: 0.0)
        assert error == pytest.approx(expected, rel=tolerance)


def test_error_norm_warns_of_what_it_cannot_resolve():
    with pytest.warns(RuntimeWarning, match="uncertain by more than 2%"):
        nn.h1_error(nn.Boxes([([-1] * 3, [1] * 3)]), gaussian([0.1] * 3, 0.01), lambda x: 0.0)
