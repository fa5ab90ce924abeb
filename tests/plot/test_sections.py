"""Sections, colour scales and marks, against shapes and fields that are known."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib.image import imread

import qols_fenicsx as qols
from qols_fenicsx.plot import colours, pictures, screen, sections
from qols_fenicsx.plot.pictures import plot
from qols_fenicsx.plot.surfaces import visible_surface

needs_renderer = pytest.mark.skipif(
    not screen.can_render(), reason="PyVista needs a display or libEGL"
)


def block():
    return dmesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (4, 1, 2)], (4, 2, 2))


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def length(surface, segments):
    return np.linalg.norm(np.diff(surface.points[segments], axis=1), axis=2).sum()


@pytest.mark.parallel
@pytest.mark.parametrize(("cut", "y"), [(None, 0.5), (("y", 0.3), 0.3)])
def test_a_section_is_plane_and_keeps_jumps(cut, y):
    mesh = block()
    functions = {
        "smooth": interpolated(mesh, ("P", 2), lambda x: x[0] * x[1] + x[2]),
        "step": interpolated(mesh, ("DG", 0), lambda x: np.floor(x[0])),
    }
    plane = sections.cutting_plane(mesh, cut, None)
    face, outside = sections.section(mesh, plane, functions), visible_surface(mesh, functions)
    if mesh.comm.rank == 0:
        x = face.points.T
        assert np.abs(x[1] - y).max() < 1e-5 and face.areas().sum() == pytest.approx(8)
        assert np.abs(face.values["smooth"] - x[0] * x[1] - x[2]).max() < 1e-3
        steps = face.values["step"][face.pieces]
        assert np.ptp(steps, axis=1).max() == 0
        assert face.areas() @ steps[:, 0] == pytest.approx(2 * (0 + 1 + 2 + 3))
        for side, width in ((1, y), (-1, 1 - y)):
            half = sections.half(outside, face, plane, side)
            assert half.areas().sum() == pytest.approx(16 + 12 * width, rel=1e-4)
            # A crease of the outside is listed from both of its faces, and the rim once.
            assert length(half, half.creases) == pytest.approx(2 * (12 + 4 * width) + 12, rel=1e-4)


def test_a_section_follows_curved_cells():
    cube = dmesh.create_unit_cube(MPI.COMM_WORLD, 1, 2, 1)
    mesh = fem.interpolate_geometry(cube, fem.coordinate_element(dmesh.CellType.tetrahedron, 3, 1))
    x = mesh.geometry.x
    x[:, :2] = ((1 + x[:, 0]) * [np.cos(x[:, 1] * np.pi / 2), np.sin(x[:, 1] * np.pi / 2)]).T
    face = sections.section(mesh, sections.cutting_plane(mesh, ("z", 0.4), None), {})
    # Straight cells would leave out a tenth.
    assert face.areas().sum() == pytest.approx(3 * np.pi / 4, rel=2e-3)


@pytest.mark.parametrize(
    ("cut", "point", "expected"),
    [(None, (1, 0.2, 1), (1, 0.2)), (None, (1, 1, 0.7), (2, 0.7)), ("x", (3, 0, 0), (0, 3))],
)
def test_the_plane_passes_through_the_mark(cut, point, expected):
    assert sections.cutting_plane(block(), cut, np.array(point)) == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (65.26, 71.2, "65 66 67 68 69 70 71 72"),
        (-1e-9, 1.001, "0 0.2 0.4 0.6 0.8 1"),
        (-3.1e-7, 2e-6, "-5e-07 0 5e-07 1e-06 1.5e-06 2e-06"),
        (293.15001, 293.15005, " ".join(f"293.1500{k}" for k in "1 15 2 25 3 35 4 45 5".split())),
    ],
)
def test_the_bar_has_round_numbers(low, high, labels):
    scale = colours.Scale(colours.round_ticks(low, high))
    assert [f"{tick:.{scale.digits}g}" for tick in scale.ticks] == labels.split()


def red(pixels):
    return np.argwhere((pixels[..., 0] > 0.95) & (pixels[..., 1:3].max(axis=2) < 0.05))


@needs_renderer
@pytest.mark.parallel
def test_a_mark_moves_with_the_deformed_shape(shared_tmp_path):
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    u = interpolated(mesh, ("P", 1, (2,)), lambda x: 1e-5 * x[:2] * [[1], [0]])
    one = interpolated(mesh, ("DG", 0), lambda x: 1 + 0 * x[0])
    path = plot({"u": u, "stress": one}, one, "stress", shared_tmp_path / "u", mark=(0.75, 0.25))
    pixels = imread(path)[80:-80, :, :3]
    drawn = np.argwhere(pixels.min(axis=2) < 0.9)
    place = (red(pixels).mean(axis=0) - drawn.min(axis=0)) / np.ptp(drawn, axis=0)
    assert place == pytest.approx([0.75, 0.75], abs=0.005)


@needs_renderer
@pytest.mark.parametrize(("mark", "shows"), [((1, 0.4, 0), [1, 1]), ((1, 0.4, 1), [0, 1])])
def test_a_solid_is_centred_and_shows_its_mark(tmp_path, mark, shows):
    u = interpolated(block(), ("DG", 0), lambda x: x[0])
    pixels = imread(plot({"u": u}, u, path=tmp_path / "u", mark=mark))[80:-80, :, :3]
    for view, is_marked in zip(np.split(pixels, 2, axis=1), shows, strict=True):
        view[-120:, :130] = view[-40:] = 1  # The axes and the caption.
        drawn = np.argwhere(view.min(axis=2) < 0.9)
        assert (drawn.min(axis=0) + drawn.max(axis=0)) == pytest.approx(view.shape[:2], abs=6)
        assert (len(red(view)) > 30) == is_marked


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"mark": (9, 0, 0)}, "outside"),
        ({"mark": (1, 0)}, "3 coordinates"),
        ({"mark": "top"}, "3 coordinates"),
        ({"cut": "w"}, "cut must be"),
        ({"cut": ("y", 3)}, "y runs from 0 to 1"),
    ],
)
def test_unusable_marks_and_cuts(tmp_path, keywords, cause):
    u = interpolated(block(), ("DG", 0), lambda x: x[0])
    with pytest.raises(ValueError, match=cause):
        plot({"u": u}, u, path=tmp_path / "u", **keywords)


@needs_renderer
def test_a_solution_marks_its_goal(tmp_path, monkeypatch):
    titles = []
    monkeypatch.setattr(pictures, "_add_centred", lambda _, text, *__: titles.append(text))
    domain = qols.Domain(dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
    problem = qols.EllipticProblem(domain, dirichlet=lambda x: x[0] + x[1])
    goal = qols.goals.point((0.3, 0.6))
    solution = qols.adapt(problem, goal=goal, accuracy=0.1, degree=1, progress=False)
    solution.plot(path=tmp_path / "u")
    for mark in (False, qols.goals.maximum(), solution.measure(goal)):
        solution.plot(path=tmp_path / "u", mark=mark, title="T")
    assert titles == [
        "u\nmarked at (0.3, 0.6)",
        "T",
        "T\nmarked at (1, 1)",
        "T\nmarked at (0.3, 0.6)",
    ]
    with pytest.raises(ValueError, match="has a place"):
        solution.plot(path=tmp_path / "u", mark=qols.goals.mean())
