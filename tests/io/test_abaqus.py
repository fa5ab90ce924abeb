"""Abaqus and CalculiX decks: each set and surface selects what the solvers' manuals say."""

import numpy as np
import pytest
from meshfiles import measure

from qols_fenicsx import read_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Element 10 has the area 30 and the edges 5, 12 and 13. Element 20 lies beyond its second edge,
# and has the area 54 and the edges 12, 9 and 15.
NODES = "*Node\n1, -5, 0\n2, 0, 0\n3, 0, 12\n4, 9, 0\n"
MIDDLES = "12, -2.5, 0\n23, 0, 6\n13, -2.5, 6\n24, 4.5, 0\n34, 4.5, 6\n"
QUADRATIC = NODES + MIDDLES + "*Element, type=CPE6\n10,1,2,3,12,23,13\n20,3,2,4,23,24,34\n"
# The faces S1 to S4 have the areas 1, 3 / 2, 7 / 2 and 3.
SOLID = "*Node\n1,0,0,0\n2,1,0,0\n3,0,2,0\n4,0,0,3\n*Element, type=C3D4\n1,1,2,3,4\n"


def sail(kind="CPE3"):
    return NODES + f"*Element, type={kind}, elset=all\n10, 1, 2, 3\n20, 3, 2, 4\n"


@pytest.fixture
def sizes(tmp_path):
    """A function that reads a deck, and measures its named groups of facets, or else of cells."""

    def read(text, of_cells=False):
        (tmp_path / "job.inp").write_text(text)
        domain = read_mesh(tmp_path / "job.inp")
        dim = domain.mesh.topology.dim - (not of_cells)
        groups = domain.cell_groups if of_cells else domain.facet_groups
        return {key: round(measure(domain, dim, key), 9) for key in groups if isinstance(key, str)}

    return read


@pytest.mark.parametrize(
    ("kind", "labels"),
    [("CPS3", "S1 S2 S3"), ("DC2D3", "s1 s2 s3"), ("S3", "S3 S4 S5"), ("M3D3", "E1 E2 E3")],
)
def test_the_edges_of_a_triangle(sizes, kind, labels):
    cards = [f"*Surface, name=e{n}\n10, {label}\n" for n, label in enumerate(labels.split())]
    assert sizes(sail(kind) + "".join(cards)) == {"e0": 5, "e1": 12, "e2": 13}


def test_the_faces_of_a_tetrahedron(sizes):
    cards = [f"*Surface, name=f{n}\n1, S{n}\n" for n in (1, 2, 3, 4)]
    assert list(sizes(SOLID + "".join(cards)).values()) == [1, 1.5, 3.5, 3]


@pytest.mark.parametrize("label", ["SPOS", "SNEG", "S1", "S2", ""])
def test_a_side_of_a_shell_is_its_cell(sizes, label):
    text = sail("S3R") + f"*Surface, name=top\n20, {label}\n"
    assert sizes(text) == {} and sizes(text, of_cells=True)["top"] == 54


def test_the_edge_of_a_skin_is_no_facet(sizes):
    text = SOLID + "*Element, type=S3\n2,1,2,4\n*Surface, name=side\n2, SPOS\n"
    with pytest.warns(UserWarning, match=r"\['rim'\] hold no cells or facets"):
        assert sizes(text + "*Surface, name=rim\n2, E1\n") == {"side": 1.5}


@pytest.mark.parametrize(
    ("cards", "length"),
    [
        ("*Surface, name=a\n10,\n", 18),
        ("*Surface, name=a\n,\n", 42),
        ("*Surface, name=a\nall, INTERIOR\n", 12),
        ("*Surface, name=a\nlater, S2\n*Elset, elset=later\n20\n", 9),
        ("*Nset, nset=n, internal\n3, 4\n*Surface, name=a, type=node\nn, 1.\n2\n", 24),
        ("*Elset, elset=right\n20\n*Nset, nset=a, elset=right\n", 24),
        ("*Elset, elset=t_0.10\n20\n*Surface, name=a\nT_0.10, S3\n", 15),
        ('*Elset, elset="x, y"\n20\n*Surface, name=a\n"x, y", S3\n', 15),
        ("*NSET, NSET=a, GEN\n1, 3\n", 18),
        ("*N SET, NSET=a,\n** Between\nGenerate,\nUnsorted\n2, 5000, 2\n", 9),
        ("*Nset, nset=a,\n1, 2\n*Transform, nset=a, type=C\n0,0,0,0,0,1\n", 5),
        ("*Nset, nset=a\n1, 2\n*Orientation, name=o, system=CYLINDRICAL\n0,0,0,0,0,1\n", 5),
    ],
)
def test_ways_to_name_facets(sizes, cards, length):
    assert sizes(sail() + cards) == {"a": length}


@pytest.mark.parametrize(
    ("how", "length"), [("UNION", 33), ("INTERSECTION", 5), ("DIFFERENCE", 13)]
)
def test_combined_surfaces(sizes, how, length):
    cards = "*Surface, name=p\n10, S1\n10, S3\n*Surface, name=q\n10, S1\n20, S3\n"
    assert sizes(sail() + cards + f"*Surface, name=a, combine={how}\np, q\n")["a"] == length


def test_a_part_and_its_assembly_have_their_own_names_and_labels(sizes):
    text = f"""*Part, name=sail
{sail()}*Surface, name=load\n10, S1\n*End Part
*Assembly, name=A\n*Instance, name="sail 1", part=sail\n*End Instance
*Node, nset=reference\n3, 7, 7
*Nset, nset=held\nreference, 4, "sail 1".1, A.sail 1.2
*Surface, name=load\n"sail 1".20, S3\n*End Assembly
"""
    assert sizes(text) == {"sail 1.load": 5, "load": 15, "held": 5}


def test_sets_of_one_name_and_several_kinds_stay_apart(sizes):
    text = sail() + "*Surface, name=a\n10, S1\n*Nset, nset=a\n3, 4\n"
    assert sizes(text) == {"a": 5, "node set a": 15}
    assert sizes(text.replace("a\n3, 4", "a\n1, 2")) == {"a": 5}
    with pytest.warns(UserWarning, match="'surface b'"):
        text = sail() + "*Element, type=T2D2, elset=b\n30, 2, 4\n*Surface, name=b\n10, S1\n"
        assert sizes(text) == {"b": 9, "surface b": 5}


def test_a_facet_is_in_a_node_set_with_its_middle_node(sizes):
    assert sizes(QUADRATIC + "*Nset, nset=a\n1, 12, 2, 3, 34, 4\n") == {"a": 20}


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (QUADRATIC + "*Nset, nset=b\n1, 2\n", r"\['b'\] hold only .* corners"),
        (sail() + "*Nset, nset=b\n2, 3\n", r"\['b'\] hold only interior"),
        (sail() + "*Elset, elset=b\n", r"\['b'\] hold no cells"),
        (sail() + "*Elset, elset=b\n10, 11\n", r"\['b'\] list undefined"),
        (sail() + "*Surface, name=b, type=segments\nSTART, 0, 0\n", r"\['b'\] are not given"),
        (sail() + "*Element, type=SPRINGA\n7, 1, 4\n*Element, type=MASS\n8, 2\n", "MASS.*SPRINGA"),
        (sail() + "*Nset, nset=b\n1", "last line"),
    ],
    ids=lambda text: text[-20:],
)
def test_what_is_left_out_is_named(sizes, text, warning):
    with pytest.warns(UserWarning, match=warning):
        assert sizes(text) == {}


@pytest.mark.parametrize(
    ("system", "corner"),
    [
        ("", [1, 2, 3]),
        ("5,6,7", [6, 8, 10]),
        ("5,6,7,5,9,8", [3, 7, 10]),
        ("5,6,7,5,9,7\n5,7,9", [8, 7, 9]),
    ],
)
def test_nodes_in_a_local_system(tmp_path, system, corner):
    nodes = f"*System\n{system}\n*Node\n4,1,2,3\n*System\n*Element"
    (tmp_path / "job.inp").write_text(SOLID.replace("4,0,0,3\n*Element", nodes))
    x = read_mesh(tmp_path / "job.inp").mesh.geometry.x
    assert x[x[:, 2].argmax()] == pytest.approx(corner) and not x.min(axis=0).any()


def test_included_files_are_sought_in_the_folder_of_the_job(sizes, tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh/all.inp").write_text("*Include, inp=sail.inp\n*Include, input=sets.inp\n")
    (tmp_path / "sail.inp").write_text(sail())
    (tmp_path / "mesh/sail.inp").write_text(SOLID)
    (tmp_path / "mesh/sets.inp").write_text("*Nset, nset=a\n1, 2\n")
    assert sizes("*Include, input=mesh\\all.inp\n") == {"a": 5}


def test_small_decks_that_stand_for_huge_ones_are_refused(sizes, tmp_path):
    with pytest.raises(ValueError, match="limit of 10,000,000 labels"):
        sizes(sail() + "*Elset, elset=a, generate\n1, 500000000\n")
    nodes = "*Node, nset=many\n" + "".join(f"{n}, 0, 0\n" for n in np.arange(100, 2100))
    with pytest.raises(ValueError, match="more than 100 groups each"):
        sizes(sail() + nodes + "".join(f"*Nset, nset=s{n}\nmany\n" for n in range(1000)))
    for level in range(8):
        (tmp_path / f"{level}.inp").write_text(f"*Include, input={level + 1}.inp\n" * 10)
    (tmp_path / "8.inp").write_text("**" + 10**5 * "x")
    with pytest.raises(ValueError, match="expands to more than"):
        sizes("*Include, input=0.inp\n")
