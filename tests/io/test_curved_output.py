"""Point values, files and pictures on curved cells."""

import basix.ufl
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from matplotlib.image import imread
from mesh.parts import part, shell

from qols_fenicsx.forms.evaluation import evaluate
from qols_fenicsx.forms.sites import Sites
from qols_fenicsx.io.vtu import write
from qols_fenicsx.plot import pictures

SHELLS = [(2, 1.0, 2, 2e-3), (2, 0.52, 5, 1e-7), (3, 0.72, 2, 5e-3), (3, 0.72, 4, 5e-4)]


def position(mesh):
    """The coordinate itself, which a space of the cells' order holds exactly."""
    dim = mesh.topology.dim
    function = fem.Function(fem.functionspace(mesh, ("P", mesh.geometry.cmaps[0].degree, (dim,))))
    function.interpolate(lambda x: x[:dim])
    return function


def directions(dim, n):
    x = np.random.default_rng(0).normal(size=(n, dim))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "size", "order", "miss"), SHELLS)
def test_values_up_to_the_true_boundary(dim, size, order, miss):
    x = position(shell(dim, size, order).refined(3 - dim).mesh)
    rays = directions(dim, 300)
    for radius in (1 + 1.1 * miss, 1.5, 2 - miss):
        assert evaluate(x, radius * rays) == pytest.approx(radius * rays, abs=1e-12)
    for radius in (1, 2):
        assert evaluate(x, radius * rays) == pytest.approx(radius * rays, abs=3 * miss)
    # The first lies within the straightened mesh.
    for radius in (0.98, 2.03):
        with pytest.raises(ValueError, match="outside the mesh, and so do 299 more"):
            evaluate(x, radius * rays)


def test_flat_sides_and_small_holes_get_no_slack_from_a_large_curve():
    def build(occ):
        cuts = [(2, occ.addRectangle(-2, -2, 0, 4, 2)), (2, occ.addDisk(0, 0.5, 0, 1e-3, 1e-3))]
        occ.cut([(2, occ.addDisk(0, 0, 0, 1, 1))], cuts)

    x = position(part(build, 2, 0.4, 2).mesh)
    points = np.array([[0.3, 0], [0.6, 0.8], [6e-4, 0.5008]])
    assert evaluate(x, points) == pytest.approx(points, abs=1e-4)
    for point in ([0.3, -1e-7], [0, 0.5009]):
        with pytest.raises(ValueError, match="outside"):
            evaluate(x, [point])


@pytest.mark.parametrize(
    ("family", "keywords"),
    [
        ("RT", {}),
        ("N1curl", {}),
        ("DG", {"shape": (3, 3)}),
        ("DG", {"shape": (3, 3), "symmetry": True}),
    ],
)
def test_values_agree_with_those_of_dolfinx(family, keywords):
    mesh = shell(3, 0.72, 3).mesh
    element = basix.ufl.element(family, "tetrahedron", 2, **keywords)
    function = fem.Function(fem.functionspace(mesh, element))
    random = np.random.default_rng(0)
    function.x.array[:] = random.normal(size=len(function.x.array))
    cells = np.arange(40, dtype=np.int32)
    sites = Sites(mesh, cells, random.dirichlet(np.ones(4), (40, 1))[..., 1:], cells)
    expected = function.eval(sites.points(), cells, tol=1e-13)
    assert sites.values(function).reshape(40, -1) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(("dim", "size", "order", "miss"), SHELLS[1::2])
def test_vtk_sees_the_curved_shape(shared_tmp_path, dim, size, order, miss):
    mesh = shell(dim, size, order).refined(3 - dim).mesh
    one = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    grid = pyvista.read(write(shared_tmp_path / "shell", {"x": position(mesh)}, one, []))
    assert grid["x"] == pytest.approx(grid.points, abs=1e-13)
    radii, weights = [], np.zeros(grid.GetCell(0).GetNumberOfPoints())
    for index in range(grid.n_cells):
        cell = grid.GetCell(index)
        nodes = grid.points[len(weights) * index + np.arange(len(weights))]
        for local in ([0.3, 0, 0], [0, 0.3, 0], [0.3, 0.7, 0]):
            cell.InterpolateFunctions(local, weights)
            radii.append(np.linalg.norm(weights @ nodes))
    assert (min(radii), max(radii)) == pytest.approx((1, 2), abs=miss)
    assert np.sum(np.abs(np.array(radii) - 2) < miss) >= 20


@pytest.mark.skipif(not pictures.can_render(), reason="PyVista needs a display or libEGL")
def test_a_coarse_disc_is_drawn_round(shared_tmp_path):
    mesh = part(lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, 1.0, 3).mesh
    one = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    pixels = imread(pictures.plot({"u": one}, one, path=shared_tmp_path / "disc"))[80:-80, :, :3]
    is_drawn = pixels.min(axis=2) < 0.9
    # Its seven straight sides would leave out 13%.
    assert is_drawn.sum() / is_drawn.any(axis=0).sum() ** 2 == pytest.approx(np.pi / 4, rel=0.01)
