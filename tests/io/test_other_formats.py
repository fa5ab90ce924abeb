"""The formats of other programs: groups arrive, and a cut-off file is noticed."""

import gzip
import subprocess
import sys
from importlib.util import find_spec

import h5py
import meshio
import numpy as np
import pytest
from meshfiles import measure, order_of
from scipy.io import netcdf_file

from qols_fenicsx import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Two tetrahedra of the volumes 1 and 2. The faces in the planes x, y, z = 0 have the areas 3,
# 3 / 2 and 1 in the first, which the second continues below z = 0.
POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3], [0, 0, -6.0]])
CELLS = np.array([[0, 1, 2, 3], [0, 2, 1, 4]])

ABAQUS = """*Heading
** As Abaqus/CAE lays it out
*Part, name=Part-1
*Include, input=nodes.inp
*Element, type=DC3D4,
  elset=Upper
7, 10, 20, 30, 40
*ELEMENT, TYPE=C3D4H
9, 10, 30,
20, 50
*Elset, elset=Set-1, generate
7, 9, 2
*Elset, elset="lower, cold"
9,
*End Part
*Assembly, name=Assembly
*Instance, name=Part-1-1, part=Part-1
1., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Node
10, 5., 5., 5.
*Elset, elset=Set-1, instance=Part-1-1
upper
*Nset, nset=Set-1, instance=Part-1-1
10, 20, 40
*Elset, elset=_S4, internal, instance=Part-1-1
7
*Surface, type=ELEMENT, name=wall
_S4, S4
Part-1-1.9, S2
*End Assembly
"""
NETGEN = """mesh3d
dimension
2
geomtype
0
# surfnr bcnr domin domout np p1 p2 p3
surfaceelements
2
2 1 0 0 3 1 2 3
3 2 0 0 3 1 3 4
edgesegmentsgi2
3
1 0 1 2 -1 -1 1 0 1 0 1 1
2 0 3 4 -1 -1 2 0 2 0 2 1
3 0 4 1 -1 -1 2 0 3 0 3 1
points
4
0 0 0
3 0 0
1 2 0
0 2 0
materials
2
1 steel
2 air
bcnames
3
1 wall
2 wall
3 hot side
endmesh
"""


def assert_cuts_are_noticed(path, last=1.0):
    data = path.read_bytes()
    for share in (0.03, 0.2, 0.37, 0.5, 0.71, 0.9, 0.98):
        path.write_bytes(data[: int(share * last * len(data))].rstrip())
        with pytest.raises((ValueError, UserWarning), match=rf"{path.name}: .*cut off"):
            read_mesh(path)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".inp", ".med"])
def test_named_groups_from_gmsh(from_gmsh, dim, suffix):
    path = from_gmsh(dim, suffix=suffix, SaveGroupsOfNodes=1)
    domain = read_mesh(path)
    found = measure(domain, dim), measure(domain, dim, "steel"), measure(domain, dim - 1, "ends")
    assert found == pytest.approx((2, 1, 2)) and "steel" not in domain.facet_groups
    assert_cuts_are_noticed(path)


def test_med_without_groups(from_gmsh):
    assert measure(read_mesh(from_gmsh(3, groups=None, suffix=".med")), 3) == pytest.approx(2)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("suffix", "binary"), [(".mesh", 0), (".vtk", 0), (".vtk", 1)])
def test_numbered_groups_from_gmsh(from_gmsh, dim, suffix, binary):
    path = from_gmsh(dim, binary=binary, suffix=suffix, SaveElementTagType=2)
    domain = read_mesh(path)
    found = [measure(domain, dim, 1), measure(domain, dim, 7), measure(domain, dim - 1, 3)]
    assert found == pytest.approx([1, 1, 1])
    assert_cuts_are_noticed(path)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_vtk_from_meshio(tmp_path, suffix, binary):
    path, cells = tmp_path / f"pair{suffix}", {"tetra": CELLS, "triangle": [[0, 2, 3]]}
    data = {"part": [np.array([4, 5]), np.array([9])], "u": [np.array([0.5, 1]), np.ones(1)]}
    meshio.Mesh(POINTS, cells, cell_data=data).write(path, binary=binary)
    domain = read_mesh(path)
    assert (measure(domain, 3, 5), measure(domain, 2, 9)) == pytest.approx((2, 3))
    assert_cuts_are_noticed(path)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
def test_vtk_from_vtk(tmp_path, suffix):
    grid = pytest.importorskip("pyvista").UnstructuredGrid({10: CELLS}, POINTS)
    for kind in (np.int32, np.uint32, np.int64, np.int16, np.uint8):
        grid.cell_data[kind.__name__] = np.array([4, 10], kind)
    names = list(grid.cell_data)  # Some versions of PyVista add an array of their own below.
    grid.extract_cells([0, 1]).save(path := tmp_path / f"pair{suffix}")
    for name in names:
        assert measure(read_mesh(path, attributes=[name]), 3, 10) == pytest.approx(2)


def test_pieces_and_strips_are_refused(tmp_path):
    path = tmp_path / "pair.vtu"
    meshio.Mesh(POINTS, {"tetra": CELLS}).write(path, binary=False)
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    for old, new, cause in [(piece, 2 * piece, "2 pieces"), ("10\n10", "10\n6", "strips")]:
        path.write_text(text.replace(old, new))
        with pytest.raises(ValueError, match=cause):
            read_mesh(path)


def test_medit_as_mmg_writes_it(tmp_path):
    (tmp_path / "one.mesh").write_text("""MeshVersionFormatted 1
Dimension 2  # Plane
Vertices 3
0 0 0  1.0E-1 0 0  0 2 0
Edges\n1\n3 1 10\nRequiredEdges\n1\n1\nQuadrilaterals 0\nTriangles\n1\n1 2 3 0\nEnd""")
    domain = read_mesh(tmp_path / "one.mesh")
    assert (measure(domain, 2, 0), measure(domain, 1, 10)) == pytest.approx((0.1, 2), rel=1e-14)


def test_an_abaqus_assembly(tmp_path):
    nodes = "".join(f"{10 * n}, {x}, {y}, {z}\n" for n, (x, y, z) in enumerate(POINTS, 1))
    (tmp_path / "nodes.inp").write_text("*Node\n" + nodes)
    (path := tmp_path / "job.inp").write_text(ABAQUS, newline="\r\n")
    domain = read_mesh(path)
    volumes = {name: measure(domain, 3, name) for name in domain.cell_groups if str(name) == name}
    expected = {"Upper": 1, "Set-1": 1, "Part-1-1.Set-1": 3, "lower, cold": 2}
    assert volumes == pytest.approx(expected)
    assert (measure(domain, 2, "wall"), measure(domain, 2, "Set-1")) == pytest.approx((9, 1.5))
    assert domain.mesh.geometry.x.min(axis=0) == pytest.approx([-2, 1, -6])
    for old, new, cause in [
        ("*End Part\n", "*End Part\n*Part, name=B\n*End Part\n", "several parts"),
        ("*End Part\n", "*Ngen\n10, 20\n*End Part\n", "NGEN generates"),
        ("*End Assembly\n", "", "cut off"),
        ("nodes.inp", "job.inp", "includes itself"),
        ("7, 9, 2", "9, 7, 2", "impossible range"),
        ("_S4, S4", "_S4, S5", "must name faces"),
    ]:
        path.write_text(ABAQUS.replace(old, new))
        with pytest.raises(ValueError, match=cause):
            read_mesh(path)


def test_an_abaqus_file_that_lost_whole_lines(tmp_path):
    path = tmp_path / "pair.inp"
    meshio.Mesh(POINTS, {"tetra": CELLS[:1]}).write(path)
    path.write_text(path.read_text().replace("C3D4H", "C3D4"))
    with pytest.warns(UserWarning, match="1 of its nodes are in no cell.*cut off"):
        read_mesh(path)


@pytest.mark.parametrize("name", ["plate.vol", "plate.vol.gz"])
def test_netgen_of_old(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(gzip.compress(NETGEN.encode()) if name.endswith("gz") else NETGEN.encode())
    domain = read_mesh(path)
    found = measure(domain, 2, "air"), measure(domain, 1, "wall"), measure(domain, 1, "hot side")
    assert found == pytest.approx((1, 4, 2))
    assert_cuts_are_noticed(path)


@pytest.mark.skipif(not find_spec("netgen"), reason="Netgen comes with the bench extra")
def test_netgen_itself(tmp_path):
    script = """
from netgen.occ import *
for dim, shape in (2, Circle((0, 0), 1).Face()), (3, Cylinder((0, 0, 0), Z, 1, 1)):
    shape = shape * Box((0, -2, -2), (2, 2, 2))
    sides = shape.edges if dim == 2 else shape.faces
    (shape.faces if dim == 2 else shape.solids).name, sides.name = "steel", "wall"
    sides.Min(X).name = "hot side"
    mesh = OCCGeometry(shape, dim=dim).GenerateMesh(maxh=0.6)
    mesh.SecondOrder()
    mesh.Save(f"{dim}.vol")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for dim in (2, 3):
        domain = read_mesh(tmp_path / f"{dim}.vol")
        found = [
            measure(domain, dim, "steel"),
            *(measure(domain, dim - 1, key) for key in ("hot side", "wall")),
        ]
        assert order_of(domain) == 2
        assert found == pytest.approx([np.pi / 2, 2, (dim - 1) * np.pi], rel=1e-3)


def write_exodus(path, is_hdf5, points, blocks, kind, sides):
    """The blocks 20 and 10, of which the first is "steel", and the side set 5, "wall"."""
    variables = {f"coord{x}": column for x, column in zip("xyz", points.T, strict=False)}
    variables |= {f"connect{n}": np.array([block]) + 1 for n, block in enumerate(blocks, 1)}
    variables |= {"eb_prop1": [20, 10], "ss_prop1": [5], "ns_prop1": [5], "node_ns1": [1, 2, 4]}
    variables |= dict(zip(("elem_ss1", "side_ss1"), zip(*sides, strict=True), strict=True))
    for key, names in {"eb_names": ["steel", ""], "ss_names": ["wall"]}.items():
        variables[key] = np.array(names, "S33").view("S1").reshape(-1, 33)
    with h5py.File(path, "w") if is_hdf5 else netcdf_file(path, "w", version=2) as file:
        for key, values in variables.items():
            values = np.array(values, np.int32 if np.array(values).dtype.kind == "i" else None)
            if is_hdf5:
                file[key] = values
                file[key].attrs["elem_type"] = np.bytes_(kind)
                continue
            for size in {n for n in values.shape if f"n{n}" not in file.dimensions}:
                file.createDimension(f"n{size}", size)
            variable = file.createVariable(key, values.dtype, [f"n{n}" for n in values.shape])
            variable[:], variable.elem_type = values, kind


@pytest.mark.parametrize("is_hdf5", [False, True])
def test_exodus(tmp_path, is_hdf5):
    path = tmp_path / "pair.exo"
    write_exodus(path, is_hdf5, POINTS, CELLS, "TETRA4", [(1, 3), (2, 1)])
    domain = read_mesh(path)
    assert [measure(domain, 3, key) for key in ("steel", 20, 10)] == pytest.approx([1, 1, 2])
    assert [measure(domain, 2, key) for key in ("wall", 5, "node set 5")] == pytest.approx(
        [9, 9, 1.5]
    )
    assert_cuts_are_noticed(path)

    plane = np.array([[0, 0, 0], [3, 0, 0], [1, 2, 0], [0, 2.0, 0]])
    for points, shift in ((plane[:, :2], 0), (plane, 0), (plane, 2)):
        sides = [(1, 1 + shift), (2, 3 + shift)]
        write_exodus(path, is_hdf5, points, [[0, 1, 2], [0, 2, 3]], "tri3", sides)
        assert measure(read_mesh(path), 1, "wall") == pytest.approx(5)


def markers(tag, dim, entries):
    child = "entity" if tag == "mesh_function" else "value"
    keys = ("index", "value") if child == "entity" else ("cell_index", "local_entity", "value")
    rows = (" ".join(f'{k}="{v}"' for k, v in zip(keys, row, strict=True)) for row in entries)
    body = "".join(f"<{child} {row}/>" for row in rows)
    return f'<{tag} type="uint" dim="{dim}" size="{len(entries)}">{body}</{tag}>'


def test_dolfin_with_markers_inside_or_named(tmp_path):
    path, other = tmp_path / "pair.xml", tmp_path / "marks.xml.gz"
    meshio.Mesh(POINTS, {"tetra": CELLS}).write(path)
    inside = markers("mesh_value_collection", 3, [(0, 0, 2**64 - 1), (1, 0, 8)])
    path.write_text(path.read_text().replace("</mesh>", f"<domains>{inside}</domains></mesh>"))
    facets = markers("mesh_value_collection", 2, [(1, 1, 3)])
    other.write_bytes(
        gzip.compress(f"<dolfin><mesh_function>{facets}</mesh_function></dolfin>".encode())
    )
    domain = read_mesh(path, tags=other)
    assert domain.cell_tags.values.tolist() == [8]
    assert (measure(domain, 3, 8), measure(domain, 2, 3)) == pytest.approx((2, 6))
    assert_cuts_are_noticed(path)


@pytest.mark.parametrize("numbering", [sorted, list, reversed])
def test_dolfin_with_the_files_of_its_converter(from_gmsh, tmp_path, numbering):
    source = meshio.read(from_gmsh(groups=None, MeshSizeMin=0, MeshSizeMax=0.3), "gmsh")
    x, cells = source.points[:, :2], np.sort(source.cells_dict["triangle"])
    meshio.Mesh(x, {"triangle": cells}).write(tmp_path / "m.xml")
    met = dict.fromkeys(tuple(np.delete(cell, i)) for cell in cells for i in range(3))
    facets = [4 * all(x[list(facet), 0] == 0) for facet in numbering(met)]
    parts = (x[cells, 0].mean(axis=1) > 1).astype(int)
    for name, dim, values in (("physical", 2, parts), ("facet", 1, facets)):
        text = markers("mesh_function", dim, list(enumerate(values)))
        (tmp_path / f"m_{name}_region.xml").write_text(f"<dolfin>{text}</dolfin>")
    if numbering is reversed:
        with pytest.raises(ValueError, match="differ between versions of DOLFIN"):
            read_mesh(tmp_path / "m.xml")
        return
    domain = read_mesh(tmp_path / "m.xml")
    assert (measure(domain, 2, 1), measure(domain, 1, 4)) == pytest.approx((1, 1))
    vertices = domain.mesh.topology.connectivity(1, 0).array.reshape(-1, 2)
    assert not domain.mesh.geometry.x[vertices[domain.facet_tags.find(4)], 0].any()


def test_dolfin_markers_inside_and_beside(tmp_path):
    path, other = tmp_path / "pair.xml", tmp_path / "pair_physical_region.xml"
    meshio.Mesh(POINTS, {"tetra": CELLS}).write(path)
    inside = markers("mesh_value_collection", 3, [(1, 0, 8), (0, 0, 7)])
    path.write_text(path.read_text().replace("</mesh>", f"<domains>{inside}</domains></mesh>"))
    other.write_text(f"<dolfin>{markers('mesh_function', 3, [(0, 7), (1, 8)])}</dolfin>")
    assert measure(read_mesh(path), 3, 8) == pytest.approx(2)
    other.write_text(f"<dolfin>{markers('mesh_function', 3, [(0, 8), (1, 7)])}</dolfin>")
    assert measure(read_mesh(path, tags=other), 3, 8) == pytest.approx(1)
    with pytest.raises(ValueError, match="two sets of tags"):
        read_mesh(path)
    path.write_text(path.read_text().replace("</mesh>", '<data><array name="a"/></data></mesh>'))
    with pytest.warns(UserWarning, match=r"<data> \['a'\] are ignored"):
        read_mesh(path, tags=[])


def test_xdmf_with_unmarked_cells_and_sets(tmp_path):
    path, parts = tmp_path / "pair.xdmf", np.array([2**64 - 1, 4], np.uint64)
    meshio.Mesh(POINTS, {"tetra": CELLS}, cell_data={"f": [parts]}).write(path)
    assert read_mesh(path).cell_tags.values.tolist() == [4]
    text = path.read_text()
    path.write_text(text.replace("</Grid>", '<Set Name="inlet"/></Grid>'))
    with pytest.warns(UserWarning, match=r"sets \['inlet'\] are ignored"):
        read_mesh(path)
    path.write_text(text.replace("<Topology ", '<Topology Order="1 0 2 3" '))
    with pytest.raises(ValueError, match="Order of its own"):
        read_mesh(path)


def test_medit_without_its_end_mark(tmp_path):
    text = "dimension 2\nvertices 3\n0 0 0  1.0D+00 0 0  0 2 0\ntriangles 1\n1 2 3 15\n"
    (path := tmp_path / "one.mesh").write_text(text)
    with pytest.warns(UserWarning, match="does not end in End"):
        assert measure(read_mesh(path), 2, 15) == pytest.approx(1)
    path.write_text(text[:-2])
    with pytest.raises(ValueError, match="cut off"):
        read_mesh(path)


def test_netgen_with_a_bare_caption_and_no_end_mark(tmp_path):
    text = NETGEN.replace("endmesh\n", "").replace("points\n4", "  X  Y  Z\npoints 4")
    (tmp_path / "plate.vol").write_text(text)
    with pytest.warns(UserWarning, match="does not end in endmesh"):
        assert measure(read_mesh(tmp_path / "plate.vol"), 1, "wall") == pytest.approx(4)


def test_a_netgen_sheet_in_space_has_the_names_of_faces_and_edges(tmp_path):
    text = NETGEN.replace("dimension\n2", "dimension\n3").replace("bcnames", "cd2names")
    text = text.replace("materials", "bcnames").replace("3 0 4 1 -1", "1 0 4 1 -1")
    (tmp_path / "sheet.vol").write_text(text)
    domain = read_mesh(tmp_path / "sheet.vol")
    assert (measure(domain, 2, "air"), measure(domain, 1, "hot side")) == pytest.approx((1, 2))
    cells, data = {"triangle": CELLS[:1, :3], "line": [[0, 1], [0, 2]]}, {"part": [[1], [5, 6]]}
    meshio.Mesh(POINTS, cells, cell_data=data).write(tmp_path / "sheet.vol")
    assert measure(read_mesh(tmp_path / "sheet.vol"), 1, 6) == pytest.approx(2)


def test_med_with_names_in_one_text_or_polar_coordinates(from_gmsh):
    path = from_gmsh(suffix=".med")
    with h5py.File(path, "a") as file:
        for family in next(iter(file["FAS"].values()))["ELEME"].values():
            if "GRO" in family:
                family["GRO/NOM"] = np.append(family.pop("GRO/NOM")[()].ravel(), np.int8(0))
    assert measure(read_mesh(path), 1, "ends") == pytest.approx(2)
    with h5py.File(path, "a") as file:
        next(iter(file["ENS_MAA"].values())).attrs["REP"] = 1
    with pytest.raises(ValueError, match="must be Cartesian"):
        read_mesh(path)


def test_exodus_side_3_is_the_one_on_the_boundary(tmp_path):
    plane = np.array([[0, 0, 0], [3, 0, 0], [1, 2, 0], [0, 2.0, 0]])
    for cell, length in ((1, 3), (2, 2)):
        write_exodus(tmp_path / "a.e", False, plane, [[0, 1, 2], [0, 2, 3]], "TRI3", [(cell, 3)])
        assert measure(read_mesh(tmp_path / "a.e"), 1, "wall") == pytest.approx(length)


def test_exodus_sides_that_may_be_a_shells_faces_are_refused(tmp_path):
    plane = np.array([[0, 0, 0], [3, 0, 0], [1, 2, 0], [0, 2.0, 0]])
    write_exodus(tmp_path / "a.e", False, plane, [[0, 1, 2], [0, 2, 3]], "TRI3", [(1, 1)])
    assert measure(read_mesh(tmp_path / "a.e"), 1, "wall") == pytest.approx(3)
    with netcdf_file(tmp_path / "a.e", "a") as file:
        file.variables["elem_ss1"][:], file.variables["eb_prop1"][:] = 2, 20
    with pytest.raises(ValueError, match="plane triangles or of shells"):
        read_mesh(tmp_path / "a.e")


def test_medit_with_an_order_of_its_own(tmp_path):
    (tmp_path / "a.mesh").write_text(
        "Dimension 2 Vertices 6  0 0 0  3 0 0  0 3 0  1.5 -1 0  1.5 1.5 0  0 1.5 0\n"
        "TrianglesP2Ordering 6  2 0 0  1 1 0  0 2 0  0 1 1  0 0 2  1 0 1\n"
        "TrianglesP2 1  1 4 2 5 3 6 1 End\n"
    )
    assert read_mesh(tmp_path / "a.mesh").volume() == pytest.approx(4.5 + 2)


def test_xdmf_with_references_and_grids_side_by_side(tmp_path):
    def grid(nodes, tag, geometry):
        return f"""<Grid><Topology Type="Triangle"><DataItem>{nodes}</DataItem></Topology>
        {geometry}<Attribute Name="m" Type="scalar" Center="Cell"><DataItem>{tag}</DataItem>
        </Attribute><Attribute Name="v" Type="Vector" Center="Cell"><DataItem>1 0 0</DataItem>
        </Attribute></Grid>"""

    own = """<Geometry Type="XY"><DataItem Reference='//DataItem[@Name="x"]'/></Geometry>"""
    same = '<Geometry Reference="XML">/Xdmf/Domain/Grid[1]/Geometry</Geometry>'
    text = f"""<Xdmf><Domain><DataItem Name="x">0 0 3 0 1 2 0 2</DataItem>{grid("0 1 2", 4, own)}
        <Grid GridType="Tree">{grid("0 2 3", 5, same)}</Grid></Domain></Xdmf>"""
    (path := tmp_path / "a.xdmf").write_text(text)
    assert [read_mesh(path).volume(tag) for tag in (4, 5)] == pytest.approx([3, 1])
    for target, cause in (("Grid[7]", "to no single item"), ("Grid[2]/Grid", "in a circle")):
        path.write_text(text.replace("Grid[1]", target))
        with pytest.raises(ValueError, match=cause):
            read_mesh(path)


def test_small_packed_files_that_stand_for_huge_ones_are_refused(tmp_path):
    (tmp_path / "blank.xml.gz").write_bytes(1000 * gzip.compress(bytes(2**22)))
    with h5py.File(tmp_path / "zeros.exo", "w") as file:
        file.create_dataset("coordx", data=np.zeros(2**22), chunks=(2**19,), compression="gzip")
    for name in ("blank.xml.gz", "zeros.exo"):
        with pytest.raises(ValueError, match="more than 200 times its size"):
            read_mesh(tmp_path / name)
