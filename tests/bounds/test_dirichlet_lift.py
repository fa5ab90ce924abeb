"""The extension of Dirichlet data that no polynomial holds."""

import numpy as np
import pytest

from qols_fenicsx.bounds import dirichlet_lift
from qols_fenicsx.quadrature.points import gauss


@pytest.mark.parametrize(("dim", "size"), [(2, 2), (3, 2), (3, 3)])
def test_a_cone_has_the_slope_that_its_samples_give(dim, size):
    """λ₀λ₁ (λ₀ + λ₁ + ...)⁶ is the cone of λ₀λ₁, and its derivatives are known."""
    rule, steps = gauss(dim, 16), 96
    (a, b), s = rule.points.T[:2], rule.points[:, :size].sum(axis=1)
    derivatives = 6 * a * b * s**5 + np.array([b, a, 0 * a][:size]) * s**6
    lattice = dirichlet_lift._lattice(dim - 1, steps).points
    values = (lattice[:, 0] * lattice[:, 1])[None]
    slope, _, height = dirichlet_lift._cone(values, dim - 1, steps, tuple(range(size)))[0]
    assert slope == pytest.approx(np.sqrt(derivatives**2 @ rule.weights).sum(), rel=0.02)
    assert height == 0.25
