"""Point values, result files and pictures, against polynomials that the spaces hold exactly."""

import csv
import dataclasses
import subprocess
import sys
import types

from mpi4py import MPI

import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import fem
from dolfinx import mesh as dmesh
from matplotlib import colormaps
from matplotlib.image import imread

from qols_fenicsx.forms.evaluation import evaluate
from qols_fenicsx.io import vtu
from qols_fenicsx.io.vtu import check_writable, write
from qols_fenicsx.plot import pictures, screen
from qols_fenicsx.plot.pictures import plot, plot_convergence, plot_mesh

comm = MPI.COMM_WORLD
needs_renderer = pytest.mark.skipif(
    not pictures.can_render(), reason="PyVista needs a display or libEGL"
)


@dataclasses.dataclass
class Record:
    dofs: int
    estimator: float
    note: str = 'a, "b"'


HISTORY = [Record(4**k, np.float64(0.3 / 2**k)) for k in range(1, 6)]


def box(dim, cells=2):
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    return create(comm, *[cells] * dim)


def scalar(x, degree=3):
    return (x[0] + 2 * x[1] - x[2]) ** degree + x[0]


def interpolated(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def constant(mesh, value=1.0):
    return interpolated(mesh, ("DG", 0), lambda x: np.full(x.shape[1], value))


def polynomials(mesh, degree):
    """For each kind of space, a function in it and its formula, which gives components by row."""
    dim = mesh.topology.dim
    formulas = {
        "u": (("P", degree), lambda x: scalar(x, degree)[None]),
        "flux": (("RT", degree), lambda x: x[:dim] * (x[0] - x[1]) ** (degree - 1) + 1),
        "velocity": (("P", degree, (dim,)), lambda x: x[:dim][::-1] ** degree),
        "stress": (("DG", 1, (dim, dim)), lambda x: np.outer(np.arange(dim**2), x[0])),
    }
    return {name: (interpolated(mesh, e, f), f) for name, (e, f) in formulas.items()}


def graded_mesh(rings=88):
    """A triangle cut into rings that halve towards the origin, down to a size of 1e-26."""
    radii = 0.5 ** np.arange(rings)
    points = np.vstack([np.kron(radii[:, None], np.eye(2)), [[0, 0]]])
    strip = np.arange(2 * rings - 1)[:, None] + np.arange(3)
    if comm.rank:
        points, strip = points[:0], strip[:0]
    return dmesh.create_mesh(comm, strip, basix.ufl.element("P", "triangle", 1, shape=(2,)), points)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_values_inside_and_on_the_boundary(dim):
    x = np.random.default_rng(0).random((30, 3)) * (np.arange(3) < dim)
    x[:10, 0], x[:20] = 1.0, np.vstack([x[:10].round(), x[10:20].round(1)])
    for function, formula in polynomials(box(dim), 3).values():
        values = evaluate(function, x[:, :dim])
        assert values.shape == (30, *function.ufl_shape)
        assert values.reshape(30, -1) == pytest.approx(formula(x.T).T, abs=1e-12)
    assert evaluate(function, []).shape == (0, dim, dim)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_a_slanted_boundary_in_any_units(scale, shift):
    mesh, turn = box(2, 3), np.array([[0.6, 0.8], [-0.8, 0.6]])
    function = interpolated(mesh, ("P", 3), scalar)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn * scale + shift
    side = np.column_stack([np.linspace(0, 1, 50), np.ones(50), np.zeros(50)])
    values = evaluate(function, side[:, :2] @ turn * scale + shift)
    assert values == pytest.approx(scalar(side.T), rel=1e-6)
    with pytest.raises(ValueError, match="outside"):
        evaluate(function, np.array([[0.5, 1 + 1e-6]]) @ turn * scale + shift)


@pytest.mark.parallel
def test_tiny_cells_are_told_apart(shared_tmp_path):
    mesh = graded_mesh()
    ring = interpolated(mesh, ("DG", 0), lambda x: np.floor(-np.log2(x[0] + x[1])))
    k = np.arange(87)
    assert np.array_equal(evaluate(ring, np.outer(0.5**k, [0.3, 0.4])), k)
    # Just outside, at a million times the size of the nearest cell.
    line = interpolated(mesh, ("P", 3), lambda x: 1 + x[0])
    assert evaluate(line, [-1e-20, -1e-20]) == pytest.approx([1], abs=1e-12)

    flux = interpolated(mesh, ("RT", 2), lambda x: x[:2] * 0 + 1)
    grid = pyvista.read(write(shared_tmp_path / "graded", {"flux": flux}, ring, []))
    assert grid["flux"][:, :2] == pytest.approx(1)
    assert set(grid["indicators"]) >= set(k)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ([[0.5, 0.5], [1.25, 0.5]], r"\[1.25, 0.5\] lies outside"),
        ([[0.5, 0.5, 1]], "outside"),
        ([[0.5, np.nan]], "nan"),
        (np.zeros((2, 5)), "shape"),
    ],
)
def test_unusable_points(points, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(constant(box(2, 1)), points)


@pytest.mark.parametrize(
    ("dim", "degree"),
    [(2, 1), (2, 3), (2, 5), (3, 1), pytest.param(3, 2, marks=pytest.mark.parallel), (3, 5)],
)
def test_vtk_interpolates_the_written_fields_exactly(shared_tmp_path, dim, degree):
    mesh = box(dim)
    fields = polynomials(mesh, degree)
    indicators = interpolated(mesh, ("DG", 0), lambda x: x[0])
    functions = {name: function for name, (function, _) in fields.items()}
    grid = pyvista.read(write(shared_tmp_path / "result", functions, indicators, HISTORY))
    assert grid.n_cells == mesh.topology.index_map(dim).size_global
    assert grid.compute_cell_sizes()["Area" if dim == 2 else "Volume"].sum() == pytest.approx(1)

    for index in range(0, grid.n_cells, 5):
        cell = grid.GetCell(index)
        nodes = [cell.GetPointId(k) for k in range(cell.GetNumberOfPoints())]
        weights = np.zeros(len(nodes))
        cell.InterpolateFunctions([0.13, 0.22, 0.31 * (dim == 3)], weights)
        x = weights @ grid.points[nodes]
        assert x == pytest.approx(
            np.array([0.87 - 0.22 - 0.31 * (dim == 3), 0.13, 0.22, 0.31])[: dim + 1]
            @ grid.points[nodes[: dim + 1]]
        )
        assert grid["indicators"][index] == pytest.approx(grid.points[nodes, 0].mean())
        for name, (function, formula) in fields.items():
            rank = len(function.ufl_shape)
            value = (weights @ grid[name][nodes]).reshape((3,) * rank)[(slice(dim),) * rank]
            assert np.ravel(value) == pytest.approx(formula(x[:, None]).ravel(), abs=1e-10)


@pytest.mark.parallel
def test_names_history_and_ranks_without_cells(shared_tmp_path):
    mesh, name = box(2, 1), 'T <°C> & "more"'
    fields = {name: interpolated(mesh, ("P", 1), lambda x: x[0])}
    path = write(shared_tmp_path / "new" / "run 1.5 [a]", fields, constant(mesh), HISTORY)
    assert sorted(p.name for p in path.parent.iterdir()) == ["run 1.5 [a].csv", "run 1.5 [a].vtu"]
    grid = pyvista.read(path)
    assert grid[name] == pytest.approx(grid.points[:, 0])
    assert evaluate(fields[name], [[0.25, 1]]) == pytest.approx([0.25])
    with path.with_suffix(".csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [Record(int(r["dofs"]), float(r["estimator"]), r["note"]) for r in rows] == HISTORY


@pytest.mark.parametrize(("dim", "degree", "cells"), [(2, 1, 1), (2, 1, 4), (2, 3, 2), (3, 2, 1)])
def test_meshio_reads_what_vtk_reads(tmp_path, dim, degree, cells):
    mesh = box(dim, cells)
    fields = {name: function for name, (function, _) in polynomials(mesh, degree).items()}
    fields |= {f"c{k}": constant(mesh, k) for k in range(8)}
    path = write(tmp_path / "result", fields, constant(mesh), [])
    ours, theirs = pyvista.read(path), meshio.read(path)
    assert np.array_equal(ours.points, theirs.points)
    for name in fields:
        found = theirs.point_data[name] if name in theirs.point_data else theirs.cell_data[name][0]
        assert np.array_equal(ours[name], found)


def test_empty_and_text_columns(tmp_path):
    history = [Record(1, -0.5, None), Record(2, 0.25, "=1+1")]
    write(tmp_path / "result", {}, constant(box(2)), history)
    lines = (tmp_path / "result.csv").read_text().splitlines()
    assert lines == ["dofs,estimator,note", "1,-0.5,", "2,0.25,'=1+1"]


@needs_renderer
def test_paths_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    check_writable("~/folder", comm)
    assert write("~/result", {}, constant(box(2)), []).exists()
    assert plot_mesh(box(2), "~/mesh").exists()
    plot_convergence({"a": HISTORY}, path="~/rates.svg")
    assert not (tmp_path / "~").exists()
    written = {path.name for path in (tmp_path / "home").iterdir()}
    assert written >= {"folder", "result.vtu", "result.csv", "mesh.png", "rates.svg"}


def test_an_interrupted_write_keeps_the_last_result(tmp_path, monkeypatch):
    mesh = box(2)
    path = write(tmp_path / "result", {}, constant(mesh, 1.0), HISTORY)
    before = {p: p.read_bytes() for p in tmp_path.iterdir()}
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        (tmp_path / f".result.vtu.{ended.pid}.tmp").write_text("left by a killed run")

    def interrupt(draft, arrays, comm):
        draft.write_text("half")
        assert pyvista.read(path)["indicators"] == pytest.approx(1)
        raise KeyboardInterrupt

    monkeypatch.setattr(vtu, "_write_grid", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "result", {}, constant(mesh, 2.0), HISTORY[:1])
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before


@pytest.mark.parallel
def test_what_cannot_be_written(shared_tmp_path):
    (shared_tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"Cannot write to the folder .*file"):
        check_writable(shared_tmp_path / "file" / "results", comm)
    with pytest.raises(ValueError, match="'u' is on another mesh"):
        write(shared_tmp_path / "result", {"u": constant(box(2))}, constant(box(2)), [])


def drawn(path):
    """The pixels of a picture that are not white."""
    pixels = imread(path)[..., :3]
    return pixels[pixels.min(axis=2) < 0.99]


@needs_renderer
@pytest.mark.parallel
def test_a_quadratic_is_drawn_at_its_order(shared_tmp_path):
    # It vanishes at all four vertices, so that a linear drawing would have a single colour.
    mesh = box(2, 1)
    u = interpolated(mesh, ("P", 2), lambda x: x[0] * (1 - x[0]))
    pixels = imread(plot({"u": u}, constant(mesh), path=shared_tmp_path / "u"))[..., :3]
    row = pixels[len(pixels) // 3]
    row, levels = row[row.min(axis=1) < 0.9], np.linspace(0, 1, 256)
    colours = colormaps["viridis"](levels)[:, :3]
    shown = levels[np.linalg.norm(row[:, None] - colours, axis=2).argmin(axis=1)]
    x = np.linspace(0, 1, len(row))
    assert shown[3:-3] == pytest.approx(4 * (x * (1 - x))[3:-3], abs=0.02)


@needs_renderer
@pytest.mark.parametrize(("dim", "what"), [(2, "flux"), (3, "u"), (3, "indicators")])
def test_pictures_do_not_depend_on_the_position(tmp_path, dim, what):
    mesh = box(dim)
    fields = {name: function for name, (function, _) in polynomials(mesh, 2).items()}
    indicators = interpolated(mesh, ("DG", 0), lambda x: x[0])
    here = drawn(plot(fields, indicators, what, tmp_path / "here.png"))
    mesh.geometry.x[:, :dim] += 2.0**27
    there = drawn(plot(fields, indicators, what, tmp_path / "there.png"))
    assert len(here) > 100_000 and here.std(axis=0).max() > 0.1
    assert there.mean(axis=0) == pytest.approx(here.mean(axis=0), abs=0.01)


@needs_renderer
def test_a_finer_mesh_has_more_lines(tmp_path):
    coarse, fine = (len(drawn(plot_mesh(box(2, n), tmp_path / "mesh"))) for n in (4, 8))
    assert fine / coarse == pytest.approx(2, abs=0.3)


def test_convergence_plot(tmp_path):
    ax = plot_convergence({"adaptive": HISTORY}, slopes=[0.5], path=tmp_path / "rates.png")
    curve, reference = (np.log(line.get_xydata()) for line in ax.lines)
    assert np.exp(curve[-1]) == pytest.approx([1024, 0.3 / 32])
    assert np.polyfit(*reference.T, 1)[0] == pytest.approx(-0.5)
    assert len(drawn(tmp_path / "rates.png")) > 1000


def test_convergence_plot_with_a_bound_and_a_value(tmp_path):
    history = [
        types.SimpleNamespace(dofs=4**k, estimator=2.0**-k, bound=bound, value=value, error=error)
        for k, (bound, value, error) in enumerate([(np.inf, None, None), (0.7, 3.14159, 0.002)])
    ]
    ax = plot_convergence({"run": history}, path=tmp_path / "goal")
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 0.5], [0.7], [0.002]]
    panel = ax.figure.axes[1]
    (bar,) = panel.collections[0].get_segments()
    assert bar == pytest.approx(np.array([[4, 3.13959], [4, 3.14359]]))
    assert panel.get_legend().get_texts()[0].get_text() == "3.1416 ± 0.002"
    assert len(plot_convergence({"run": history}, ax=panel).child_axes) == 1


@needs_renderer
@pytest.mark.parallel
def test_a_solid_is_drawn_deformed(shared_tmp_path, monkeypatch):
    mesh, titles = box(2), []
    monkeypatch.setattr(pictures, "_add_centred", lambda _, text, *__: titles.append(text))
    u = interpolated(mesh, ("P", 1, (2,)), lambda x: 1e-5 * x[:2] * [[1], [0]])
    fields = {"u": u, "stress": polynomials(mesh, 1)["stress"][0]}
    pixels = imread(plot(fields, constant(mesh), "stress", shared_tmp_path / "s"))[:-100, :, :3]
    is_drawn = pixels.min(axis=2) < 0.9
    assert is_drawn.any(axis=0).sum() / is_drawn.any(axis=1).sum() == pytest.approx(1.1, abs=0.01)
    assert titles == ["stress (magnitude)\ndeformed by 10000 × u"] * (comm.rank == 0)


@needs_renderer
def test_a_notebook_gets_the_picture(tmp_path, monkeypatch):
    shown, shell = [], types.SimpleNamespace(kernel=None)
    expected = imread(plot_mesh(box(2), tmp_path / "mesh", title="dirichlet"))
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=shown.append))
    assert screen.in_notebook()
    plot_mesh(box(2), title="dirichlet")
    plot_mesh(box(2))
    assert [np.allclose(np.array(image) / 255, expected) for image in shown] == [True, False]


def test_what_plotting_lacks_is_named(monkeypatch):
    one = constant(box(2))
    with pytest.raises(ValueError, match=r"'speed'.*\['u', 'indicators', 'mesh'\]"):
        plot({"u": one}, one, "speed")
    monkeypatch.setitem(sys.modules, "pyvista", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for attempt in (lambda: plot({"u": one}, one), lambda: plot_convergence({"a": HISTORY})):
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            attempt()
