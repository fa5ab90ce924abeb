import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.outline import Outline
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.quadrature.corners import CornerGrading


def test_corners_come_from_the_angles_and_the_conditions():
    outline = Outline(
        shape_of(nn.Polygon([(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, -1), (0, -1)]))
    )
    assert CornerGrading(outline, torch.arange(7)).points.tolist() == [[0, 0]]
    # Side 3 changes the condition at a straight angle and at a right angle.
    assert CornerGrading(outline, torch.tensor([3])).points.tolist() == [[0, 0], [0, 1]]
    assert CornerGrading(outline, torch.arange(7), [(1, 1)]).points.tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize("boxes", [False, True])
def test_graded_points_integrate_a_singularity(boxes):
    outline = Outline(shape_of(nn.examples.l_shape(boxes=boxes)[0].domain))
    x, weights = CornerGrading(outline, torch.arange(8)).sample(20_000, torch.Generator())
    assert (weights @ x).tolist() == pytest.approx([-0.5, 0.5], rel=5e-3)
    assert float(weights.sum()) == pytest.approx(3, rel=2e-3)
    assert float(weights @ (1 / x.norm(dim=1))) == pytest.approx(6 * math.asinh(1), rel=2e-3)
