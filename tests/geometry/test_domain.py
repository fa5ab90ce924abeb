"""Meshes and groups as DOLFINx hands them out, and what a domain says about itself."""

import re

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import model_to_mesh
from helpers import WORLD, box, count, side
from mesh.parts import shell

import qols_fenicsx as qols
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.geometry.selection import select_cells, select_sides
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import total

pytestmark = pytest.mark.parallel


def tagged(mesh, **keywords):
    """Tags 1 and 2 on the sides x = 0 and x = 1, 3 on x = 1/2, and 7 on the cells left of that."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.locate_entities(mesh, dim - 1, side(0, 0))
    for x in (1, 0.5):
        facets = np.union1d(facets, dmesh.locate_entities(mesh, dim - 1, side(0, x)))
    x = dmesh.compute_midpoints(mesh, dim - 1, facets)[:, 0]
    values = np.array([1, 3, 2], dtype=np.int32)[np.rint(2 * x).astype(int)]
    cells = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    tags = dmesh.meshtags(mesh, dim - 1, facets, values), dmesh.meshtags(mesh, dim, cells, 7)
    return qols.Domain(mesh, *tags, **keywords)


def rows(domain):
    """The printed table, as the count and the size for each row's keys."""
    return {keys: (int(n), float(size)) for keys, (n, size, *_) in columns(domain).items()}


def columns(domain):
    cells = [re.split(r"\s{2,}", line.strip()) for line in str(domain).splitlines()[1:]]
    return {keys: rest for keys, *rest in cells if not keys.endswith("keys")}


def test_a_planar_mesh_with_three_coordinates():
    square = box(2, 2)
    square.topology.create_entities(1)
    mesh = dmesh.uniform_refine(square)
    assert mesh.geometry.dim == 3
    problem = qols.EllipticProblem(tagged(mesh).refined(), dirichlet={1: 1.0, 2: 5.0})
    assert qols.solve(problem).evaluate([[0.25, 0.7]]) == pytest.approx(2, rel=1e-5)
    mesh.geometry.x[:, 2] = 1e-6 * mesh.geometry.x[:, 0]
    with pytest.raises(ValueError, match="surface in 3D"):
        qols.Domain(mesh)


@pytest.mark.parametrize("curved", [True, False])
@pytest.mark.parametrize("order", [1, 3])
def test_ranks_may_differ_in_the_last_bit_of_a_vertex(order, curved):
    cmap = fem.coordinate_element(dmesh.CellType.triangle, order, 1)
    mesh = fem.interpolate_geometry(box(2, 7), cmap)
    mesh.geometry.x[:] += WORLD.rank * np.spacing(mesh.geometry.x) * [1, 1, 0]
    fine = labelled_of(qols.Domain(mesh, curved=curved).refined(2))
    assert count(fine.mesh) == 4 * 98
    assert total(WORLD, measures(fine.side_points(fine.boundary))) == pytest.approx(4)


def test_physical_groups_of_dolfinx():
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addRectangle(0, 0, 0, 2, 3)
    gmsh.model.occ.synchronize()
    # A facet group and a cell group share the number 1, which is also a group's dimension.
    for dim, entity, tag, name in ((1, 4, 5, "left"), (1, 1, 1, "floor"), (2, 1, 1, "plate")):
        gmsh.model.addPhysicalGroup(dim, [entity], tag, name)
    gmsh.model.mesh.generate(2)
    data = model_to_mesh(gmsh.model, WORLD, 0, gdim=2)
    gmsh.finalize()
    groups = {"facet_groups": data.physical_groups, "cell_groups": data.physical_groups}
    domain = qols.Domain(data.mesh, data.facet_tags, data.cell_tags, **groups).refined()
    for name, length in (("left", 3), ("floor", 2)):
        points = labelled_of(domain).side_points(select_sides(domain, "", name))
        assert total(WORLD, measures(points)) == pytest.approx(length)
    assert total(WORLD, len(select_cells(domain, "", "plate"))) == count(domain.mesh)
    with pytest.raises(ValueError, match="no facet group or tag 'plate'"):
        select_sides(domain, "", "plate")


def test_a_mesh_moved_in_place():
    domain = tagged(box(2, 4))
    assert rows(domain)["7"] == (16, 0.5)
    domain.mesh.geometry.x[:] *= [1e-3, 4e-3, 1]
    assert "moved" in str(domain) and "0.5" not in str(domain)
    fine = domain.refined(2)
    assert fine.length_scale == domain.length_scale == pytest.approx(2e-3)
    assert total(WORLD, measures(cell_points(fine.mesh))) == pytest.approx(4e-6)
    assert rows(fine)["7"][1] == pytest.approx(2e-6)

    domain.mesh.geometry.x[:] *= 2
    problem = qols.EllipticProblem(domain, source=1e6, dirichlet={1: 0.0, 2: 0.0})
    solution = qols.solve(problem, degree=2)
    assert solution.evaluate([[1e-3, 5e-3]]) == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_printing_lists_the_groups(dim):
    mesh = box(dim, 2, ghost_mode=dmesh.GhostMode.shared_facet)
    groups = {"ends": [1, 2], "<b>&": 3, 2: 1}
    domain = tagged(mesh, facet_groups=groups, cell_groups={"left": 7}).refined(dim)
    facets, cells = (4, 16) if dim == 2 else (32, 192)
    # One rank prints alone. The group 2 hides the tag 2, as it does in a condition.
    if WORLD.rank == WORLD.size - 1:
        assert rows(domain) == {
            "1, 2": (facets, 1),
            "3, '<b>&'": (facets, 1),
            "'ends'": (2 * facets, 2),
            "7, 'left'": (cells, 0.5),
        }
        assert "&lt;b&gt;&amp;" in domain._repr_html_() and "<b>" not in domain._repr_html_()


def test_replaced_tags_are_not_listed_as_before():
    domain = tagged(box(2, 2, MPI.COMM_SELF))
    domain.cell_tags = dmesh.meshtags(domain.mesh, 2, np.arange(8), 9)
    assert "replaced" in str(domain) and "7" not in rows(domain)
    assert rows(domain.refined())["9"] == (16, 1)


@pytest.mark.parametrize(
    ("dim", "size", "order", "sphere", "rel"), [(2, 0.52, 5, 2, 5e-6), (3, 0.72, 4, 4, 1e-4)]
)
def test_sizes_are_those_of_the_curved_cells(dim, size, order, sphere, rel):
    found = rows(shell(dim, size, order))
    assert found["2, 'inner'"][1] == pytest.approx(sphere * np.pi, rel=rel)
    assert found["1"][1] == pytest.approx(sphere * np.pi * (2**dim - 1) / dim, rel=rel)


@pytest.mark.parametrize("dim", [2, 3])
def test_printing_says_where_each_face_is(dim):
    mesh = box(dim, 2)
    domain = tagged(mesh, facet_groups={"ends": [1, 2]})
    # Sheared, mirrored and far away, the faces at x = 0, 1/2 and 1 have the normal ±(0.8, 0.6).
    x = mesh.geometry.x
    x[:, 0] = 1000 - x[:, 0] - 0.75 * x[:, 1]
    found = columns(domain.refined())
    kind, z, zero = ("line", "", "") if dim == 2 else ("plane", ", 0.5", ", 0")
    assert found["1"][1:] == ["1.25", kind, f"(999.625, 0.5{z})", f"(0.8, 0.6{zero})"]
    assert found["2"][3:] == [f"(998.625, 0.5{z})", f"(-0.8, -0.6{zero})"]
    assert found["3"][4] == f"±(0.8, 0.6{zero})"
    assert len(found["'ends'"]) == 2


@pytest.mark.parametrize("dim", [2, 3])
def test_faces_and_solids_are_found_and_measured(dim):
    mesh = box(dim, 2, ghost_mode=dmesh.GhostMode.shared_facet)
    domain = tagged(mesh, facet_groups={"ends": [1, 2]}, cell_groups={"left": 7}).refined()
    places = {-9: 1, 0.24: 1, 0.25: 1, 0.26: 3, 0.74: 3, 0.76: 2, 9: 2}
    with pytest.warns(UserWarning, match=r"away from the domain, which is only 1 long") as told:
        assert {x: domain.face_at([x, 0.3, 1.7][:dim]) for x in places} == places
    assert len(told) == 2
    assert domain.solid_at([0.9, 0.9, 0]) == 7
    sizes = [domain.area(key) for key in ("ends", 3, side(1, 0))]
    assert [*sizes, domain.volume("left"), domain.volume()] == pytest.approx([2, 1, 1, 0.5, 1])
    for call, cause in (
        (lambda: domain.area("left"), r"no facet group or tag 'left'.* \[1, 2, 3\].* \['ends'\]"),
        (lambda: domain.area(side(0, 5)), "selects no boundary facet"),
        (lambda: domain.face_at([0.5]), f"must be {dim} finite coordinates"),
        (lambda: qols.Domain(mesh).solid_at([0, 0, 0]), "no cell tags"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize(("dim", "size", "order"), [(2, 0.52, 5), (3, 0.72, 4)])
def test_the_nearest_face_is_that_of_the_curved_cells(dim, size, order):
    domain = shell(dim, size, order)
    inner = domain.facet_groups["inner"]
    # The straight facets lie up to 0.1 inside the spheres of the radii 1 and 2.
    for x in np.random.default_rng(0).normal(size=(4, dim)):
        x /= np.linalg.norm(x)
        assert domain.face_at(1.498 * x) == inner != domain.face_at(1.502 * x)
    assert domain.area("inner") == pytest.approx(2 * (dim - 1) * np.pi, rel=1e-4)
    assert domain.volume() == pytest.approx({2: 3, 3: 28 / 3}[dim] * np.pi, rel=1e-4)
