"""VTK's two formats, in each form that VTK's own writers give them."""

import base64
import zlib
from itertools import product

import numpy as np
import pytest
from meshfiles import measure

from qols_fenicsx import read_mesh
from qols_fenicsx.io.formats.vtk import read_vtk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def grid():
    """A cube with two materials, and arrays of every sort that are no tags."""
    pyvista = pytest.importorskip("pyvista")
    from vtkmodules.vtkCommonCore import vtkBitArray

    grid = pyvista.ImageData(dimensions=(9, 9, 9), spacing=[1 / 8] * 3).to_tetrahedra()
    grid.clear_data()
    grid.field_data["notes"] = ["short", "", 100 * "long "]
    grid.point_data.set_vectors(grid.points, "place")
    grid.point_data["place"].VTKObject.SetComponentName(1, "y")
    grid.point_data["place"].VTKObject.GetRange(-1)
    grid.cell_data["label"] = ["a b"] * grid.n_cells
    bits = vtkBitArray()
    bits.SetName("flags")
    bits.SetNumberOfTuples(grid.n_points)
    bits.Fill(1)
    grid.GetPointData().AddArray(bits)
    is_low = grid.cell_centers().points[:, 0] < 0.25
    grid.cell_data["my parts"] = np.where(is_low, 200, 3).astype(np.uint8)
    grid.set_active_scalars("my parts")
    return grid


def assert_is_read(writer, grid, path):
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    writer.Write()
    file = read_vtk(path, ["my parts"])
    assert np.array_equal(file.points, grid.points) and not file.warnings
    assert np.array_equal(file.elements[-1].nodes, grid.cells_dict[10])
    assert np.array_equal(file.elements[-1].groups, grid.cell_data["my parts"])


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
def test_xml(grid, tmp_path, compressor):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    modes = [("Ascii", 0), ("Binary", 0), ("Appended", 0), ("Appended", 1)]
    for (mode, is_encoded), (bits, end) in product(modes, [(32, "Big"), (64, "Little")]):
        writer = vtkXMLUnstructuredGridWriter()
        getattr(writer, f"SetCompressorTypeTo{compressor}")()
        getattr(writer, f"SetDataModeTo{mode}")()
        getattr(writer, f"SetByteOrderTo{end}Endian")()
        writer.SetHeaderType(bits)
        writer.SetEncodeAppendedData(is_encoded)
        assert_is_read(writer, grid, tmp_path / "cube.vtu")
    assert measure(read_mesh(tmp_path / "cube.vtu"), 3, 200) == pytest.approx(0.25)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("form", ["ASCII", "Binary"])
def test_legacy(grid, tmp_path, version, form):
    from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter

    writer = vtkUnstructuredGridWriter()
    writer.SetFileVersion(version)
    getattr(writer, f"SetFileTypeTo{form}")()
    assert_is_read(writer, grid, tmp_path / "cube.vtk")


def test_polygonal_data_lists_its_lines_first(tmp_path):
    (tmp_path / "sheet.vtk").write_text("""# vtk DataFile Version 2.0

ASCII
DATASET POLYDATA
POINTS 4 float 0 0 0  3 0 0  1 2 0  0 2 0
POLYGONS 2 8  3 0 1 2  3 0 2 3
LINES 1 3  2 0 1
CELL_DATA 3
SCALARS part int
LOOKUP_TABLE default
7 8 9
""")
    domain = read_mesh(tmp_path / "sheet.vtk")
    assert (measure(domain, 1, 7), measure(domain, 2, 9)) == pytest.approx((3, 1))


@pytest.mark.parametrize(("stated", "cause"), [(2**25, "expands to"), (24, "size that they state")])
def test_packed_data_stay_within_their_limit(tmp_path, stated, cause):
    packed = zlib.compress(bytes(2**25))
    header = np.array([1, stated, 0, len(packed)], "<u4").tobytes()
    (tmp_path / "zeros.vtu").write_text(
        '<VTKFile type="UnstructuredGrid" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
        '<Piece NumberOfCells="1"><Points><DataArray type="Float64" format="binary">'
        f"{base64.b64encode(header).decode()}{base64.b64encode(packed).decode()}"
        "</DataArray></Points></Piece></UnstructuredGrid></VTKFile>"
    )
    with pytest.raises(ValueError, match=cause):
        read_mesh(tmp_path / "zeros.vtu")
