"""Mesh files as users bring them: what is read is checked by its geometry."""

import codecs
import random
import re

from mpi4py import MPI

import h5py
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from meshfiles import measure, meshed, on_first_rank

from qols_fenicsx.io.formats.mesh_arrays import clean
from qols_fenicsx.io.formats.msh import read_msh
from qols_fenicsx.io.mesh_files import read_mesh

comm = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FORMATS = [(2.2, False), (2.2, True), (4.1, False), (4.1, True)]

# Node 50 is unused, the numbers have gaps, and the triangles turn opposite ways.
SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "côté chaud"
2 1 "plate"
$EndPhysicalNames
$Nodes
5
9000000000 0 1 0
10 0 0 0
20 2 0 0
50 7 7 7
30 2 1 0
$EndNodes
$Elements
3
1 1 2 1 1 10 20
2 2 2 1 1 10 20 30
3 2 2 1 1 10 9000000000 30
$EndElements
"""


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("version", "binary"), [*FORMATS[:3], pytest.param(*FORMATS[3], marks=pytest.mark.parallel)]
)
def test_groups_may_overlap_be_unnamed_or_lie_inside(from_gmsh, dim, version, binary):
    domain = read_mesh(from_gmsh(dim, version, binary))
    assert domain.mesh.geometry.dim == dim
    assert [measure(domain, dim, key) for key in (None, "steel", 1, 7)] == pytest.approx(
        [2, 1, 1, 2]
    )
    facets = [measure(domain, dim - 1, key) for key in ("côté chaud", 1, "ends", 2, 3)]
    assert facets == pytest.approx([1, 1, 2, 2, 1])
    assert "corners" not in domain.facet_groups


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_no_groups(from_gmsh, version, binary):
    domain = read_mesh(from_gmsh(2, version, binary, groups=None))
    assert domain.facet_tags is None and domain.cell_tags is None
    assert measure(domain, 2) == pytest.approx(2)


def test_cells_outside_every_group_and_parametric_nodes(from_gmsh):
    domain = read_mesh(from_gmsh(groups="some", SaveAll=1, SaveParametric=1))
    assert (measure(domain, 2), measure(domain, 2, "steel")) == pytest.approx((2, 1))


def test_groups_that_gmsh_emptied_are_reported(from_gmsh):
    with pytest.warns(UserWarning, match="no elements.*SaveAll"):
        assert read_mesh(from_gmsh(version=2.2, SaveAll=1)).facet_tags is None


@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 2), (2, 5), (3, 3)])
def test_straight_cells_of_higher_order_give_a_straight_mesh(from_gmsh, dim, order):
    domain = read_mesh(from_gmsh(dim, ElementOrder=order))
    assert domain.mesh.geometry.cmaps[0].degree == 1
    assert (measure(domain, dim), measure(domain, dim - 1, "ends")) == pytest.approx((2, 2))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"RecombineAll": 1}, "holds quadrilaterals, but triangles or tetrahedra"),
        ({"dim": 3, "SubdivisionAlgorithm": 2}, "holds hexahedra, but"),
        ({"dim": 3, "SubdivisionAlgorithm": 2, "version": 2.2}, "holds hexahedra, but"),
        ({"dim": 3, "SubdivisionAlgorithm": 2, "suffix": ".vtk"}, "holds hexahedra, but"),
        ({"dim": 3, "SubdivisionAlgorithm": 2, "suffix": ".inp"}, "holds hexahedra, but"),
        ({"dim": 3, "SubdivisionAlgorithm": 2, "suffix": ".med"}, "holds hexahedra, but"),
        ({"dim": 3, "SubdivisionAlgorithm": 2, "suffix": ".mesh"}, "holds hexahedra, but"),
        ({"version": 4}, "4.1"),
    ],
)
def test_unsuitable_gmsh_output(from_gmsh, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_mesh(from_gmsh(**options))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_damage_never_gets_past_as_another_error(from_gmsh, tmp_path, version, binary):
    data, path = from_gmsh(2, version, binary).read_bytes(), tmp_path / f"{comm.rank}.msh"
    generator, refused = random.Random(1), 0
    for _ in range(150):
        at = generator.randrange(data.index(b"$EndElements") - 2)
        path.write_bytes(data[:at])
        with pytest.raises(ValueError):
            clean(read_msh(path))
        path.write_bytes(data[:at] + generator.choice([b"99999999999", b"\x7f"]) + data[at + 1 :])
        try:
            clean(read_msh(path))
        except ValueError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(SQUARE.encode(), marks=pytest.mark.parallel),
        codecs.BOM_UTF8 + SQUARE.replace("\n", "\r\n").encode(),
        SQUARE.replace("\n", "\r").encode(),
        SQUARE.encode("utf-16"),
        SQUARE.encode("cp1252"),
        SQUARE.replace("2.2 0", "2.200000 0").encode(),
        re.sub(r"(?m)^(\d+ \d \d) 0$", r"\1 5", SQUARE).encode(),
    ],
    ids=["plain", "windows", "old mac", "utf-16", "code page", "long version", "raised plane"],
)
def test_two_cells_however_they_are_saved(shared_tmp_path, data):
    path = shared_tmp_path / "My Plate.v2.MSH"
    on_first_rank(path.write_bytes, data)
    domain = read_mesh(str(path))
    assert measure(domain, 2, "plate") == pytest.approx(2)
    assert measure(domain.refined(3), 1, "côté chaud") == pytest.approx(2)
    geometry = domain.mesh.geometry
    in_file_order = np.array([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
    assert np.array_equal(geometry.x, in_file_order[geometry.input_global_indices])


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_whole_counts_do_without_the_end_mark(from_gmsh, version, binary):
    path = from_gmsh(2, version, binary)
    path.write_bytes(path.read_bytes().partition(b"$EndElements")[0])
    with pytest.warns(UserWarning, match="does not end in .EndElements"):
        assert measure(read_mesh(path), 1, "ends") == pytest.approx(2)


def test_msh_2_0_has_names_without_dimensions(tmp_path):
    text = SQUARE.replace("2.2 0", "2 0").replace('1 1 "côté chaud"\n2 1', '7 "base"\n1')
    (tmp_path / "old.msh").write_text(text.replace("1 1 2 1 1 10", "1 1 2 7 1 10"))
    domain = read_mesh(tmp_path / "old.msh")
    assert (domain.facet_groups, domain.cell_groups) == ({"base": [7]}, {"plate": [1]})


@pytest.mark.parallel
def test_a_slit_stays_open(shared_tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (-1, 0, 0), (0, -1, 0), (1, 0, 0)]
    cells = [("triangle", [(0, k, k + 1) for k in range(1, 5)])]
    path = shared_tmp_path / "slit.msh"
    on_first_rank(meshio.write, path, meshio.Mesh(np.array(points, float), cells), "gmsh22")
    topology = read_mesh(path).mesh.topology
    topology.create_connectivity(1, 2)
    assert comm.allreduce(len(dmesh.exterior_facet_indices(topology))) == 6


def test_a_tagged_line_off_the_mesh_is_reported(shared_tmp_path):
    path = shared_tmp_path / "stray.msh"
    on_first_rank(path.write_bytes, SQUARE.replace("1 1 10 20\n", "1 1 10 50\n").encode())
    with pytest.warns(UserWarning, match="côté chaud"):
        assert read_mesh(path).facet_tags is None


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (SQUARE, "", "empty"),
        (SQUARE, "Point(1) = {0, 0, 0};", "not a Gmsh"),
        ("\n$EndElements\n", "", "cut off"),
        ("3 2 2 1 1 10 9000000000 30\n$EndElements\n", "", "cut off"),
        ("$Nodes\n5", "$Nodes\n500000000000", "counts"),
        ("$Elements\n3", "$Elements\n4", "counts"),
        ("20 2 0 0", "20 2,5 0 0", "not a number"),
        ("30 2 1 0", "30 2 1 0x", "not a number"),
        (SQUARE, '(0 "mesh")\n(2 2)', "ANSYS.*gmsh22"),
        ("30 2 1 0", "30 -1 0.5 0", "overlap"),
        ("20 2 0 0", "20 nan 0 0", "not finite"),
        ("20 2 0 0", "20 2 0 1", "surface in 3D"),
        ("20 2 0 0", "20 1 0.5 0", "degenerate"),
        ("10 20 30", "10 20 20", "degenerate"),
        ("10 20 30", "10 20 31", "undefined node 31"),
        ("50 7 7 7", "30 7 7 7", "node 30 twice"),
        ("1 1 2 1 1 10 20", "1 3 2 1 1 10 20 30 50", "triangles or tetrahedra are needed"),
        ("2 2 2 1 1 10 20 30\n3 2 2 1 1 10", "2 1 2 1 1 20 30\n3 1 2 1 1", "Physical Surface"),
    ],
    ids=lambda text: text[:20],
)
@pytest.mark.parallel
def test_bad_files_are_refused_by_name(shared_tmp_path, old, new, cause):
    path = shared_tmp_path / "bad.msh"
    on_first_rank(path.write_bytes, SQUARE.replace(old, new).encode())
    with pytest.raises(ValueError, match=rf"bad\.msh: .*{cause}"):
        read_mesh(path)


@pytest.mark.parallel
def test_a_missing_file(shared_tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        read_mesh(shared_tmp_path / "absent.msh")


def write_with_dolfinx(path, mesh, encoding="HDF5", facet_names=("walls",)):
    """Tag the side x = 0 with 4, and the half x < 1/2 with 0."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    side = dmesh.locate_entities(mesh, dim - 1, lambda x: x[0] < 1e-9)
    half = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    tags = {name: dmesh.meshtags(mesh, dim - 1, side, 4) for name in facet_names}
    tags["parts"] = dmesh.meshtags(mesh, dim, half, 0)
    with io.XDMFFile(mesh.comm, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(mesh)
        for name, tag in tags.items():
            tag.name = name
            file.write_meshtags(tag, mesh.geometry)
    mesh.comm.barrier()


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_dolfinx(shared_tmp_path, dim, encoding):
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    path = shared_tmp_path / "with tags.XDMF"
    on_first_rank(write_with_dolfinx, path, create(MPI.COMM_SELF, *[2] * dim), encoding)
    domain = read_mesh(path)
    found = measure(domain, dim), measure(domain, dim, 0), measure(domain, dim - 1, 4)
    assert found == pytest.approx((1, 0.5, 1))


@pytest.mark.parallel
def test_xdmf_with_two_sets_of_facet_tags_needs_a_choice(shared_tmp_path):
    path = shared_tmp_path / "two.xdmf"
    write_with_dolfinx(path, dmesh.create_unit_square(comm, 2, 2), facet_names=("a", "b"))
    with pytest.raises(ValueError, match=r"\['a', 'b'\].*attributes="):
        read_mesh(path)
    with pytest.raises(ValueError, match="no cell attribute 'c'"):
        read_mesh(path, attributes=["c"])
    domain = read_mesh(path, attributes=["b"])
    assert domain.cell_tags is None and measure(domain, 1, 4) == pytest.approx(1)


@pytest.mark.parallel
def test_xdmf_from_meshio(from_gmsh):
    source = from_gmsh(version=2.2)
    path = source.with_suffix(".xdmf")
    on_first_rank(lambda: meshio.write(path, meshio.read(source, "gmsh")))
    domain = read_mesh(path)
    found = measure(domain, 2), measure(domain, 2, 1), measure(domain, 1, 2)
    assert found == pytest.approx((2, 1, 2))


def inflate(path):
    with h5py.File(path.with_suffix(".h5"), "a") as file:
        del file["Mesh/mesh/geometry"]
        file.create_dataset("Mesh/mesh/geometry", (10**12, 2), float, chunks=(8, 2))


def replacing(old, new):
    return lambda path: path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (replacing("</Xdmf>", ""), "cut off"),
        (replacing('"9 2"', '"9000000000000 2"'), "Dimensions"),
        (replacing('"Triangle"', '"Hexahedron"'), "hexahedra, but triangles or tetrahedra"),
        (replacing("<Topology ", f'<Topology BaseOffset="{10**30}" '), "BaseOffset"),
        (replacing("<Topology ", '<Topology BaseOffset="1" '), "node outside"),
        (replacing('NodesPerElement="3"', f'NodesPerElement="{10**30}"'), "NodesPerElement"),
        (lambda path: path.with_suffix(".h5").unlink(), r"bad\.h5 is missing"),
        (lambda path: path.with_suffix(".h5").write_text("\x89HDF"), r"bad\.h5 is cut off"),
        (inflate, "counts"),
    ],
)
def test_bad_xdmf(shared_tmp_path, damage, cause):
    path = shared_tmp_path / "bad.xdmf"
    write_with_dolfinx(path, dmesh.create_unit_square(comm, 2, 2))
    on_first_rank(damage, path)
    with pytest.raises(ValueError, match=rf"bad\.xdmf: .*{cause}"):
        read_mesh(path)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_parametric_nodes_in_msh_2(from_gmsh, dim, binary):
    domain = read_mesh(from_gmsh(dim, 2.2, binary, SaveParametric=1, ElementOrder=2))
    assert (measure(domain, dim), measure(domain, dim - 1, "ends")) == pytest.approx((2, 2))


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_that_were_not_joined(gmsh, tmp_path, dim):
    def two_blocks(start, side):
        gmsh.clear()
        for x, y, a in ((0, 0, 1), (start, 0.2, side)):
            block = (x, y, y, a, a, a) if dim == 3 else (x, y, 0, a, a)
            (gmsh.model.occ.addBox if dim == 3 else gmsh.model.occ.addRectangle)(*block)
        return read_mesh(meshed(gmsh, tmp_path, dim, MeshSizeMin=0.5))

    for start in (0.2, 0.7):
        with pytest.raises(ValueError, match=r"overlap near \(.*BooleanFragments"):
            two_blocks(start, 0.5)
    with pytest.warns(UserWarning, match=r"touch near \(1, .*nothing flows"):
        two_blocks(1, 0.5)
    assert measure(two_blocks(1.001, 0.5), dim) == pytest.approx(1 + 0.5**dim)


def test_a_solid_of_which_one_face_was_saved(gmsh, tmp_path):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [5])
    with pytest.warns(UserWarning, match="has a volume, but only a surface"):
        read_mesh(meshed(gmsh, tmp_path, 3, MeshSizeMin=1))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_periodicity_is_reported(gmsh, tmp_path, version, binary):
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
    with pytest.warns(UserWarning, match="periodicity is ignored"):
        read_mesh(meshed(gmsh, tmp_path, 2, MshFileVersion=version, Binary=binary))


@pytest.mark.parametrize(("angle", "plane"), [(np.pi / 2, "xz plane"), (1, "tilted plane")])
def test_another_plane_is_named(gmsh, tmp_path, angle, plane):
    gmsh.model.occ.rotate(
        [(2, gmsh.model.occ.addRectangle(0, 0, 0, 1, 1))], 0, 0, 0, 1, 0, 0, angle
    )
    with pytest.raises(ValueError, match=f"{plane}: rotate"):
        read_mesh(meshed(gmsh, tmp_path, 2))


def test_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_plate(tmp_path / "mesh.xdmf")
    write_plate(tmp_path / "marks.xdmf", {"line": [[0, 1]]}, marks=[7])
    assert measure(read_mesh("~/mesh.xdmf", tags="~/marks.xdmf"), 1, 7) == pytest.approx(3)


# Two triangles, of the areas 3 and 1.
POINTS, CELLS = np.array([[0, 0], [3, 0], [1, 2], [0, 2.0]]), np.array([[0, 1, 2], [0, 2, 3]])


def write_plate(path, cells=None, points=POINTS, **data):
    data = {name: [np.array(values)] for name, values in data.items()}
    on_first_rank(meshio.Mesh(points, cells or {"triangle": CELLS}, cell_data=data).write, path)
    return path


@pytest.mark.parallel
def test_tags_in_other_files(shared_tmp_path):
    mesh = write_plate(shared_tmp_path / "mesh.xdmf", marks=[1, 2])
    lines = write_plate(shared_tmp_path / "lines.xdmf", {"line": [[3, 0]]}, marks=[7])
    cells = write_plate(shared_tmp_path / "cells.xdmf", {"triangle": CELLS[::-1]}, marks=[1, 2])
    domain = read_mesh(mesh, tags=lines)
    assert (measure(domain, 1, 7), measure(domain, 2, 1)) == pytest.approx((2, 3))
    domain = read_mesh(mesh, tags=[lines, cells])
    assert (measure(domain, 1, 7), measure(domain, 2, 1)) == pytest.approx((2, 1))

    bad = shared_tmp_path / "bad.xdmf"
    for keywords, cause in [
        ({}, "no attribute"),
        ({"points": POINTS[::-1], "marks": [1, 2]}, "nodes are not those"),
        ({"cells": {"triangle": [[0, 1, 3]]}, "marks": [1]}, "cells are not those"),
    ]:
        with pytest.raises(ValueError, match=rf"mesh\.xdmf: .*bad\.xdmf, .*{cause}"):
            read_mesh(mesh, tags=write_plate(bad, **keywords))
    with pytest.raises(FileNotFoundError, match="absent"):
        read_mesh(mesh, tags=shared_tmp_path / "absent.xdmf")


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_moduli_are_no_tags(tmp_path, suffix):
    path = write_plate(tmp_path / f"plate{suffix}", young=[2.1e11, 7e10], part=[5, 6])
    assert measure(read_mesh(path), 2, 5) == pytest.approx(3)
    with pytest.raises(ValueError, match="'young' with whole numbers of 32 bits"):
        read_mesh(path, attributes=["young"])


def test_tags_in_a_time_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with meshio.xdmf.TimeSeriesWriter("series.xdmf") as writer:
        writer.write_points_cells(POINTS, [("triangle", CELLS)])
        for step in (0, 1):
            data = {"part": [np.array([5, 6])], "phase": [np.array([0, step])]}
            writer.write_data(step, cell_data=data)
    assert read_mesh("series.xdmf").cell_tags is None
    assert measure(read_mesh("series.xdmf", attributes=["part"]), 2, 5) == pytest.approx(3)
    with pytest.raises(ValueError, match="'phase' changes in time"):
        read_mesh("series.xdmf", attributes=["phase"])


def test_a_mesh_in_a_collection_with_colons_in_its_names(tmp_path):
    path, mesh = tmp_path / "square.xdmf", dmesh.create_unit_square(comm, 2, 2)
    write_with_dolfinx(path, mesh, facet_names=["gmsh:physical"])
    replacing("<Domain>", '<Domain><Grid GridType="Collection">')(path)
    replacing("</Domain>", "</Grid></Domain>")(path)
    assert measure(read_mesh(path), 1, 4) == pytest.approx(1)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"size": 0.1}, r"size applies only to \.step"),
        ({"tags": "marks.xdmf"}, r"tags applies only to \.xdmf"),
        ({"size": -1}, "positive"),
        ({"order": 6}, "from 1 to 5"),
        ({"order": 2, "curved": False}, "curved is False"),
        ({"curved": "no"}, "True or False"),
    ],
)
def test_keywords_that_do_not_fit(tmp_path, keywords, cause):
    (tmp_path / "square.msh").write_bytes(SQUARE.encode())
    with pytest.raises(ValueError, match=cause):
        read_mesh(tmp_path / "square.msh", **keywords)
