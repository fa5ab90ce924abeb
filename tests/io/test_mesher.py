"""First meshes of hard shapes are coarse and valid, and know their distance from the model."""

import io
import os
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import basix
import numpy as np
import pytest
from helpers import WORLD, count
from meshfiles import on_first_rank, order_of
from numpy import pi

from qols_fenicsx import read_mesh
from qols_fenicsx.domains.domain import labelled_of, model_of
from qols_fenicsx.io import cad_files
from qols_fenicsx.io.mesher import messages, modes
from qols_fenicsx.mesh.labelled import cell_points
from qols_fenicsx.parallel import gathered

OCC = 'SetFactory("OpenCASCADE");\n'
ROUNDED = "Box(1) = {0, 0, 0, 60, 40, 20}; Fillet{1}{1:12}{2}"
SOCKET = """Box(1) = {-20, -20, 0, 40, 40, 10}; Cylinder(2) = {0, 0, -1, 0, 0, 12, 8};
    BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}
    Cylinder(2) = {0, 0, 0, 0, 0, 10, 8 + excess}; Rotate{{0, 0, 1}, {0, 0, 0}, 1}{Volume{2};}"""
QUARTER = """Point(1) = {0, 0, 0}; Point(2) = {s, 0, 0}; Point(3) = {0, s, 0};
    Point(4) = {s / 2, s / 2, 0}; Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
    Curve Loop(1) = {1:3}; Plane Surface(1) = {1};"""
pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def shape(gmsh, shared_tmp_path):
    """A function that writes the shape of some commands to a file."""

    def write(text, path):
        path.with_suffix(".geo").write_text(f"{OCC}{text}\n")
        gmsh.open(str(path.with_suffix(".geo")))
        gmsh.write(str(path))

    def written(text, name="part.brep"):
        on_first_rank(write, text, shared_tmp_path / name)
        return shared_tmp_path / name

    return written


def gap_volume(domain):
    """The integral of gap·n over the boundary, with the maps of a serial mesh."""
    model, labelled = model_of(domain), labelled_of(domain)
    dim, family = labelled.dim, (basix.ElementFamily.P, basix.LagrangeVariant.equispaced)
    facet = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    points, weights = basix.make_quadrature(facet, 12)
    table = basix.create_element(family[0], facet, model.gap_degree, family[1]).tabulate(0, points)
    element = basix.create_element(family[0], domain.mesh.basix_cell(), model.order, family[1])
    maps = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0], :dim]
    volume = 0.0
    for corners, gap in zip(model.corners, model.gap, strict=True):
        matches = (maps[:, None, : dim + 1] == corners[:, None]).all(axis=3)
        (cell,) = np.flatnonzero(matches.any(axis=2).all(axis=1))
        ends = np.eye(dim + 1)[matches[cell].argmax(axis=1), 1:]
        slopes = element.tabulate(1, ends[0] + points @ (ends[1:] - ends[0]))[1:, ..., 0]
        tangents = (ends[1:] - ends[0]) @ (slopes @ maps[cell]).transpose(1, 0, 2)
        inward = maps[cell, : dim + 1].mean(axis=0) - corners[0]
        sign = -np.sign(np.linalg.det([*(corners[1:] - corners[0]), inward]))
        frames = np.concatenate([tangents, (table[0, ..., 0] @ gap)[:, None]], axis=1)
        volume += sign * weights @ np.linalg.det(frames)
    return volume


@pytest.mark.parametrize(
    ("text", "order", "volume", "most"),
    [
        ("Disk(1) = {0, 0, 0, 2, 1};", 2, 2 * pi, 100),
        ("Sphere(1) = {0, 0, 0, 1};", 3, 4 * pi / 3, 200),
        ("Cone(1) = {0, 0, 0, 0, 0, 2, 1, 0};", 3, 2 * pi / 3, 400),
        ("Torus(1) = {0, 0, 0, 2, 0.7};", 2, 1.96 * pi**2, 800),
        (ROUNDED, 3, 32256 + 4 * 3488 + 4 * pi * 108 + 32 * pi / 3, 5000),
    ],
    ids=["ellipse", "ball", "cone", "ring", "fillets"],
)
def test_the_gap_holds_the_missing_volume(shape, text, order, volume, most):
    domain = read_mesh(shape(text), order=order)
    missing = volume - domain.volume()
    assert count(domain.mesh) < most and abs(missing) < 10.0**-order * 0.5 * volume
    assert gap_volume(domain) == pytest.approx(missing, rel=0.15)


def test_the_gap_holds_what_drawing_back_lost(shape):
    # No polynomial cell fits the cusps beside a disc that touches the rim.
    text = "Disk(1) = {0, 0, 0, 2}; Disk(2) = {1, 0, 0, 1};"
    domain = read_mesh(shape(text + "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"))
    missing = 3 * pi - domain.volume()
    assert 1e-7 < abs(missing) < 1e-4
    assert gap_volume(domain) == pytest.approx(missing, rel=0.05)


@pytest.mark.parametrize(
    ("cut", "most"),
    [
        ("Disk(2) = {0, 0, 0, 1, 0.1};", 350),
        ("Rectangle(2) = {30, 30, 0, 200, 200, 0.4};", 1800),
    ],
    ids=["a notch in 2D", "a fillet in 3D"],
)
def test_cells_grow_gradually_from_small_features(shape, cut, most):
    text = f"Rectangle(1) = {{0, 0, 0, 80, 80}}; {cut}"
    text += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}"
    domain = read_mesh(shape(text + "Extrude{0, 0, 15}{Surface{1};}" * ("Rectangle" in cut)))
    corners = cell_points(domain.mesh)
    ends = corners[:, modes.pairs(corners.shape[1] - 1)]
    lengths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)
    assert len(lengths) < most and (lengths.max(axis=1) / lengths.min(axis=1)).max() < 10


def test_a_thin_curved_wall(shape):
    text = """Sphere(1) = {0, 0, 0, 50}; Sphere(2) = {0, 0, 0, 48};
        Rotate{{1, 0, 0}, {0, 0, 0}, 1}{Volume{2};}
        BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"""
    domain = read_mesh(shape(text))
    assert count(domain.mesh) < 3000
    assert domain.volume() == pytest.approx(4 * pi / 3 * (50**3 - 48**3), rel=3e-4)


@pytest.mark.parametrize(("dim", "order"), [(2, 4), (3, 3), (3, 5)])
def test_the_gradient_of_the_bounds(dim, order):
    random, determinant = np.random.default_rng(0), modes.Determinant(dim, order)
    maps, step = random.normal(size=(2, 3, len(modes.lattice(dim, order)), dim))
    bounds, minors = determinant.with_cofactors(maps)
    weights = random.normal(size=bounds.shape)
    change = determinant(maps + 1e-6 * step) - determinant(maps - 1e-6 * step)
    slope = np.sum(determinant.gradient(minors, weights) * step)
    assert slope == pytest.approx(np.sum(weights * change) / 2e-6, rel=1e-5)


@pytest.mark.parallel
def test_meshing_again_keeps_the_numbers_and_the_requests_without_the_file(shape):
    text = "Box(1) = {0, 0, 0, 8, 8, 2}; Cylinder(2) = {4, 4, 2, 0, 0, 3, 2};"
    path = shape(text, "part.step")
    on_first_rank(path.write_text, path.read_text().replace("BREP(''", "BREP('plate'", 1))
    first = read_mesh(path)
    again = read_mesh(path)
    on_first_rank(path.unlink)
    assert np.array_equal(first.mesh.geometry.x, again.mesh.geometry.x)

    second = model_of(first.refined()).remesh([[0, 0, 0]], [0.1])
    third = model_of(second).remesh([[4, 6, 5]] * (WORLD.rank == 0), 0.1, order=4)
    assert (order_of(third), model_of(third).gap_degree) == (4, 6)
    assert count(third.mesh) < 4 * count(first.mesh)
    assert third.cell_groups == first.cell_groups and third.volume("plate") == pytest.approx(128)
    assert [third.area(n) for n in range(1, 10)] == pytest.approx(
        [first.area(n) for n in range(1, 10)], rel=1e-3
    )
    corners = np.concatenate(gathered(WORLD, cell_points(third.mesh)))
    for point in ([0, 0, 0], [4, 6, 5]):
        nearest = corners[np.linalg.norm(corners.mean(axis=1) - point, axis=1).argmin()]
        assert np.ptp(nearest, axis=0).max() < 0.3
    with pytest.raises(ValueError, match=r"Cannot mesh .*part\.step again: .* sizes positive"):
        model_of(third).remesh([[0, 0, 0]], [0.0])


def test_a_script_is_meshed_again_from_its_first_text(tmp_path):
    (path := tmp_path / "disc.geo").write_text(OCC + "Disk(1) = {0, 0, 3, 2};\n")
    model = model_of(read_mesh(path))
    path.write_text("Bocks;\n")
    domain = model.remesh([[2, 0]], 0.01)
    assert domain.volume() == pytest.approx(4 * pi, rel=1e-6)
    assert np.ptp(cell_points(domain.mesh), axis=1).max(axis=1).min() < 0.015


def test_a_chip_just_above_its_plate(shape):
    path = shape("Box(1) = {0, 0, 0, 40, 40, 4}; Box(2) = {15, 15, 4.001, 10, 10, 2};")
    with pytest.warns(UserWarning, match=r"parts 1 and 2 are apart by 0\.001 near \(.5, .5, 4\)"):
        domain = read_mesh(path)
    assert [domain.solid_at([20, 20, z]) for z in (4.0004, 4.0006)] == [1, 2]


def test_a_gap_that_thin_layers_fill_is_no_gap(shape):
    text = """Rectangle(1) = {0, 0, 0, 40, 4}; Rectangle(2) = {15, 4, 0, 10, 0.01};
        Rectangle(3) = {15, 4.01, 0, 10, 0.01}; Rectangle(4) = {15, 4.02, 0, 10, 2};"""
    assert read_mesh(shape(text)).volume() == pytest.approx(180.2)


@pytest.mark.parametrize(
    ("text", "measure"),
    [
        (OCC + "s = 6e6;" + QUARTER.replace("Circle(2) = {2, 1, 3}", "Spline(2) = {2, 4, 3}"), 0.5),
        ("s = 1e-6;" + QUARTER + "Extrude{0, 0, s}{Surface{1};}", pi / 4),
    ],
    ids=["the Earth", "a micrometre"],
)
def test_any_scale(tmp_path, text, measure):
    (tmp_path / "a.geo").write_text(text)
    domain = read_mesh(tmp_path / "a.geo")
    unit = (2 * domain.length_scale) ** domain.mesh.topology.dim
    assert domain.volume() / unit == pytest.approx(measure, rel=1e-4)


def test_a_curved_sliver_needs_few_cells(shape):
    text = """Cylinder(1) = {0, 0, 0, 0, 0, 10, 5}; Cylinder(2) = {0, 0, 10, 0, 0, 5, 4.999};
        Rotate{{0, 0, 1}, {0, 0, 0}, 1}{Volume{2};}
        BooleanUnion{Volume{1}; Delete;}{Volume{2}; Delete;}"""
    domain = read_mesh(shape(text))
    assert count(domain.mesh) < 2500 and np.unique(domain.facet_tags.values).size == 5
    assert domain.volume() == pytest.approx(pi * (250 + 5 * 4.999**2), rel=1e-3)


def test_a_pin_that_all_but_fits_is_merged_and_keeps_its_numbers(shape):
    with pytest.warns(UserWarning, match=r"faces within 0\.00057 of each other were merged"):
        domain = read_mesh(shape("excess = -1e-5;" + SOCKET))
    sides = {domain.face_at([8 * np.cos(angle), 8 * np.sin(angle), 5]) for angle in (0.5, 3)}
    sizes = domain.volume(2), sum(map(domain.area, sides))
    assert sizes == pytest.approx((640 * pi, 160 * pi), rel=1e-4)
    # Apart, the pin has the faces 8, 9 and 10. The seams now cut the shared side in two.
    assert [domain.face_at([0, 0, z]) for z in (10, 0)] == [9, 10]


def test_a_part_that_cannot_be_meshed_is_told_where(tmp_path):
    text = """Point(1) = {0, 0, 0}; Point(2) = {2, 1, 0};
        Point(3) = {2, 0, 0}; Point(4) = {0, 2, 0};
        Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
        Curve Loop(1) = {1:4}; Plane Surface(1) = {1};\n"""
    (tmp_path / "bow.geo").write_text(text)
    with pytest.raises(ValueError, match=r"from \(0, 0\) to \(2, 2\) got no valid.*mend the model"):
        read_mesh(tmp_path / "bow.geo")


def test_a_crash_is_followed_by_another_way_and_a_terminal_is_told(shape, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def crashing_once(mesher, folder, path):
        if messages.receive(folder / messages.JOB).attempt or cad_files._step(folder):
            return watched(mesher, folder, path)
        while cad_files._step(folder) in ("", messages.READING):
            time.sleep(0.005)
        mesher.kill()
        return mesher.wait()

    watched = cad_files._watched
    monkeypatch.setattr(cad_files, "_watched", crashing_once)
    monkeypatch.setattr(cad_files, "_QUIET", 0.01)
    monkeypatch.setattr(cad_files, "_INTERVAL", 0.01)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert (
        cad_files.read_cad(shape("Torus(1) = {0, 0, 0, 2, 0.5};"), None, None).result.job.attempt
        == 1
    )
    assert "\rpart.brep: curving" in terminal.getvalue()
    assert terminal.getvalue().endswith("\r\x1b[K")


def test_gmsh_ends_with_its_parent(tmp_path):
    (path := tmp_path / "slow.geo").write_text("Sleep 100;\n")
    code = (
        "import pathlib, sys; from qols_fenicsx.io.cad_files import read_cad\n"
        "read_cad(pathlib.Path(sys.argv[1]), None, None)"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code, path], env=environment) as parent:
        while not list(tmp_path.glob(f"*/{messages.STEP}")):
            assert parent.poll() is None
            time.sleep(0.02)
        parent.send_signal(signal.SIGKILL)
    # The mesher's last act is to remove its folder.
    deadline = time.monotonic() + 10
    while list(tmp_path.iterdir()) != [path]:
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("seed", [1002, 1005, 1010, 1013, 1028])
def test_machined_parts(seed, tmp_path):
    generator = runpy.run_path(Path(__file__).parents[2] / "benchmarks" / "machined_parts.py")
    generator["write_part"](seed, path := tmp_path / "part.step")
    gmsh = generator["gmsh"]
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    volume = sum(gmsh.model.occ.getMass(*solid) for solid in gmsh.model.occ.importShapes(str(path)))
    gmsh.finalize()
    domain = read_mesh(path)
    assert count(domain.mesh) < 5000 and domain.volume() == pytest.approx(volume, rel=1e-4)
