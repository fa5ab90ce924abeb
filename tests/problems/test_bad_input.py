"""Bad input gets an error that names the cause, on every rank."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, side

import qols_fenicsx as qols
from qols_fenicsx.examples.domains import squares
from qols_fenicsx.mesh.partition import partitioner

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def domain():
    mesh = box(2, 4)
    left, middle = (dmesh.locate_entities(mesh, 1, side(0, x)) for x in (0, 0.5))
    facets, values = np.concatenate([left, middle]), np.repeat([1, 9], [len(left), len(middle)])
    order = np.argsort(facets)
    cells = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    materials = 3 + (dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5)
    return qols.Domain(
        mesh,
        dmesh.meshtags(mesh, 1, facets[order], values[order].astype(np.int32)),
        dmesh.meshtags(mesh, 2, cells, materials.astype(np.int32)),
        facet_groups={"hot": 1},
        cell_groups={"steel": 3, "copper": 4, "all": [3, 4]},
    )


def on_the_right(value):
    """A datum that is bad in one corner, and so on one rank, only."""
    return lambda x: ufl.conditional(x[0] + x[1] > 1.7, value(x), 1.0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"dirichlet": {"cold": 0}}, r"dirichlet.*'cold'.*\[1, 9\].*\['hot'\]"),
        ({"neumann": {5: 0}}, r"neumann.*tag 5.*\[1, 9\]"),
        ({"diffusion": {"wood": 1}}, "diffusion.*'wood'.*copper"),
        ({"robin": {side(0, 2): (1, 0)}}, "robin.*selects no boundary facet"),
        ({"dirichlet": {lambda x: x > 0: 0}}, "dirichlet.*one truth value per point"),
        ({"dirichlet": {"hot": 0}, "neumann": {side(0, 0): 1}}, "dirichlet on.*hot.*neumann"),
        ({"dirichlet": 0, "neumann": 0}, "dirichlet and neumann both"),
        ({"diffusion": {"steel": 1}}, r"diffusion has no value.*\[4\].*copper"),
        ({"diffusion": {"steel": 1, "all": 2}}, "diffusion.*share cells"),
        ({"diffusion": 0}, "diffusion must be positive"),
        ({"diffusion": on_the_right(lambda x: -1)}, "diffusion must be positive"),
        ({"diffusion": [[1, 2], [2, 1]]}, "diffusion must be positive definite"),
        ({"diffusion": [[1, 0.5], [0, 1]]}, "diffusion must be symmetric"),
        ({"diffusion": (1, 1)}, r"diffusion must be a scalar or of shape \(2, 2\)"),
        ({"source": np.nan}, "source is not finite"),
        ({"source": on_the_right(lambda x: ufl.sqrt(-x[0]))}, "source is not finite near"),
        ({"dirichlet": lambda x: 1 / x[0]}, "dirichlet is not finite near"),
        ({"advection": (1, 2, 3)}, r"advection must be of shape \(2,\)"),
        ({"robin": 1.0}, r"robin must be of shape \(2,\)"),
        ({"source": 1.0, "neumann": -0.2}, "neumann.*source.* 0.2"),
    ],
)
def test_elliptic_data(domain, data, message):
    with pytest.raises(ValueError, match=message):
        qols.EllipticProblem(domain, **data)


@pytest.mark.parametrize("datum", ["1", 1j, {"steel": None, "copper": 1}])
def test_data_of_the_wrong_type(domain, datum):
    with pytest.raises(TypeError, match="source"):
        qols.EllipticProblem(domain, source=datum)


def test_an_expression_on_another_mesh(domain):
    with pytest.raises(ValueError, match="source is an expression on another mesh"):
        qols.EllipticProblem(domain.refined(), source=ufl.SpatialCoordinate(domain.mesh)[0])


def test_data_that_turn_bad_later(domain):
    value = fem.Constant(domain.mesh, 1.0)
    problem = qols.EllipticProblem(domain, source=value, dirichlet=0)
    value.value = np.inf
    with pytest.raises(ValueError, match="source is not finite"):
        qols.solve(problem)


def test_a_predicate_that_fails_on_one_rank(domain):
    def predicate(x):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("only here")
        return x[0] == 0

    with pytest.raises(KeyError, match="only here"):
        qols.EllipticProblem(domain, dirichlet={predicate: 0})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"velocity": lambda x: (x[0], 0)}, "velocity contradicts the divergence.* by 1"),
        ({"velocity": (0, 0), "divergence": 2}, "velocity contradicts the divergence.* by -2"),
        ({"velocity": {"hot": (0, 0)}}, "velocity must cover.*12 facets, of total length 3"),
        ({}, "velocity must cover"),
        ({"velocity": {9: (0, 0)}}, "velocity: the tag 9 has interior facets"),
        ({"velocity": (0, 0), "viscosity": -1}, "viscosity must be positive"),
        ({"velocity": (0, 0), "outflow": 0}, "velocity and outflow both"),
        ({"traction": (0, 0)}, "velocity is given nowhere.* a (translation|rotation)"),
        ({"traction": 1.0}, r"traction must be of shape \(2,\)"),
        ({"velocity": (0, 0), "outflow": {"hot": (1, 0)}}, "outflow on.*must be a scalar"),
        ({"velocity": (0, 0), "symmetry": ["cold"]}, "symmetry.*'cold'"),
    ],
)
def test_stokes_data(domain, data, message):
    with pytest.raises(ValueError, match=message):
        qols.StokesProblem(domain, **data)


@pytest.mark.parametrize(
    "keywords",
    [
        {"degree": 0},
        {"formulation": "strong"},
        {"test_meshes": "fine"},
        {"test_spaces": "big"},
        {"solver": "gmres"},
        {"rtol": 0},
        {"length_scale": -1},
        {"tol": np.nan},
        {"max_dofs": -5},
        {"marking": "best"},
        {"theta": 2},
    ],
    ids=str,
)
def test_keywords(domain, keywords):
    with pytest.raises(ValueError, match=f"^{next(iter(keywords))} must be"):
        qols.adapt(qols.EllipticProblem(domain, dirichlet=0), **({"tol": 1} | keywords))


def triangle(points):
    mine = slice(None if WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(len(points[0]),)))
    return dmesh.create_mesh(
        WORLD, np.array([[0, 1, 2]])[mine], element, np.array(points, float)[mine], partitioner()
    )


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (lambda: box(2, 2, cell_type=dmesh.CellType.quadrilateral), "triangles or tetrahedra"),
        (lambda: box(3, 2, cell_type=dmesh.CellType.hexahedron), "triangles or tetrahedra"),
        (lambda: box(2, 2, dtype=np.float32), "float64"),
        (lambda: triangle([[0, 0], [1, 1], [2, 2]]), "degenerate"),
        (lambda: triangle([[0, 0, 0], [1, 0, 1], [0, 1, 0]]), "surface in 3D"),
    ],
)
def test_meshes(mesh, message):
    with pytest.raises(ValueError, match=message):
        qols.Domain(mesh())


def test_tags_of_another_mesh(domain):
    with pytest.raises(ValueError, match="facet_tags belongs to another mesh"):
        qols.Domain(box(2, 4), domain.facet_tags)


def test_a_floating_piece_that_hangs_on_a_vertex():
    problem = qols.EllipticProblem(squares(WORLD, [(0, 0), (1, 1)]), dirichlet={side(0, 0): 1})
    with pytest.raises(ValueError, match="only at a vertex"):
        qols.solve(problem)


def test_materials_by_name_give_the_right_answer(domain):
    for copper in (3.0, lambda x: 3 * ufl.Identity(2)):
        problem = qols.EllipticProblem(
            domain, diffusion={"steel": 1, "copper": copper}, dirichlet={"hot": 0, side(0, 1): 4}
        )
        assert qols.solve(problem.refined(), degree=1).evaluate([[0.5, 0.3]]) == pytest.approx([3])
