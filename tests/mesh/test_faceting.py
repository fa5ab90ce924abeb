"""Faceted curves are told from real corners, and their error is estimated."""

from mpi4py import MPI

import basix
import numpy as np
import pytest
from helpers import WORLD, box
from mesh.parts import part, shell

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.mesh.curved_cells import map_element, map_nodes
from qols_fenicsx.mesh.faceting_error import faceting_error
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import total


def estimate(domain):
    return faceting_error(labelled_of(domain), domain.cell_tags)


def volume(domain, tag=None):
    sizes = measures(cell_points(domain.mesh))
    return total(WORLD, sizes if tag is None else sizes[domain.cell_tags.find(tag)])


def curved_volume(domain):
    element = map_element(domain.mesh)
    points, weights = basix.make_quadrature(element.cell_type, 12)
    gradients = element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.einsum("rpn,cnx->cprx", gradients, map_nodes(domain.mesh))
    return total(WORLD, np.abs(np.linalg.det(jacobians)) @ weights)


def polygon(corners, height=None):
    def build(occ):
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(points[i - 1], point) for i, point in enumerate(points)]
        face = occ.addPlaneSurface([occ.addCurveLoop(lines)])
        if height:
            occ.extrude([(2, face)], 0, 0, height)

    return build


def regular(n):
    return [(np.cos(2 * np.pi * k / n), np.sin(2 * np.pi * k / n)) for k in range(n)]


def chamfered_box(occ):
    solid = occ.addBox(0, 0, 0, 1, 1, 1)
    occ.synchronize()
    edges = [tag for _, tag in occ.getEntities(1)]
    loops = {face: occ.getCurveLoops(face)[1][0] for _, face in occ.getEntities(2)}
    faces = [next(face for face, loop in loops.items() if edge in loop) for edge in edges]
    occ.chamfer([solid], edges, faces, [0.15])


def chamfered_square(c):
    return [(c, 0), (1 - c, 0), (1, c), (1, 1 - c), (1 - c, 1), (c, 1), (0, 1 - c), (0, c)]


REAL = {
    "L": [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)],
    "hexagon": regular(6),
    "small chamfers": chamfered_square(0.05),
    "large chamfers": chamfered_square(0.25),
    "ramp": [(0, 0), (0.4, 0), (0.8, 0.2), (1.2, 0.2), (1.6, 0), (2, 0), (2, 1), (0, 1)],
    "zigzag": [*((k / 6, 0.04 * (k % 2)) for k in range(13)), (2, 1), (0, 1)],
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", REAL)
def test_real_corners_cost_nothing(name, dim):
    assert estimate(part(polygon(REAL[name], 0.5 * (dim - 2)), dim, 0.4)) == 0


@pytest.mark.parallel
def test_boxes_cost_nothing():
    assert estimate(qols.Domain(box(2, 1))) == estimate(qols.Domain(box(3, 2)).refined(2)) == 0
    assert estimate(part(chamfered_box, 3, 0.4)) == 0
    assert estimate(part(chamfered_box, 3, 0.4, order=2)) == 0


@pytest.mark.parametrize(
    ("build", "dim", "size", "exact"),
    [
        (lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, 1.0, np.pi),
        (lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, 0.1, np.pi),
        (lambda occ: occ.addDisk(0, 0, 0, 2, 1), 2, 0.3, 2 * np.pi),
        (lambda occ: occ.addSphere(0, 0, 0, 1), 3, 0.4, 4 * np.pi / 3),
        (lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 2, 1), 3, 0.4, 2 * np.pi),
        (lambda occ: occ.addTorus(0, 0, 0, 1, 0.5), 3, 0.25, np.pi**2 / 2),
        (polygon(regular(16), 1.0), 3, 0.5, np.pi),
    ],
)
def test_the_estimate_is_near_the_missing_volume(build, dim, size, exact):
    domain = part(build, dim, size)
    assert 0.6 < estimate(domain) / (exact / volume(domain) - 1) < 2


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_and_units_change_nothing(dim):
    domain = shell(dim, 0.7)
    fine = domain.refined(2, np.arange(0, len(cell_points(domain.mesh)), 3))
    fine.mesh.geometry.x[:] = 1e-6 * fine.mesh.geometry.x + 1e-3
    assert estimate(fine) == pytest.approx(estimate(domain), rel=1e-6)
    assert estimate(domain) > 0.01


@pytest.mark.parallel
def test_an_inclusion_counts_where_it_is_tagged():
    def build(occ):
        occ.fragment(
            [(2, occ.addDisk(0, 0, 0, 0.8, 0.8))], [(2, occ.addRectangle(-1, -1, 0, 2, 2))]
        )

    domain = part(build, 2, 0.3)
    assert faceting_error(labelled_of(domain)) == 0
    assert estimate(domain) == pytest.approx((0.64 * np.pi - volume(domain, 1)) / 4, rel=0.05)


def test_a_small_hole_counts_by_its_perimeter():
    def build(occ):
        occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addDisk(0, 0, 0, 0.01, 0.01))])

    assert estimate(part(build, 2, 0.5)) == pytest.approx(1 - np.sinc(1 / 7), rel=0.05)


@pytest.mark.parametrize("order", [2, 3, 4, 5])
@pytest.mark.parametrize(
    ("build", "dim", "size", "exact"),
    [
        (lambda occ: occ.addDisk(0, 0, 0, 1, 1), 2, 1.0, np.pi),
        (lambda occ: occ.addSphere(0, 0, 0, 1), 3, 0.4, 4 * np.pi / 3),
        (lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 2, 1), 3, 0.5, 2 * np.pi),
    ],
)
def test_kinks_show_the_missing_volume_of_curved_cells(build, dim, size, exact, order):
    domain = part(build, dim, size, order)
    assert 0.6 < estimate(domain) / abs(curved_volume(domain) / exact - 1) < 2


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_kinks_outlast_refinement_and_units(dim):
    domain = shell(dim, 0.7, order=2)
    fine = domain.refined(2, np.arange(0, len(cell_points(domain.mesh)), 3))
    fine.mesh.geometry.x[:] = 1e-6 * fine.mesh.geometry.x + 1e-3
    assert estimate(fine) == pytest.approx(estimate(domain), rel=0.1)
    alone = shell(dim, 0.7, order=2, comm=MPI.COMM_SELF)
    assert estimate(domain) == pytest.approx(estimate(alone), rel=1e-6)
    assert estimate(domain) > 1e-5


def test_the_real_corners_of_a_lens_are_no_kinks():
    def build(occ):
        occ.intersect(*([(2, occ.addDisk(0, y, 0, 1, 1))] for y in (-0.25, 0.25)))

    domain, exact = part(build, 2, 0.4, order=3), 2 * np.arccos(0.25) - np.sqrt(15) / 8
    assert 0.6 < estimate(domain) / abs(curved_volume(domain) / exact - 1) < 2


@pytest.mark.parametrize("dim", [2, 3])
def test_flat_facets_count_at_any_order(dim):
    linear, quadratic = (part(polygon(regular(16), dim - 2), dim, 0.5, order) for order in (1, 2))
    assert estimate(quadratic) == pytest.approx(estimate(linear), rel=1e-6)
    assert estimate(linear) > 0.01


def test_a_run_of_flat_facets_counts_on_a_mesh_that_is_curved_elsewhere():
    def build(occ):
        polygon(regular(16))(occ)
        occ.cut([(2, 1)], [(2, occ.addDisk(0, 0, 0, 0.2, 0.2))])

    domain = part(build, 2, 0.3, order=3)
    assert 0.6 < estimate(domain) / (0.96 * np.pi / curved_volume(domain) - 1) < 2
