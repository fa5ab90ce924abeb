"""CAD files become joined, numbered and curved meshes of the right size."""

import re
from pathlib import Path

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from helpers import count
from meshfiles import measure, on_first_rank, order_of
from numpy import pi

from qols_fenicsx import read_mesh
from qols_fenicsx.domains.domain import model_of

SINK = Path(__file__).parents[2] / "demos" / "meshes" / "sink.step"
OCC = 'SetFactory("OpenCASCADE");\n'
pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.usefixtures("gmsh")]


def script(folder, text):
    path = folder / 'my "part"; v2.geo'
    on_first_rank(path.write_text, text)
    return path


def boundary_facets(domain):
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    sides = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    return np.unique(domain.facet_tags.values[sides[domain.facet_tags.indices] == 1]).tolist()


def test_the_heat_sink_beside_a_session_of_the_users(gmsh):
    gmsh.model.add("mine")
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
    domain = read_mesh(SINK)
    assert (gmsh.model.getCurrent(), gmsh.model.getEntities(3)) == ("mine", [(3, 1)])
    assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 0.01

    assert count(domain.mesh) < 2000 and order_of(domain) == 3
    assert domain.cell_groups == {"copper": [1], "aluminium": [2]}
    body = 60 * 30 * 6 + 3 * 4 * 30 * 16 - 2 * 9 * pi * 6 - 81 * pi * 3
    found = [measure(domain, 3, 1), measure(domain, 3, 2), measure(domain, 2, "chip")]
    assert found == pytest.approx([81 * pi * 6, body, 81 * pi], rel=2e-4)
    assert measure(domain, 2, "bolts") == pytest.approx(2 * 6 * pi * 6, rel=2e-4)
    inside = set(domain.facet_tags.values) - set(boundary_facets(domain))
    assert sum(measure(domain, 2, tag) for tag in inside) == pytest.approx(135 * pi, rel=2e-4)


def test_names_and_units_as_other_programs_write_them(tmp_path):
    text = SINK.read_text().replace("'copper'", r"'Cu \X2\00E9\X0\ ''1'''")
    text = text.replace("'aluminium'", "'NONE'").replace(".MILLI.", "$")
    text = text.replace("Open CASCADE STEP translator 7.8 1.2", "Body")
    (path := tmp_path / "Sink.STP").write_text(text, newline="\r\n")
    with pytest.warns(UserWarning, match=r"converted from \['metre'\] to millimetres"):
        domain = read_mesh(path, curved=False)
    assert domain.cell_groups == {"Cu é '1'": [1], "Body": [2]}
    assert (order_of(domain), domain.length_scale) == (1, pytest.approx(30_000))


def test_names_follow_a_part_that_is_placed_twice_and_has_colours(tmp_path):
    text = SINK.read_text()
    chip = re.search(r"(#\d+) = ADVANCED_FACE\('chip'", text)[1]
    # The slug once more, 40 mm lower. Its bottom is blue.
    more = f"""#9001=CONTEXT_DEPENDENT_SHAPE_REPRESENTATION(#9002,#9004);
#9002=(REPRESENTATION_RELATIONSHIP('','',#36,#10)
REPRESENTATION_RELATIONSHIP_WITH_TRANSFORMATION(#9003) SHAPE_REPRESENTATION_RELATIONSHIP());
#9003=ITEM_DEFINED_TRANSFORMATION('','',#11,#9006);
#9004=PRODUCT_DEFINITION_SHAPE('','',#9005);
#9005=NEXT_ASSEMBLY_USAGE_OCCURRENCE('3','spare','',#5,#31,$);
#9006=AXIS2_PLACEMENT_3D('',#9007,#13,#14); #9007=CARTESIAN_POINT('',(0.,0.,-40.));
#9008=STYLED_ITEM('',(#9009),{chip}); #9009=PRESENTATION_STYLE_ASSIGNMENT((#9010));
#9010=SURFACE_STYLE_USAGE(.BOTH.,#9011); #9011=SURFACE_SIDE_STYLE('',(#9012));
#9012=SURFACE_STYLE_FILL_AREA(#9013); #9013=FILL_AREA_STYLE('',(#9014));
#9014=FILL_AREA_STYLE_COLOUR('',#9015); #9015=COLOUR_RGB('',0.,0.,1.);
#9016=MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',(#9008),#23);
"""
    data, end, rest = text.replace("(#11,#15,#19)", "(#11,#15,#19,#9006)").rpartition("ENDSEC")
    (tmp_path / "two.step").write_text(data + more + end + rest)
    domain = read_mesh(tmp_path / "two.step", order=2)
    found = [measure(domain, 2, "chip"), measure(domain, 3, "copper"), measure(domain, 3, "spare")]
    assert found == pytest.approx(81 * pi * np.array([2, 12, 6]), rel=1e-3)


def test_equal_bodies_keep_their_own_names(gmsh, tmp_path):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.addBox(1, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path := tmp_path / "pair.step"))
    # Neither their parts' names nor their shapes tell the two apart.
    text = re.sub(r"translator [\d. ]+", "translator", path.read_text())
    for name in ("left", "right"):
        text = text.replace("SOLID_BREP(''", f"SOLID_BREP('{name}'", 1)
    path.write_text(text)
    domain = read_mesh(path)
    for name, side in (("left", -1), ("right", 1)):
        cells = domain.cell_tags.find(*domain.cell_groups[name])
        assert (side * (dmesh.compute_midpoints(domain.mesh, 3, cells)[:, 0] - 1) > 0).all()
        assert measure(domain, 3, name) == pytest.approx(1)


def test_a_brep_is_joined_and_numbered(gmsh, tmp_path):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.addBox(1, 0, 0, 1, 0.5, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "steps.brep"))
    text = (tmp_path / "steps.brep").read_text()
    (tmp_path / "spaced.brep").write_text(text.replace("\n", "  \n"))
    domain = read_mesh(tmp_path / "spaced.brep", size=0.3)
    assert order_of(domain) == 1 and 200 < count(domain.mesh) < 1000
    assert (measure(domain, 3, 1), measure(domain, 3, 2)) == pytest.approx((1, 0.5))
    assert np.unique(domain.facet_tags.values).tolist() == list(range(1, 13))
    assert sum(measure(domain, 2, tag) for tag in boundary_facets(domain)) == pytest.approx(9)
    for end in (len(text) // 3, -100, -4):
        (tmp_path / "cut.brep").write_text(text[:end])
        with pytest.raises(ValueError, match=r"cut\.brep: it is cut off"):
            read_mesh(tmp_path / "cut.brep")


@pytest.mark.parallel
def test_a_script_keeps_its_groups_through_the_join(shared_tmp_path):
    text = """Rectangle(1) = {0, 0, 0, 2, 2}; Disk(2) = {1, 1, 0, 0.5};
        BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
        Rectangle(4) = {2, 0, 0, 1, 1};
        Physical Surface("plate", 5) = {3}; Physical Surface("tab") = {4};
        Physical Curve("right", 2) = Curve In BoundingBox{1.9, -1, -1, 2.1, 3, 1};
        Mesh.MeshSizeMax = 0.4; Mesh.MshFileVersion = 2.2; Mesh.SaveAll = 1;"""
    domain = read_mesh(script(shared_tmp_path, OCC + text))
    found = [measure(domain, 2, 5), measure(domain, 2, "tab"), measure(domain, 1, "right")]
    assert order_of(domain) == 4 and found == pytest.approx([4 - pi / 4, 1, 2], rel=1e-6)
    assert sum(measure(domain, 1, tag) for tag in range(3, 10)) == pytest.approx(9 + pi, rel=1e-6)


def test_a_script_for_the_built_in_kernel_that_meshes_itself(tmp_path):
    text = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {0, 1, 0};
        Line(1) = {1, 2}; Circle(2) = {2, 1, 3}; Line(3) = {3, 1};
        Curve Loop(1) = {-3, -2, -1}; Plane Surface(1) = {1}; Mesh.ElementOrder = 2;"""
    for ending in ("", "Mesh 2;"):
        domain = read_mesh(script(tmp_path, text + ending + "\n"))
        assert order_of(domain) == 2 and measure(domain, 1, 2) == pytest.approx(pi / 2, rel=1e-3)


def test_an_inclusion_and_a_sheet_inside(tmp_path):
    text = """Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.2, 0.2, 0.2, 0.5, 0.5, 0.2};
        Rectangle(20) = {0.2, 0.2, 0.7, 0.5, 0.4};
        Physical Volume("core") = {2}; Physical Surface("plate") = {20};\n"""
    with pytest.warns(UserWarning) as seen:
        domain = read_mesh(script(tmp_path, OCC + text), order=1)
    assert "parts overlap near (0.45, 0.45, 0.3)" in str(seen[0].message)
    assert "in no physical group" in str(seen[1].message)
    found = [measure(domain, 3), measure(domain, 3, "core"), measure(domain, 2, "plate")]
    assert found == pytest.approx([1, 0.05, 0.2])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("cut.step", SINK.read_text()[:30_000], "cut off"),
        ("text.step", "Point(1) = {0, 0, 0};", "not a STEP file"),
        ("text.brep", "Point(1) = {0, 0, 0};", "not an OpenCASCADE BREP"),
        ("typo.geo", OCC + "Bocks(1) = {0, 0, 0, 1, 1, 1};\n", "line 2: syntax error"),
        ("exit.geo", OCC + "Box(1) = {0, 0, 0, 1, 1, 1};\nExit;\n", "remove its Exit"),
        ("one.geo", OCC + "Disk(1) = {0, 0, 0, 1}; Compound Surface{1};\n", "its Compound"),
        ("point.geo", "Point(1) = {0, 0, 0};\n", "no solids or surfaces"),
    ],
    ids=lambda text: text[:10],
)
def test_bad_files_are_refused_by_name(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=rf"{name}: .*{cause}"):
        read_mesh(tmp_path / name)


def test_a_name_with_a_slash_a_part_number_and_another_code_page(gmsh, tmp_path):
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.addBox(1, 0, 0, 1, 2, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path := tmp_path / "pair.step"))
    text = path.read_text().replace("FACE(''", r"FACE('\PE\\S\P\S\Q \X4\0001F525\X0\'", 1)
    for part, name in ((1, "Pipe 1/2 in"), (2, "10023")):
        text = re.sub(rf"'Open CASCADE STEP translator [\d.]+ \d+\.{part}'", f"'{name}'", text)
    path.write_text(text)
    domain = read_mesh(path)
    assert domain.cell_groups == {"Pipe 1/2 in": [1], "10023": [2]}
    assert list(domain.facet_groups) == ["аб 🔥"]


def test_an_empty_physical_group_selects_nothing(tmp_path):
    text = """Box(1) = {0, 0, 0, 1, 2, 3}; Physical Surface("cold") = {1};
        Physical Surface("hot") = Surface In BoundingBox{0, 0, 3, 1, 2, 3};
        Physical Surface(4) = {}; // Physical Surface(5) = {};\n"""
    with pytest.warns(UserWarning, match=r"groups \['hot', 4\] are empty"):
        domain = read_mesh(script(tmp_path, OCC + text))
    assert domain.facet_groups == {"cold": [1]}
    assert np.unique(domain.facet_tags.values).tolist() == [1, 2, 3, 5, 6, 7]


def test_a_size_field_follows_its_curves_through_the_join(tmp_path):
    text = """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};
        Field[1] = Distance; Field[1].CurvesList = {2, 8}; Field[1].Sampling = 100;
        Field[2] = MathEval; Field[2].F = "0.02 + F1"; Background Field = 2;\n"""
    x = read_mesh(script(tmp_path, OCC + text)).mesh.geometry.x
    assert np.isclose(x[:, 0], 1).sum() > 40


def test_a_scripts_factors_and_group_zero_and_last_line(tmp_path):
    text = """Disk(1) = {0, 0, 0, 1000}; Mesh.MeshSizeFactor = 3;
        Physical Curve(0) = {1}; Mesh.ScalingFactor = 1e-3; Physical Surface("lid") = {1};"""
    domain = read_mesh(script(tmp_path, OCC + text), size=0.2)
    assert (domain.area(0), domain.volume("lid")) == pytest.approx((2 * pi, pi), rel=1e-6)
    finer = model_of(domain).remesh([[1, 0]], 0.01)
    assert 0.2 < domain.mesh.h(2, np.arange(count(domain.mesh), dtype=np.int32)).max() < 0.3
    assert 0.005 < finer.mesh.h(2, np.arange(count(finer.mesh), dtype=np.int32)).min() < 0.02


def test_what_the_join_loses_is_told(tmp_path):
    (tmp_path / "grid.geo").write_text("Transfinite Curve{:} = 4; Transfinite Surface{:};\n")
    text = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    with pytest.warns(UserWarning, match=r"lost what \['Transfinite'\] said.*`Coherence;`"):
        read_mesh(script(tmp_path, text + 'Include "grid.geo";'))
    assert count(read_mesh(script(tmp_path, text + 'Coherence; Include "grid.geo";')).mesh) == 36
    (tmp_path / "grid.geo").write_text("a = 1; b = 2;")
    with pytest.raises(ValueError, match=r"last line of grid\.geo"):
        read_mesh(script(tmp_path, text + 'Include "grid.geo";'))


def test_a_wide_script_finds_what_it_includes(tmp_path):
    (tmp_path / "sizes.geo").write_text("width = 3;\n")
    (tmp_path / "parts").mkdir()
    text = f'// A plate\n{OCC}Include "../sizes.geo";\nRectangle(1) = {{0, 0, 0, width, 1}};'
    (path := tmp_path / "parts" / "a.geo").write_text(text, encoding="utf-16", newline="\r")
    assert read_mesh(path).volume() == pytest.approx(3)


def test_surface_formats_and_absurd_sizes_are_told_what_to_do(tmp_path):
    for name in ("part.IGS", "part.stl"):
        (tmp_path / name).write_text("solid part\nendsolid part\n")
        with pytest.raises(ValueError, match=r"Export the solids .* as STEP"):
            read_mesh(tmp_path / name)
    with pytest.raises(
        ValueError, match=r"7\.8e\+13 cells, .* 2,000,000\. Give a size above 0\.36"
    ):
        read_mesh(SINK, size=1e-3)
