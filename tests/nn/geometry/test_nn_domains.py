import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.outline import Outline
from qols_fenicsx.nn.geometry.patches import smooth_distance
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.quadrature.rules import Cells, gauss, monte_carlo

L_SHAPE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
FRAME, HOLE = [(0, 0), (6, 0), (6, 6), (0, 6)], [(1, 1), (2, 1), (2, 2), (1, 2)]
SPIRAL = [(0, 0), (5, 0), (5, 5), (1, 5), (1, 2), (3, 2), (3, 3), (2, 3), (2, 4), (4, 4), (4, 1)]


def measures(domain):
    """The volume, the boundary's measure, and the volume again by the divergence theorem."""
    shape = shape_of(domain)
    rule = gauss(shape.faces, Cells.whole(shape.faces), 1)
    outflow = (rule.points * shape.normals[rule.patch]).sum(1) @ rule.weights / domain.dim
    length, dim = shape.length, domain.dim
    volume = shape.cells.measures.sum() * length**dim
    return (
        float(volume),
        float(rule.weights.sum() * length ** (dim - 1)),
        float(outflow * length**dim),
    )


@pytest.mark.parametrize(
    ("domain", "volume", "boundary"),
    [
        (nn.Polygon(L_SHAPE), 3, 8),
        (nn.Polygon([*L_SHAPE, L_SHAPE[0]][::-1]), 3, 8),
        (nn.Polygon([*SPIRAL, (0, 1)]), 15, 32),
        (nn.Polygon([(0, 0), (1, 0), (2, 0), (3, 0), (3, 4)]), 6, 12),
        (nn.Polygon(FRAME, holes=[HOLE]), 35, 28),
        (nn.Polygon(FRAME[::-1], holes=[HOLE[::-1], [(2.001, 1), (5.001, 1), (5.001, 5)]]), 29, 40),
        (nn.Boxes([([0], [1]), ([0.5], [3])]), 3, 2),
        (nn.Boxes([((0, 1), (3, 2)), ((1, 0), (2, 3))]), 5, 12),
        (nn.Boxes([((0, 0), (0.1 + 0.2, 1)), ((0.3, 0), (1, 1))]), 1, 4),
        (nn.Boxes([([0] * 3, [2] * 3), ([1] * 3, [3] * 3)]), 15, 42),
        (nn.Boxes([([0] * 5, [1] * 5), ([1, 0, 0, 0, 0], [2, 1, 1, 1, 1])]), 2, 18),
    ],
)
def test_volume_boundary_and_normals(domain, volume, boundary):
    assert measures(domain) == pytest.approx((volume, boundary, volume))


@pytest.mark.parametrize("seed", range(10))
def test_triangles_tile_a_random_star(seed):
    torch.manual_seed(seed)
    angles = (torch.arange(25) + torch.rand(25)) * 2 * math.pi / 25
    vertices = (0.1 + torch.rand(25, 1)) * torch.stack([angles.cos(), angles.sin()], 1)
    for polygon in (nn.Polygon(vertices), nn.Polygon(2 * torch.tensor(FRAME) - 2, [vertices])):
        volume, _, enclosed = measures(polygon)
        assert volume == pytest.approx(enclosed, rel=1e-12)


@pytest.mark.parametrize(
    ("kind", "argument", "message"),
    [
        (nn.Polygon, [(0, 0), (1, 1), (1, 0), (0, 1)], "self-intersecting.*0 to 1 crosses.*2 to 3"),
        (nn.Polygon, [(0, 0), (2, 0), (2, 2), (1, 0), (0, 2)], "self-intersecting: vertex 3 lies"),
        (nn.Polygon, [(0, 0), (1, 0), (2, 0)], "self-intersecting"),
        (nn.Polygon, [(0, 0), (1, 0), (1, 0), (0, 1)], "Vertices 1 and 2 .* coincide"),
        (nn.Polygon, [(0, 0), (1, 0)], "at least 3"),
        (nn.Polygon, [(0, 0, 0), (1, 0, 0), (0, 1, 0)], r"shape \(n, 2\)"),
        (nn.Polygon, [(0, 0), (1, 0), (0, math.nan)], "finite"),
        (nn.Polygon, [(0, 0), (1, 0), (0,)], "rectangular"),
        (nn.Boxes, [(0, 0), (1, 1)], "list of pairs"),
        (nn.Boxes, [((0, 1), (1, 0))], "Box 0 is empty.*axis 1"),
    ],
)
def test_bad_domains(kind, argument, message):
    with pytest.raises(ValueError, match=message):
        kind(argument)


def test_phi_is_like_the_distance_and_has_the_gradient_of_autograd():
    shape = shape_of(nn.Polygon(L_SHAPE))
    x = monte_carlo(shape.cells, 200, torch.Generator()).points.requires_grad_()
    phi, grad = smooth_distance(shape.faces, x)
    torch.testing.assert_close(grad.T, torch.autograd.grad(phi.sum(), x)[0])
    # From (-½, ½), four sides are nearest at an end or a foot √½, ½, ½, √½ away; two √2.5 away.
    value, _ = smooth_distance(shape.faces, x.new_tensor([[-0.5, 0.5], [0.3, 0.0], [0, 0]]))
    assert value.tolist() == pytest.approx([(2 + 4 + 4 + 2 + 4 / 9 + 4 / 9) ** -0.5, 0, 0])


@pytest.mark.parametrize(
    ("holes", "message"),
    [
        ([[(7, 1), (8, 1), (7, 2)]], "Hole 0 lies outside"),
        ([[(-9, -9), (30, -9), (-9, 30)]], "Hole 0 lies outside"),
        ([[(5, 1), (8, 1), (5, 2)]], "the polygon and hole 0 touch or cross"),
        ([[(5, 1), (6, 1), (5, 2)]], "the polygon and hole 0 touch or cross"),
        ([HOLE, HOLE], "hole 0 and hole 1 touch or cross"),
        ([HOLE, [(0.5, 0.5), (5, 0.5), (0.5, 5)]], "Hole 0 lies inside hole 1"),
        ([[(1, 1), (2, 2), (2, 1), (1, 2)]], "Hole 0 is self-intersecting"),
        (HOLE, r"holes\[0\] must have shape \(n, 2\)"),
    ],
)
def test_bad_holes(holes, message):
    with pytest.raises(ValueError, match=message):
        nn.Polygon(FRAME, holes=holes)


def test_a_frame_of_boxes_and_a_polygon_with_a_hole_are_alike():
    bars = [((0, 0), (6, 1)), ((0, 2), (6, 6)), ((0, 0), (1, 6)), ((2, 0), (6, 6))]
    x = 7 * torch.rand(500, 2, dtype=torch.float64) - 0.5
    inside = ((x - 3).abs() < 3).all(1) & ~((x - 1.5).abs() < 0.5).all(1)
    for shape in map(shape_of, (nn.Boxes(bars), nn.Polygon(FRAME, holes=[HOLE]))):
        assert torch.equal(shape.contains(shape.to_reference(x)), inside)
        right_angles = (Outline(shape).angles / (math.pi / 2)).round()
        assert sorted(right_angles[right_angles != 2].tolist()) == [1] * 4 + [3] * 4
