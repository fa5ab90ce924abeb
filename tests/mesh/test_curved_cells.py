"""Curved cells keep their polynomial maps through bisection, and folded ones are refused."""

import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.geometry.selection import select_sides
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.coarsened_meshes import coarsened
from qols_fenicsx.mesh.curved_cells import map_element, map_nodes
from qols_fenicsx.mesh.labelled import cell_points, diameters
from qols_fenicsx.mesh.partition import partitioner
from qols_fenicsx.mesh.reference import barycentric
from qols_fenicsx.parallel import largest, total

EQUISPACED, WARPED = basix.LagrangeVariant.equispaced, basix.LagrangeVariant.gll_warped


def raised(mesh, order, variant=EQUISPACED):
    cmap = fem.coordinate_element(mesh.topology.cell_type, order, int(variant))
    return fem.interpolate_geometry(mesh, cmap)


def sheared(dim, order, variant=EQUISPACED, n=2):
    """The unit box, with its last coordinate raised by a polynomial of the first."""
    mesh = raised(box(dim, n), order, variant)
    mesh.geometry.x[:, dim - 1] += 0.4 * mesh.geometry.x[:, 0] ** order
    return mesh


def distance_from_the_shear(mesh, order):
    """How far the cells are from being images of straight ones under that map."""
    nodes, dim = map_nodes(mesh), mesh.topology.dim
    nodes[..., -1] -= 0.4 * nodes[..., 0] ** order
    straight = barycentric(map_element(mesh).points) @ nodes[:, : dim + 1]
    return largest(WORLD, np.abs(nodes - straight))


def some_cells(domain, seed):
    keys = bisection_rule.mix(bisection_rule.name_of(labelled_of(domain).names) + np.uint64(seed))
    return np.flatnonzero(keys % np.uint64(3) == 0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("order", "variant"), [(2, EQUISPACED), (3, WARPED), (4, EQUISPACED), (5, EQUISPACED)]
)
@pytest.mark.parametrize("dim", [2, 3])
def test_children_and_test_meshes_keep_the_map(dim, order, variant):
    mesh = sheared(dim, order, variant)
    domain = first = qols.Domain(mesh)
    assert domain.mesh is mesh
    for step in range(7 if dim == 2 else 3):
        domain = domain.refined(cells=some_cells(domain, step))
    fine = labelled_of(domain)
    test = coarsened(fine, select_sides(domain, "", lambda x: x[0] < 1e-9), labelled_of(first))
    assert labelled_of(first).num_cells < test.num_cells < fine.num_cells
    for labelled in (fine, test, labelled_of(qols.Domain(domain.mesh).refined())):
        assert labelled.mesh.geometry.cmaps[0].degree == order
        assert distance_from_the_shear(labelled.mesh, order) < 2e-14


def test_flat_sides_stay_flat_to_the_last_bit():
    mesh = sheared(3, 4, n=1)
    x = mesh.geometry.x
    x[np.isclose(x[:, 0], 1), 0] = 1
    x[:, 0] *= 0.7
    fine = qols.Domain(mesh).refined(4)
    exactly = select_sides(fine, "", lambda x: x[0] == 0.7)
    assert np.array_equal(exactly, select_sides(fine, "", side(0, 0.7)))


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "element"), [(2, ("P", 3)), (2, ("RT", 2)), (3, ("N1curl", 2))])
def test_functions_follow_exactly(dim, element):
    domain = qols.Domain(sheared(dim, 3))
    coarse = fem.Function(fem.functionspace(domain.mesh, element))
    coarse.interpolate(lambda x: np.sin(3 * x[: coarse.function_space.value_size] + x[1]))
    fine = hierarchy_of(domain).bisected(3, some_cells(domain, 0)).function(coarse)
    cells = np.arange(len(cell_points(fine.function_space.mesh)), dtype=np.int32)
    middle = map_element(domain.mesh).tabulate(0, np.full((1, dim), 0.23))[0, 0, :, 0]
    mine = np.zeros((len(cells), 3))
    mine[:, :dim] = middle @ map_nodes(fine.function_space.mesh)
    points = np.concatenate(WORLD.allgather(mine))
    values = np.concatenate(WORLD.allgather(fine.eval(mine, cells, tol=1e-13)))

    # The shear is undone to find each point's coarse cell.
    flat, corners = points[:, :dim].copy(), cell_points(domain.mesh)
    for x in (flat, corners):
        x[..., -1] -= 0.4 * x[..., 0] ** 3
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    local = np.einsum("pci,cij->pcj", flat[:, None] - corners[:, 0], inverses)
    found, parents = np.nonzero((local.min(axis=2) > 0) & (local.sum(axis=2) < 1))
    assert total(WORLD, len(found)) == len(points)
    expected = coarse.eval(points[found], parents.astype(np.int32), tol=1e-13)
    assert largest(WORLD, np.abs(values[found] - expected)) < 1e-11


@pytest.mark.parametrize(("dim", "order", "corner"), [(2, 2, 1), (2, 5, 1), (3, 2, 1), (2, 5, 0)])
def test_jacobians_are_sound_down_to_the_resolution(dim, order, corner):
    mesh = sheared(dim, order, n=1)
    x = mesh.geometry.x
    x[np.abs(x) < 1e-14] = 0
    domain = qols.Domain(mesh)
    target = np.full(dim, float(corner))
    target[-1] *= 1.4
    smallest = 2 * 1.4 * labelled_of(domain).resolution if corner else 1e-30
    while -largest(WORLD, -diameters(domain.mesh)) > smallest:
        distances = np.abs(cell_points(domain.mesh) - target).max(axis=2).min(axis=1)
        domain = domain.refined(dim, np.flatnonzero(distances <= 1e-14 * corner))
    # Cells this small are straight, so all that parts the two Jacobians is round-off.
    tiny = diameters(domain.mesh) < 100 * smallest
    nodes, element = map_nodes(domain.mesh)[tiny], map_element(domain.mesh)
    jacobians = np.einsum("cni,jpn->cpij", nodes, element.tabulate(1, element.points)[1:, ..., 0])
    twins = np.moveaxis(labelled_of(domain).jacobians, 2, 0)[tiny, None]
    noise = np.abs(np.linalg.solve(twins, jacobians) - np.eye(dim))
    assert 0 <= largest(WORLD, noise) < (2e-2 if corner else 1e-11)


def one_cell(dim, order, mapping):
    element = basix.ufl.element(
        "P", ("triangle", "tetrahedron")[dim - 2], order, EQUISPACED, shape=(dim,)
    )
    points = element.basix_element.points.copy()
    points[:, 0] = mapping(points[:, 0])
    mine = slice(None if WORLD.rank == 0 else 0)
    cells = np.arange(len(points))[None]
    return dmesh.create_mesh(WORLD, cells[mine], ufl.Mesh(element), points[mine], partitioner())


@pytest.mark.parametrize(("dim", "order"), [(2, 3), (2, 5), (3, 3), (3, 5)])
def test_a_fold_between_all_nodes_is_found_and_a_near_fold_passes(dim, order):
    def cell(least):
        """Its determinant is 3 (x - 0.44)² + least."""
        return one_cell(dim, order, lambda x: (x - 0.44) ** 3 + least * x + 2)

    assert labelled_of(qols.Domain(cell(1e-3))).is_curved
    with pytest.raises(ValueError, match="folds over") as error:
        qols.Domain(cell(-1e-4))
    assert float(re.search(r"at \((.*?),", str(error.value))[1]) == pytest.approx(2, abs=1e-3)
    assert not labelled_of(qols.Domain(cell(-1e-4), curved=False)).is_curved


@pytest.mark.parallel
def test_a_mesh_that_is_folded_in_place_is_refused():
    domain = qols.Domain(one_cell(2, 2, lambda x: x))
    x = domain.mesh.geometry.x
    x[x[:, 0] == 0.5, 0] = 0.9
    with pytest.raises(ValueError, match="folds over"):
        domain.refined()
