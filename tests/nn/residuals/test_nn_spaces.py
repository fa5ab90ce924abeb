import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.outline import Outline
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.problems.rescaled import rescaled_of
from qols_fenicsx.nn.quadrature.corners import CornerGrading
from qols_fenicsx.nn.quadrature.rules import Cells, gauss
from qols_fenicsx.nn.residuals import boundary_space
from qols_fenicsx.nn.residuals.interior_space import InteriorSpace, graded_layout

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
L_SHAPE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
NOTCH = [(0, 0), (1, 0.1), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, -0.1)]


@pytest.mark.parametrize(
    ("vertices", "dirichlet"),
    [(SQUARE, [0, 1, 2, 3]), (SQUARE, [1, 3]), (L_SHAPE, [1, 3, 5]), (NOTCH, list(range(7)))],
)
def test_dual_norm_of_a_trace_is_the_norm_of_its_least_extension(vertices, dirichlet):
    # z = exp(x) has Δz = z, and no flux through horizontal sides.
    outline, sides = Outline(shape_of(nn.Polygon(vertices))), torch.tensor(dirichlet)
    panels = boundary_space.graded_panels(CornerGrading(outline, sides))
    chosen = torch.isin(panels.patch, sides)
    trace = gauss(outline.sides, panels.select(chosen), boundary_space.NODES).points[:, 0].exp()
    found = (trace @ boundary_space.dual_norm(outline, panels, chosen)).square().sum()
    rule = gauss(outline.shape.cells, Cells.whole(outline.shape.cells), 12)
    assert 0.995 < found / (2 * (2 * rule.points[:, 0]).exp() @ rule.weights) < 1.0001


def test_interior_space_gives_the_dual_norm_of_an_eigenfunction():
    problem = nn.Problem(nn.Polygon(L_SHAPE), dirichlet=0.0)
    corners = CornerGrading(Outline(shape_of(problem.domain)), torch.arange(6))
    dirichlet = rescaled_of(problem).boundaries["dirichlet"]
    space = InteriorSpace(corners, dirichlet, *graded_layout(corners, 50))
    x, weights, _ = gauss(
        shape_of(problem.domain).cells, Cells.whole(shape_of(problem.domain).cells).split(16), 4
    )
    values, basis = space.pairing(x, weights)
    found = (torch.sin(math.pi * x).prod(1) @ values @ basis).square().sum()
    assert 0.97 < found / (3 / 4 / (2 * math.pi**2)) < 1.01


@pytest.mark.parametrize(
    "domain",
    [
        nn.Polygon(SQUARE, holes=[[(-0.2, -0.3), (0.5, 0), (0, 0.4)]]),
        nn.Boxes([((-1, -1), (0, 0)), ((0, 0), (1, 1))]),
    ],
    ids=["hole", "boxes that touch in a point"],
)
def test_dual_norm_on_several_chains_of_sides(domain):
    outline = Outline(shape_of(domain))
    corners = CornerGrading(outline, torch.arange(len(outline.sides)))
    corners.cores[:] = corners.core = 0.01
    panels = boundary_space.graded_panels(corners)
    trace = gauss(outline.sides, panels, boundary_space.NODES).points[:, 0].exp()
    found = (trace @ boundary_space.dual_norm(outline, panels, panels.patch >= 0)).square().sum()
    rule = gauss(outline.shape.cells, Cells.whole(outline.shape.cells), 12)
    assert 0.995 < found / (2 * (2 * rule.points[:, 0]).exp() @ rule.weights) < 1.0001
