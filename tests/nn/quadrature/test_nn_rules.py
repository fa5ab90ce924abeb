import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.quadrature.adaptive import adaptive
from qols_fenicsx.nn.quadrature.rules import gauss, monte_carlo, sobol

SQUARE = nn.Boxes([((-1, -1), (1, 1))])


@pytest.mark.parametrize("boxes", [False, True])
def test_sampling_is_uniform(boxes):
    cells = shape_of(nn.examples.l_shape(boxes=boxes)[0].domain).cells
    for rule, tolerance in [
        (monte_carlo(cells, 10**5, torch.Generator()), 0.02),
        (sobol(cells, 2**14), 1e-3),
    ]:
        x, y = rule.points.T
        moments = torch.stack([x**0, x, y**2, x * y]) @ rule.weights
        assert moments.tolist() == pytest.approx([3, -0.5, 1, 0.25], abs=tolerance)


def test_adaptive_rule_on_a_singular_integral():
    def integrand(rule):
        return 1 / rule.points.norm(dim=1)

    def error(**options):
        rule = gauss(
            shape_of(SQUARE).cells,
            adaptive(shape_of(SQUARE).cells, integrand, parts=8, **options),
            2,
        )
        return abs(float(integrand(rule) @ rule.weights) / (8 * math.asinh(1)) - 1), len(
            rule.points
        )

    assert error(refinements=0)[0] > 5e-3
    assert error()[0] < 1e-3
    assert error(tolerances=(1e-6, 1e-3))[0] < 2e-5
    # Each refinement replaces a cell by four, and a cell carries 4 points.
    assert error(tolerances=(1e-12, 1e-3), refinements=50)[1] == 4 * (64 + 3 * 50)


def test_adaptive_rule_accepts_a_cubic_at_once():
    def cubic(rule):
        return ((1 + rule.points) ** 3).prod(1)

    cells = adaptive(shape_of(SQUARE).cells, cubic, parts=2, tolerances=(1e-12, 1e-12))
    rule = gauss(shape_of(SQUARE).cells, cells, 2)
    assert len(rule.points) == 4 * 4
    assert float(cubic(rule) @ rule.weights) == pytest.approx(16)
