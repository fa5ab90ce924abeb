import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.geometry.outline import Outline
from qols_fenicsx.nn.geometry.shape import shape_of
from qols_fenicsx.nn.quadrature.rules import Cells
from qols_fenicsx.nn.residuals import boundary_space

pytestmark = pytest.mark.usefixtures("quick_estimator")

SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
QUICK = nn.GaussNewton(points=300)


def small(outputs=1):
    return nn.MLP(2, outputs, width=8, layers=2)


def general(scale=1.0, shift=0.0, size=1.0):
    """Anisotropy, advection, reaction and mixed conditions, in any units."""

    def local(x):
        return ((x - shift) / scale).T

    def u(x):
        return size * torch.exp(local(x)[0]) * torch.sin(local(x)[1])

    def u_y(x):
        return size * torch.exp(local(x)[0]) * torch.cos(local(x)[1])

    problem = nn.Problem(
        nn.Polygon(torch.tensor(SQUARE, dtype=float) * scale + shift),
        diffusion=[[2.0, 0.5], [0.5, 1.0]],
        advection=(1 / scale, 0.0),
        reaction=3 / scale**2,
        source=lambda x: (3 * u(x) - u_y(x)) / scale**2,
        dirichlet=u,
        neumann={lambda x: local(x)[1] > 0.9999: lambda x: (u(x) / 2 + u_y(x)) / scale},
    )
    return problem, u


@pytest.mark.parametrize(
    ("method", "outputs"), [("qols1", 3), ("qols2", 1), ("pinn", 1), ("wan", 1)]
)
def test_converges_on_a_general_problem(method, outputs):
    problem, exact = general()
    result = nn.train(problem, method=method, optimizer=QUICK, epochs=14, network=small(outputs))
    error = nn.h1_error(problem.domain, result.u, exact)
    assert error < 1e-2
    assert 0.5 < result.estimator / error < 3


def test_size_position_and_units_do_not_matter():
    found = []
    for scale, shift, size in [(1, 0, 1), (1e-3, 50, 2**20), (4e4, -1e5, 2**-20)]:
        torch.manual_seed(0)
        problem, exact = general(scale, shift, size)
        result = nn.train(
            problem, method="qols2", optimizer=QUICK, epochs=2, network=small(), exact=exact
        )
        found.append((result.history[-1].error / size, result.estimator / size))
    assert found[1] == pytest.approx(found[0], rel=1e-5)
    assert found[2] == pytest.approx(found[0], rel=1e-5)


def test_pure_neumann_problem_with_reaction():
    problem = nn.Problem(
        nn.Polygon(SQUARE),
        reaction=1.0,
        neumann=lambda x: (x[:, 0].abs() > 1 - 1e-9) * math.sinh(1),
    )
    result = nn.train(problem, method="qols2", optimizer=QUICK, epochs=20, network=small())
    assert nn.h1_error(problem.domain, result.u, lambda x: x[:, 0].cosh()) < 1e-2


def test_the_test_space_adapts_where_the_data_are_rough_and_resumes(tmp_path):
    problem = nn.Problem(
        nn.Polygon(SQUARE),
        dirichlet=lambda x: ((x - x.new_tensor([0.3, -1])).norm(dim=1) + 0.003) ** 0.3,
    )
    settings = nn.GaussNewton(points=300, adapt_test_space=True)
    options = dict(method="qols2", optimizer=settings, network=small())
    first = nn.train(problem, epochs=21, checkpoint=tmp_path / "run.pt", **options)
    state = first._content["optimizer"]
    panels = Cells(*(state[f"panels.{name}"] for name in Cells._fields))
    pieces = boundary_space.segments(Outline(shape_of(problem.domain)), panels)
    short = pieces.origins[pieces.measures < 0.1]
    assert len(short) > 0
    assert (short - short.new_tensor([0.3, -1])).norm(dim=1).max() < 0.3
    resumed = nn.train(problem, epochs=23, resume=tmp_path / "run.pt", **options)
    assert resumed.history[-1].loss == nn.train(problem, epochs=23, **options).history[-1].loss


def test_what_gauss_newton_cannot_do():
    problem, _ = nn.examples.l_shape()
    cube = nn.Problem(nn.Boxes([([0] * 3, [1] * 3)]), dirichlet=0.0)
    slit = nn.Polygon([(0, 0), (1, 1e-4), (1, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)])
    for given, options, message in [
        (problem, dict(method="deep-ritz"), "sum of squares"),
        (problem, dict(test_network=small()), "no test_network"),
        (problem, dict(device="meta"), "CPU only"),
        (problem, dict(optimizer=nn.GaussNewton(singular_vertices=[(0.5, 0)])), "not a vertex"),
        (cube, dict(optimizer=nn.GaussNewton(adapt_test_space=True)), "plane domains"),
        (cube, dict(optimizer=nn.GaussNewton(singular_vertices=[(0, 0)])), "3 coordinates"),
        (cube, dict(optimizer=nn.GaussNewton(singular_vertices=[[0.5] * 3])), "not on the bound"),
        (nn.Problem(slit, dirichlet=0.0), {}, "too narrow a notch"),
    ]:
        with pytest.raises(ValueError, match=message):
            nn.train(given, epochs=1, **{"optimizer": "gauss-newton", **options})


@pytest.mark.parametrize(
    ("dim", "method"), [(1, "qols2"), (2, "qols2"), (3, "qols1"), (3, "wan"), (6, "qols2")]
)
def test_converges_on_boxes_with_mixed_conditions(dim, method):
    def exact(x):
        return 5 + torch.sin(x.sum(1) / 2)

    rest = dim - 1
    boxes = nn.Boxes([([0] * dim, [1] * dim), ([1] + [0] * rest, [2] + [1] * rest)])
    problem = nn.Problem(
        boxes,
        diffusion=3.0,
        source=lambda x: 0.75 * dim * (exact(x) - 5),
        dirichlet=exact,
        neumann={lambda x: x[:, 0] < 1e-9: lambda x: -1.5 * torch.cos(x.sum(1) / 2)},
    )
    network = nn.MLP(dim, 1 + dim * (method == "qols1"), width=6, layers=1)
    result = nn.train(problem, method=method, optimizer=QUICK, epochs=20, network=network)
    assert nn.h1_error(boxes, result.u, exact) < 3e-3


def test_sampled_boundaries_and_edge_inputs_resume_and_load(tmp_path):
    domain = nn.Boxes([((0, 0, 0), (2, 1, 1)), ((0, 1, 0), (1, 2, 1))])
    problem, path = nn.Problem(domain, source=1.0, dirichlet=0.0), tmp_path / "run.pt"
    options = dict(method="qols2", optimizer=nn.GaussNewton(points=100))
    nn.train(problem, epochs=2, checkpoint=path, **options)
    nn.train(problem, epochs=3, resume=path, checkpoint=path, **options)
    model, straight = nn.load(path), nn.train(problem, epochs=3, **options).model
    assert model.network.sizes["edges"] == [[[0, 0, -0.5], [0, 0, 0.5]]]
    assert torch.equal(model([[0.9, 1.1, 0.3]]), straight([[0.9, 1.1, 0.3]]))


@pytest.mark.parametrize("dim", [2, 3])
def test_converges_for_stokes(dim):
    def u(x):
        return (x.roll(1, 1) ** 2 + x**2) / 4

    cube = nn.Boxes([([0] * dim, [2] * dim)])
    problem = nn.StokesProblem(
        cube,
        viscosity=3.0,
        force=[2.0 - 3, -3, -3][:dim],
        divergence=lambda x: x.sum(1) / 2,
        velocity=u,
    )
    network = nn.MLP(dim, 3 * dim - 2, width=12, layers=1)
    result = nn.train(problem, optimizer=nn.GaussNewton(points=150), epochs=25, network=network)
    error = nn.h1_error(cube, result.u, u)
    assert error < 2e-2
    assert 0.5 < result.estimator / error < 2
    pressure = result.model.pressure([[0.5] * dim, [1.25] * dim])
    assert pressure.tolist() == pytest.approx([-1, 0.5], abs=0.03)
