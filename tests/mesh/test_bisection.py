"""Properties of newest-vertex bisection, on irregular meshes and random marks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, count, integral, norm, side, warped
from scipy.spatial import Delaunay

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import hierarchy_of, labelled_of
from qols_fenicsx.geometry.selection import select_sides
from qols_fenicsx.mesh import bisection_rule
from qols_fenicsx.mesh.coarsened_meshes import coarsened, matching_sides
from qols_fenicsx.mesh.labelled import cell_points, diameters, measures
from qols_fenicsx.mesh.partition import partitioner
from qols_fenicsx.parallel import largest, total

pytestmark = pytest.mark.parallel


def delaunay(dim, seed):
    """A mesh of random points, with cells of both orientations."""
    points = np.random.default_rng(seed).random((14, dim))
    cells = Delaunay(points).simplices.astype(np.int64)
    mine = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle" if dim == 2 else "tetrahedron", 1, shape=(dim,))
    return dmesh.create_mesh(WORLD, cells[mine], ufl.Mesh(element), points[mine])


def random_cells(domain, seed, share=4):
    """Cells chosen by name, so that the choice does not depend on the partition."""
    keys = bisection_rule.mix(bisection_rule.name_of(labelled_of(domain).names) + np.uint64(seed))
    return np.flatnonzero(keys % np.uint64(share) == 0)


def boundary_area(labelled, facets):
    return total(WORLD, measures(labelled.side_points(facets)))


def tagged_sizes(domain):
    labelled, volumes = labelled_of(domain), measures(cell_points(domain.mesh))
    areas = [boundary_area(labelled, select_sides(domain, "", tag)) for tag in (1, 2)]
    return areas + [total(WORLD, volumes[domain.cell_tags.find(tag)]) for tag in (1, 2)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dim", [2, 3])
def test_random_refinement_keeps_conformity_volume_and_tags(dim, seed):
    mesh = delaunay(dim, seed)
    plain = labelled_of(qols.Domain(mesh))
    two = np.uint64(2)
    facet_values = bisection_rule.name_of(plain.side_vertices(plain.boundary)) % two + 1
    facets, facet_values = plain.cell_facets.ravel()[plain.boundary], facet_values.astype(np.int32)
    cell_values = bisection_rule.name_of(plain.names) % two + 1
    domain = initial = qols.Domain(
        mesh,
        dmesh.meshtags(mesh, dim - 1, np.sort(facets), facet_values[np.argsort(facets)]),
        dmesh.meshtags(mesh, dim, np.arange(len(cell_values)), cell_values.astype(np.int32)),
    )
    test = labelled_of(initial)
    for step in range(6 if dim == 2 else 4):
        domain = domain.refined(cells=random_cells(domain, seed + step))
        fine, facets = labelled_of(domain), select_sides(domain, "", 1)
        # A hanging vertex would make interior facets look like boundary.
        assert boundary_area(fine, fine.boundary) == pytest.approx(sum(tagged_sizes(initial)[:2]))
        assert tagged_sizes(domain) == pytest.approx(tagged_sizes(initial))

        test = coarsened(fine, facets, test)
        assert test.num_cells == coarsened(fine, facets, labelled_of(initial)).num_cells
        assert WORLD.allreduce(len(matching_sides(test, fine, facets)) - len(facets)) == 0
        assert boundary_area(test, test.boundary) == pytest.approx(
            boundary_area(fine, fine.boundary)
        )
    assert count(mesh) < test.num_cells < count(domain.mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_shapes_stay_bounded_towards_a_vertex(dim):
    def worst(domain):
        return -largest(WORLD, -measures(cell_points(domain.mesh)) / diameters(domain.mesh) ** dim)

    domain = warped(dim)
    shapes = [worst(domain)]
    for _ in range(6):
        for _ in range(3):
            at_origin = np.any(np.all(cell_points(domain.mesh) == 0, axis=2), axis=1)
            domain = domain.refined(dim - 1, np.flatnonzero(at_origin))
        shapes.append(worst(domain))
    assert -largest(WORLD, -diameters(domain.mesh)) < 3e-3
    assert min(shapes) > shapes[0] / 6
    assert shapes[-1] == pytest.approx(shapes[-3])


@pytest.mark.parametrize("dim", [2, 3])
def test_meshes_do_not_depend_on_the_partition(dim):
    names = []
    for comm, ghosts in ((WORLD, dmesh.GhostMode.shared_facet), (MPI.COMM_SELF, None)):
        domain = warped(dim, comm=comm, **({"ghost_mode": ghosts} if ghosts else {}))
        for step in range(4):
            domain = domain.refined(cells=random_cells(domain, step))
        names.append(
            sorted(comm.allreduce(bisection_rule.name_of(labelled_of(domain).names).tolist()))
        )
    assert names[0] == names[1]


def test_local_refinement_is_rebalanced():
    domain = qols.Domain(box(2, 8))
    corner = np.flatnonzero(cell_points(domain.mesh).max(axis=(1, 2)) < 0.3)
    sizes = WORLD.allgather(len(cell_points(domain.refined(7, corner).mesh)))
    assert sum(sizes) > 1000
    assert max(sizes) < 1.1 * np.mean(sizes)


@pytest.mark.parametrize(
    ("dim", "element"), [(2, ("P", 3)), (2, ("DG", 1, (2,))), (3, ("RT", 2)), (3, ("N1curl", 2))]
)
def test_functions_follow_a_refinement_exactly(dim, element):
    domain = warped(dim)
    coarse = fem.Function(fem.functionspace(domain.mesh, element))
    coarse.interpolate(lambda x: np.sin(3 * x[: coarse.function_space.value_size] + x[1]))
    fine = hierarchy_of(domain).bisected(2, random_cells(domain, 0)).function(coarse)
    assert norm(fine) == pytest.approx(norm(coarse), rel=1e-12)


def test_data_follow_a_refinement():
    domain = warped(2)
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", k) for k in (1, 2)])
    pair = fem.Function(fem.functionspace(domain.mesh, mixed))
    pair.sub(1).interpolate(lambda x: x[0] * x[1])
    factor = fem.Constant(domain.mesh, 1.0)
    problem = qols.EllipticProblem(
        domain, source=factor * pair[1], reaction=pair.sub(1), dirichlet={side(0, 1): 2.0}
    ).refined(3)
    factor.value = 8.0
    assert integral(problem.source * ufl.dx) == pytest.approx(2)
    assert integral(problem.reaction * ufl.dx) == pytest.approx(0.25)
    assert integral(problem.dirichlet.integral()) == pytest.approx(2)


def test_interior_facet_tags_follow_a_refinement():
    mesh = box(2, 4)
    tags = dmesh.meshtags(mesh, 1, dmesh.locate_entities(mesh, 1, side(0, 0.5)), 7)
    fine = qols.Domain(mesh, tags).refined(4)
    owned = fine.facet_tags.find(7) < fine.mesh.topology.index_map(1).size_local
    assert total(WORLD, owned) == 16
    assert np.allclose(dmesh.compute_midpoints(fine.mesh, 1, fine.facet_tags.indices)[:, 0], 0.5)


def test_curved_cells_are_straightened_with_their_tags():
    points = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]], dtype=float)
    mine = slice(None if WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mesh = dmesh.create_mesh(WORLD, np.arange(6)[None][mine], element, points[mine], partitioner())
    tags = dmesh.meshtags(mesh, 1, dmesh.locate_entities_boundary(mesh, 1, side(1, 0)), 4)
    domain = qols.Domain(mesh, tags, curved=False).refined(2)
    assert not labelled_of(domain).is_curved
    assert total(WORLD, measures(cell_points(domain.mesh))) == pytest.approx(0.5)
    assert boundary_area(labelled_of(domain), select_sides(domain, "", 4)) == pytest.approx(1)
