import itertools
import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.quadrature.graded_rules import GradedRules
from qols_fenicsx.nn.quadrature.singularities import EdgeGrading

OCTANTS = [(low, [a + 1 for a in low]) for low in itertools.product((-1, 0), repeat=3) if any(low)]
SLABS = [((-1, -1, -1), (0, 1, 1)), ((-1, -1, -1), (1, 0, 1)), ((-1, -1, -1), (1, 1, 0))]


def grading(boxes, dirichlet=None):
    shape = shape_of(nn.Boxes(boxes))
    return EdgeGrading(
        shape, torch.arange(len(shape.faces)) if dirichlet is None else dirichlet(shape)
    )


@pytest.mark.parametrize("boxes", [OCTANTS, SLABS])
def test_the_fichera_corner_has_three_edges_and_a_vertex(boxes):
    found = grading(boxes)
    assert found.points.tolist() == [[0, 0, 0]]
    assert found.edges[:, 0].tolist() == [[0, 0, 0]] * 3
    assert sorted(found.edges[:, 1].tolist()) == [[0, 0, 1], [0, 1, 0], [1, 0, 0]]


def test_a_change_of_condition_is_singular_only_within_a_plane():
    halves = [([-1] * 4, [0, 1, 1, 1]), ([0, -1, -1, -1], [1] * 4)]
    assert not len(grading(halves).singular)

    def half_of_a_side(shape):
        return ((shape.normals[:, 1] == 1) & (shape.faces.origins[:, 0] == 0)).nonzero()[:, 0]

    assert grading(halves, half_of_a_side).singular.tolist() == [[[0, 1, -1, -1], [0, 1, 1, 1]]]


def test_graded_rules_integrate_a_singularity_along_an_edge():
    prism = grading([((-1, -1, -1), (0, 1, 1)), ((0, -1, -1), (1, 0, 1))])
    x, weights = prism.sample(2**14, torch.Generator())
    assert float(weights.sum()) == pytest.approx(6, rel=5e-3)
    assert float(weights @ (1 / x[:, :2].norm(dim=1))) == pytest.approx(
        12 * math.asinh(1), rel=5e-3
    )
    assert (prism.scale(x) < 1e-3).sum() > 500
    rule = GradedRules(prism.shape.faces, prism.singular, 1e-4).draw(2**14, torch.Generator())
    outflow = (rule.points * prism.shape.normals[rule.patch]).sum(1) @ rule.weights
    assert float(outflow) == pytest.approx(3 * 6, rel=5e-3)
