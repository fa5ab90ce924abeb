"""Rules that follow jumps: the integral lies within the error that they give."""

import numpy as np
import pytest
import ufl
from helpers import box

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.quadrature.adaptive_quadrature import AdaptiveQuadrature
from qols_fenicsx.quadrature.frames import Frames
from qols_fenicsx.quadrature.integrals import checked_integrals


def integrated(dim, cells, datum):
    """The integral and its error."""
    domain = qols.Domain(box(dim, cells))
    source = qols.EllipticProblem(domain, source=datum, dirichlet=0.0).source
    found = checked_integrals(hierarchy_of(domain), source, 4)
    return found.value[0], found.error[0]


@pytest.mark.parametrize("dim", [pytest.param(2, marks=pytest.mark.parallel), 3])
@pytest.mark.parametrize("where", [ufl.conditional, np.where])
def test_a_plane_is_followed_exactly(dim, where):
    def datum(x):
        level = x[0] + x[1] / 5
        return where((level if where is ufl.conditional else level.copy()) < 0.4231, 1.0, 0.0)

    value, error = integrated(dim, 2, datum)
    assert abs(value - 0.3231) <= error < 1e-10


@pytest.mark.parametrize("seed", [pytest.param(3, marks=pytest.mark.parallel), 45])
def test_the_tips_of_a_rectangle_are_found_between_the_samples(seed):
    rng = np.random.default_rng(seed)
    cells, centre, half = rng.integers(1, 12), rng.uniform(0.35, 0.65, 2), rng.uniform(0.03, 0.2, 2)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] if seed % 2 else np.eye(2)

    def heater(x):
        return np.all(np.abs((x[:2].T - centre) @ turn.T) < half, axis=1)

    value, error = integrated(2, int(cells), heater)
    assert abs(value - 4 * half.prod()) <= error < 1e-7


@pytest.mark.parametrize(
    ("dim", "radius", "most"), [(2, 0.3, 1e-4), (2, 3e-4, 2e-3), (3, 0.3, 0.2)]
)
def test_a_conditional_finds_a_ball_of_any_size(dim, radius, most):
    def heater(x):
        return ufl.conditional(sum((x[i] - 0.47) ** 2 for i in range(dim)) < radius**2, 1, 0)

    (value, error), exact = integrated(dim, 3, heater), np.pi * radius**dim * (dim + 1) / 3
    assert abs(value - exact) <= error < most * exact


@pytest.mark.parametrize("step", [lambda t: (1 + ufl.tanh(t)) / 2, lambda t: 1 / (1 + ufl.exp(-t))])
def test_a_steep_sigmoid_beside_a_facet_is_seen(step):
    value, error = integrated(2, 2, lambda x: step(1e4 * (x[0] - 0.5001)))
    assert abs(value - 0.4999) <= error < 1e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_smooth_data_and_jumps_on_facets_cut_nothing(dim):
    domain = qols.Domain(box(dim, 2))
    for datum in (
        lambda x: np.exp(-np.sum((x[:dim] - 0.4) ** 2, axis=0) / 0.005),
        lambda x: np.where(x[0].copy() > 0.5, 1e6, np.sin(x[1])),
        lambda x: ufl.conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 1e6, abs(x[0] - x[1])),
    ):
        source = qols.EllipticProblem(domain, source=datum, dirichlet=0.0).source
        assert not AdaptiveQuadrature(Frames(labelled_of(domain)), 4, [source]).is_cut.any()
