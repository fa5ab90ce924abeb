"""The names in a STEP file reach their own bodies or none, and its faults are healed."""

import re

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from numpy import pi

from qols_fenicsx import read_mesh
from qols_fenicsx.io import cad_files
from qols_fenicsx.io.formats.step import StepFile
from qols_fenicsx.io.mesher.messages import MeshingError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def exported(gmsh, folder, commands):
    """The records of the STEP file of some commands, with nothing named."""
    (folder / "a.geo").write_text(f'SetFactory("OpenCASCADE");\n{commands}\n')
    gmsh.open(str(folder / "a.geo"))
    gmsh.write(str(folder / "a.step"))
    return StepFile((folder / "a.step").read_text())


def rename(file, record, name):
    file.records[record] = re.sub(r"'\d+'", f"/* a; b */'{name}'", file.records[record], count=1)


def assembly(file, bodies, instances):
    """A new root, with one part of some bodies at each (name, origin in metres, x axis)."""
    context = file.refs(file.of_kind("SHAPE_DEFINITION_REPRESENTATION")[0])[1]
    context = file.refs(context)[-1]
    metre = file.add("(LENGTH_UNIT()NAMED_UNIT(*)SI_UNIT($,.METRE.))")
    in_metres = file.add(file.records[context])
    file.records[in_metres] = re.sub(
        r"(?<=UNIT_ASSIGNED_CONTEXT\(\(#)\d+", str(metre), file.records[context]
    )

    def frame(origin, x):
        z, x = (file.add(f"DIRECTION('',{axis})") for axis in ((0.0, 0.0, 1.0), x))
        return file.add(f"CARTESIAN_POINT('',{origin})", f"AXIS2_PLACEMENT_3D('',{{}},#{z},#{x})")

    def product(name, items, context):
        listed = ",".join(f"#{item}" for item in items)
        shape = file.add(f"SHAPE_REPRESENTATION('',({listed}),#{context})")
        definition = file.add(
            f"PRODUCT('{name}','','',(#{file.of_kind('PRODUCT_CONTEXT')[0]}))",
            "PRODUCT_DEFINITION_FORMATION('','',{})",
            f"PRODUCT_DEFINITION('','',{{}},#{file.of_kind('PRODUCT_DEFINITION_CONTEXT')[0]})",
        )
        defined = f"SHAPE_DEFINITION_REPRESENTATION({{}},#{shape})"
        roots.append(file.add("PRODUCT_DEFINITION_SHAPE('','',{})", defined))
        return definition, shape

    roots, home = [], frame((0.0, 0.0, 0.0), (1.0, 0.0, 0.0))
    places = [frame(origin, x) for _, origin, x in instances]
    part, shape = product("pair", [home, *bodies], context)
    top, whole = product("top", places, in_metres)
    for (name, *_), place in zip(instances, places, strict=True):
        relation = file.add(
            f"ITEM_DEFINED_TRANSFORMATION('','',#{home},#{place})",
            f"(REPRESENTATION_RELATIONSHIP('','',#{shape},#{whole})REPRESENTATION_RELATIONSHIP_WITH"
            "_TRANSFORMATION({})SHAPE_REPRESENTATION_RELATIONSHIP())",
        )
        usage = f"NEXT_ASSEMBLY_USAGE_OCCURRENCE('','{name}','',#{top},#{part},$)"
        placed = f"CONTEXT_DEPENDENT_SHAPE_REPRESENTATION(#{relation},{{}})"
        roots.append(file.add(usage, "PRODUCT_DEFINITION_SHAPE('','',{})", placed))
    return file.text(sorted(file.reached(roots)))


def centres(domain, name):
    dim = domain.mesh.topology.dim
    cells = [domain.cell_tags.find(tag) for tag in domain.cell_groups[name]]
    return sorted(dmesh.compute_midpoints(domain.mesh, dim, own).mean(axis=0)[0] for own in cells)


def test_twins_in_one_box_keep_their_names_when_turned(gmsh, tmp_path):
    wedges = """Wedge(1) = {0, 0, 0, 3, 3, 1}; Wedge(2) = {0, 0, 0, 3, 3, 1};
        Rotate{{0, 0, 1}, {1.5, 1.5, 0}, Pi}{Volume{2};}"""
    file = exported(gmsh, tmp_path, wedges)
    for body, name in zip(bodies := file.of_kind("MANIFOLD_SOLID_BREP"), "ab", strict=True):
        rename(file, body, name)
    turned, moved = ((0.003, 0.003, 0.0), (-1.0, 0.0, 0.0)), ((0.01, 0.0, 0.0), (1.0, 0.0, 0.0))
    (path := tmp_path / "b.step").write_text(
        assembly(file, bodies, [("m", *turned), ("n", *moved)])
    )
    domain = read_mesh(path)
    expected = {"a": [2, 11], "b": [1, 12], "m": [1, 2], "n": [11, 12], "pair": [1, 2, 11, 12]}
    assert domain.cell_groups.keys() == expected.keys()
    for name, places in expected.items():
        assert centres(domain, name) == pytest.approx(places, abs=0.2)

    # Two bodies in one place cannot be told apart.
    path.write_text(assembly(file, bodies[:1], [("m", *moved), ("n", *moved)]))
    with pytest.warns(UserWarning) as told:
        assert read_mesh(path).cell_groups.keys() == {"a", "pair"}
    assert "['m', 'n'] could not be placed" in str(told[0].message)


def test_sheets_have_their_names(gmsh, tmp_path):
    file = exported(
        gmsh, tmp_path, "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};"
    )
    for sheet, name in zip(file.of_kind("SHELL_BASED_SURFACE_MODEL"), "ab", strict=True):
        rename(file, sheet, name)
    (tmp_path / "b.step").write_text(file.text(file.records))
    domain = read_mesh(tmp_path / "b.step")
    assert centres(domain, "a") + centres(domain, "b") == pytest.approx([0.5, 1.5], abs=0.1)


def test_an_edge_that_misses_its_ends_follows_its_faces(gmsh, tmp_path):
    file = exported(gmsh, tmp_path, "Cylinder(1) = {0, 0, 0, 0, 0, 3, 2, Pi / 2};")
    edge = next(
        e for e in file.of_kind("EDGE_CURVE") if file.reached([e]) & {*file.of_kind("CIRCLE")}
    )
    ends = ",".join(f"#{file.add(f"CARTESIAN_POINT('',(2.,{y},3.))")}" for y in (-0.5, -0.6))
    stub = f"B_SPLINE_CURVE_WITH_KNOTS('',1,({ends}),.UNSPECIFIED.,.F.,.F.,(2,2),(0.,1.),$)"
    file.records[edge] = "EDGE_CURVE('',#{},#{},#{},.T.)".format(
        *file.refs(edge)[:2], file.add(stub)
    )
    (tmp_path / "b.step").write_text(file.text(file.records))
    with pytest.warns(UserWarning, match="1 of its edges did not run between their own ends"):
        domain = read_mesh(tmp_path / "b.step")
    assert (domain.volume(), domain.area(1)) == pytest.approx((3 * pi, 3 * pi), rel=1e-4)


def test_healing_keeps_numbers_and_names(gmsh, tmp_path, monkeypatch):
    text = "Box(1) = {0, 0, 0, 1, 2, 3}; Chamfer{1}{1}{1}{2e-6}"
    file = exported(gmsh, tmp_path, text)
    rename(file, file.of_kind("ADVANCED_FACE")[-1], "last")
    (path := tmp_path / "b.step").write_text(file.text(file.records))
    before, run = read_mesh(path), cad_files._run

    def failing(job, *arguments):
        if not job.healing:
            raise MeshingError("a face is empty")
        return run(job, *arguments)

    monkeypatch.setattr(cad_files, "_run", failing)
    sliver = min(range(1, 8), key=before.area)
    with pytest.warns(
        UserWarning, match=rf"healed to within 3\.7e-05\. The faces \[{sliver}\] are"
    ):
        after = read_mesh(path)
    keys = [*np.setdiff1d(range(1, 8), sliver).tolist(), "last"]
    assert list(map(after.area, keys)) == pytest.approx(list(map(before.area, keys)), rel=1e-5)
