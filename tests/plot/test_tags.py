"""The picture of a domain's tags: every key is on it, at the right place."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD
from matplotlib.image import imread
from mesh.parts import part

from qols_fenicsx.plot import pictures, screen

pytestmark = pytest.mark.skipif(not screen.can_render(), reason="PyVista needs a display or libEGL")


@pytest.fixture
def figures(monkeypatch):
    saved, save = [], screen.save_figure
    monkeypatch.setattr(
        screen, "save_figure", lambda *given: (saved.append(given[0]), save(*given))
    )
    return saved


def test_captions_stand_on_their_edges_and_regions(shared_tmp_path, figures):
    def build(occ):
        occ.fragment(
            [(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(1.5, 0.5, 0, 0.3, 0.3))]
        )

    domain = part(build, 2, 0.3, 2, facet_groups={"$hot^$": 2}, cell_groups={"wire": 2})
    assert imread(domain.plot(shared_tmp_path / "keys")).shape[1] == 1500
    if WORLD.rank == 0:
        (view,) = figures[0].axes
        at = {text.get_text(): np.array(text.get_position()) for text in view.texts}
        left, right = at["2, '$hot^$'"], at["3"]
        scale = (right[0] - left[0]) / 2
        assert (at["region 2, 'wire'"] - left) / scale == pytest.approx([1.5, 0], abs=0.03)
        assert np.linalg.norm(at["5"] - at["region 2, 'wire'"]) / scale == pytest.approx(
            0.3, abs=0.03
        )
        assert len(at) == 7


def test_a_small_face_is_shown_from_nearby(shared_tmp_path, figures):
    def build(occ):
        occ.fuse(
            [(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(0.2, 0.2, 1, 0.01, 0.01, 0.01))]
        )

    part(build, 3, 0.5).plot(shared_tmp_path / "keys")
    if WORLD.rank == 0:
        close = [tile for tile in figures[0].axes[2:] if tile.child_axes]
        assert len(close) == 5
        for tile in close:
            image = tile.images[0].get_array().astype(int)
            assert np.sum(image[..., 0] > image[..., 2] + 40) > 1500


@pytest.mark.parallel
def test_hidden_faces_and_solids_get_tiles(shared_tmp_path, figures):
    def build(occ):
        occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addSphere(0.5, 0.5, 0.7, 0.2))])

    domain = part(build, 3, 0.5)
    domain.plot(shared_tmp_path / "keys")
    if WORLD.rank == 0:
        front, back, *tiles = figures[0].axes
        assert len(front.texts) == len(back.texts) == 3
        assert len({text.get_text() for text in (*front.texts, *back.texts)}) == 6
        assert [tile.texts[0].get_text() for tile in tiles] == ["face 7", "solid 2", "solid 3"]
        images = [tile.images[0].get_array().astype(int) for tile in tiles]
        face, ball, rest = (np.argwhere(image[..., 0] > image[..., 2] + 40) for image in images)
        assert face.mean(axis=0) == pytest.approx(ball.mean(axis=0), abs=2)
        assert face[:, 0].mean() < rest[:, 0].mean() - 20


@pytest.mark.parallel
def test_a_temperature_has_its_label_and_a_mark_at_its_peak(shared_tmp_path, monkeypatch):
    texts, add = [], pictures._add_centred
    monkeypatch.setattr(pictures, "_add_centred", lambda *a: (texts.append(a[1]), add(*a)))
    u = fem.Function(fem.functionspace(mesh.create_unit_square(WORLD, 2, 2), ("Lagrange", 2)))
    u.interpolate(lambda x: 80 - (x[0] - 0.25) ** 2 - (x[1] - 0.75) ** 2)
    path = pictures.plot({"u": u}, u, "u", shared_tmp_path / "u", mark=True, label="T in °C")
    assert (imread(path)[..., :3] == (1, 0, 0)).all(axis=2).sum() > 100
    assert texts == ["peak of 80 at (0.25, 0.75)", "T in °C"] * (WORLD.rank == 0)
