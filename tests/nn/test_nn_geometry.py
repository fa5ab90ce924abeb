import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry import smooth_distance
from qols_fenicsx.nn.quadrature import Cells, adaptive, gauss, monte_carlo, sobol

L_SHAPE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
SPIRAL = [(0, 0), (5, 0), (5, 5), (1, 5), (1, 2), (3, 2), (3, 3), (2, 3), (2, 4), (4, 4), (4, 1)]
SQUARE = nn.Boxes([((-1, -1), (1, 1))])


def measures(domain):
    """The volume, the boundary's measure, and the volume again by the divergence theorem."""
    rule = gauss(domain._faces, Cells.whole(domain._faces), 1)
    outflow = (rule.points * domain._normals[rule.patch]).sum(1) @ rule.weights / domain.dim
    length, dim = domain._length, domain.dim
    volume = domain._cells.measures.sum() * length**dim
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
    volume, _, enclosed = measures(nn.Polygon(vertices))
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
    polygon = nn.Polygon(L_SHAPE)
    x = monte_carlo(polygon._cells, 200, torch.Generator()).points.requires_grad_()
    phi, grad = smooth_distance(polygon._faces, x)
    torch.testing.assert_close(grad.T, torch.autograd.grad(phi.sum(), x)[0])
    # From (-½, ½), four sides are nearest at an end or a foot √½, ½, ½, √½ away; two √2.5 away.
    value, _ = smooth_distance(polygon._faces, x.new_tensor([[-0.5, 0.5], [0.3, 0.0], [0, 0]]))
    assert value.tolist() == pytest.approx([(2 + 4 + 4 + 2 + 4 / 9 + 4 / 9) ** -0.5, 0, 0])


@pytest.mark.parametrize("boxes", [False, True])
def test_sampling_is_uniform(boxes):
    cells = nn.examples.l_shape(boxes=boxes)[0].domain._cells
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
        rule = gauss(SQUARE._cells, adaptive(SQUARE._cells, integrand, parts=8, **options), 2)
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

    cells = adaptive(SQUARE._cells, cubic, parts=2, tolerances=(1e-12, 1e-12))
    rule = gauss(SQUARE._cells, cells, 2)
    assert len(rule.points) == 4 * 4
    assert float(cubic(rule) @ rule.weights) == pytest.approx(16)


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
