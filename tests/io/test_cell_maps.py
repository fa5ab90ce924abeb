"""Curved cells keep the shape that the program which wrote them gave them."""

import xml.etree.ElementTree as ET
from itertools import product
from math import comb

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from helpers import box
from meshfiles import measure, meshed, order_of

from qols_fenicsx import Domain, read_mesh
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.io.formats import msh
from qols_fenicsx.io.formats.layouts import layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def ball(gmsh, dim):
    occ = gmsh.model.occ
    occ.addSphere(0, 0, 0, 1) if dim == 3 else occ.addDisk(0, 0, 0, 1, 1)
    occ.synchronize()
    gmsh.model.addPhysicalGroup(dim, [1], name="ball")
    gmsh.model.addPhysicalGroup(dim - 1, [1], name="rim")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.7)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.7)


def volume_in(gmsh, dim):
    (kind,) = gmsh.model.mesh.getElementTypes(dim)
    points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss12")
    return np.sum(gmsh.model.mesh.getJacobians(kind, points)[1].reshape(-1, len(weights)) @ weights)


def test_element_types_are_as_gmsh_defines_them(gmsh):
    for kind, ours in msh._SIMPLICES.items():
        _, dim, order, _, places, _ = gmsh.model.mesh.getElementProperties(kind)
        assert ours.shape[1] == dim + 1
        if dim > 1:
            assert ours[:, 1:] == pytest.approx(order * places.reshape(-1, dim))
    for kind, nodes in msh._QUADRILATERALS.items():
        assert gmsh.model.mesh.getElementProperties(kind)[3] == nodes
    for kind, name in msh._SOLIDS.items():
        family = {"hexahedra": "Hexahedron"}.get(name, name[:-1].title())
        types = product(range(1, 6), (False, True))
        assert kind in {gmsh.model.mesh.getElementType(family, *options) for options in types}


@pytest.mark.parametrize("dim", [2, 3])
def test_layouts_are_as_vtk_defines_them(dim):
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    for order in range(1, 6):
        cell = model.vtkLagrangeTriangle() if dim == 2 else model.vtkLagrangeTetra()
        nodes = comb(order + dim, dim)
        for i, weights in enumerate(layout(dim, nodes)):
            assert cell.Index([*weights[1:], weights[0]], order) == i


@pytest.mark.parametrize(
    ("dim", "order"),
    [
        (2, 2),
        (2, 3),
        (2, 4),
        (2, 5),
        (3, 2),
        (3, 3),
        (3, 5),
        pytest.param(3, 4, marks=pytest.mark.parallel),
    ],
)
def test_a_ball_from_gmsh(gmsh, shared_tmp_path, dim, order):
    ball(gmsh, dim)
    path = meshed(gmsh, shared_tmp_path, dim, ElementOrder=order, Binary=1)
    domain, straight = read_mesh(path), read_mesh(path, curved=False)
    assert (order_of(domain), order_of(straight)) == (order, 1)
    assert measure(domain, dim, "ball") == pytest.approx(volume_in(gmsh, dim), rel=1e-9)
    area = 2 * np.pi * (dim - 1)
    assert measure(domain, dim - 1, "rim") == pytest.approx(area, rel=2e-3 if order < 4 else 1e-4)
    assert measure(straight, dim - 1, "rim") < 0.99 * area
    names = [
        set().union(*d.mesh.comm.allgather(labelled_of(d).lineage)) for d in (domain, straight)
    ]
    assert names[0] == names[1]


@pytest.mark.parametrize(("dim", "order"), [(2, 3), (2, 5), (3, 4)])
def test_incomplete_cells_are_blended_from_their_edges(gmsh, tmp_path, dim, order):
    ball(gmsh, dim)
    domain = read_mesh(meshed(gmsh, tmp_path, dim, ElementOrder=order, SecondOrderIncomplete=1))
    expected = pytest.approx(volume_in(gmsh, 2)) if dim == 2 else pytest.approx(4 * np.pi / 3, 3e-3)
    assert measure(domain, dim) == expected


@pytest.mark.parametrize("suffix", [".vtk", ".inp", ".med", ".mesh"])
@pytest.mark.parametrize("dim", [2, 3])
def test_quadratic_cells_in_other_formats(gmsh, tmp_path, dim, suffix):
    ball(gmsh, dim)
    domain = read_mesh(meshed(gmsh, tmp_path, dim, f"ball{suffix}", ElementOrder=2))
    assert measure(domain, dim) == pytest.approx(volume_in(gmsh, dim), rel=1e-9)
    rim = {".vtk": 2, ".mesh": 1}.get(suffix, "rim")
    assert measure(domain, dim - 1, rim) == pytest.approx(2 * np.pi * (dim - 1), rel=2e-3)


def test_too_high_an_order_can_be_straightened(gmsh, tmp_path):
    ball(gmsh, 2)
    path = meshed(gmsh, tmp_path, 2, ElementOrder=6)
    with pytest.raises(ValueError, match=r"order 6, but 5 .*curved=False"):
        read_mesh(path)
    assert measure(read_mesh(path, curved=False), 2) == pytest.approx(4.5 * np.sin(2 * np.pi / 9))


def raised_box(dim, order, variant):
    mesh, variant = box(dim, 2), basix.LagrangeVariant[variant]
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), order, variant)
    return fem.interpolate_geometry(mesh, fem.coordinate_element(element))


def bend(mesh):
    x = mesh.geometry.x
    x[:, 1] *= 1 + 0.2 * np.sin(3 * x[:, 0] + x[:, 2])
    return mesh


@pytest.mark.parametrize(
    ("dim", "order", "variant"),
    [(2, 2, "unset"), (3, 2, "unset"), (2, 3, "equispaced"), (2, 3, "gll_warped")],
)
def test_xdmf_from_dolfinx(tmp_path, dim, order, variant):
    mesh = raised_box(dim, order, variant)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.locate_entities(mesh, dim - 1, lambda x: x[1] > 0.99)
    top = dmesh.meshtags(mesh, dim - 1, facets, 3)

    def read_back():
        with io.XDMFFile(mesh.comm, tmp_path / "mesh.xdmf", "w") as file:
            file.write_mesh(mesh)
            if order == 2:  # DOLFINx writes no tags at higher orders.
                file.write_meshtags(top, mesh.geometry)
        return read_mesh(tmp_path / "mesh.xdmf")

    assert order_of(read_back()) == 1
    original, domain = Domain(bend(mesh), top), read_back()
    for entities in [(dim,), (dim - 1, 3) if order == 2 else (1,)]:
        assert measure(domain, *entities) == pytest.approx(measure(original, *entities), rel=1e-11)


@pytest.mark.parametrize("variant", ["equispaced", "gll_warped"])
@pytest.mark.parametrize(("dim", "order"), [(2, 5), (3, 4)])
def test_high_orders_in_vtu_and_xdmf(tmp_path, dim, order, variant):
    mesh = bend(raised_box(dim, order, variant))
    with io.VTKFile(mesh.comm, tmp_path / "mesh.pvd", "w") as file:
        file.write_mesh(mesh)
    (piece,) = tmp_path.glob("*.vtu")
    root = ET.parse(piece)
    cells, points = root.find(".//*[@Name='connectivity']"), root.find(".//Points/DataArray")
    (tmp_path / "mesh.xdmf").write_text(f"""<Xdmf><Domain><Grid>
<Topology Type="{mesh.topology.cell_name()}" NodesPerElement="{comb(order + dim, dim)}">
<DataItem>{cells.text}</DataItem></Topology>
<Geometry><DataItem>{points.text}</DataItem></Geometry></Grid></Domain></Xdmf>""")
    for path in (piece, tmp_path / "mesh.xdmf"):
        for d in (dim, dim - 1):
            assert measure(read_mesh(path), d) == pytest.approx(measure(Domain(mesh), d), rel=1e-11)


@pytest.mark.parametrize(
    ("bottom", "middle", "cause"),
    [("1 1.5", "1 1", "folds over"), ("1 0", "1.1 1", "different shapes")],
)
def test_unsound_curves_are_refused(tmp_path, bottom, middle, cause):
    path = tmp_path / "square.xdmf"
    path.write_text(f"""<Xdmf><Domain><Grid>
<Topology Type="Triangle_6"><DataItem>0 1 2 4 5 6  0 2 3 9 7 8</DataItem></Topology>
<Geometry Type="XY">
<DataItem>0 0 2 0 2 2 0 2 {bottom} 2 1 1 1 1 2 0 1 {middle}</DataItem></Geometry>
</Grid></Domain></Xdmf>""")
    with pytest.raises(ValueError, match=rf"square\.xdmf: .*{cause}"):
        read_mesh(path)
    assert measure(read_mesh(path, curved=False), 2) == pytest.approx(4)
