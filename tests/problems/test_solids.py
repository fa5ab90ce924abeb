"""Weight, the fields of a solid, and anisotropic stiffness."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import box, side, warped
from scipy.spatial.transform import Rotation

import qols_fenicsx as qols
from qols_fenicsx import goals

WOOD = {"young": (12.0, 0.9, 0.5), "poisson": (0.37, 0.46, 0.43), "shear": (0.75, 0.7, 0.04)}
POINT = (0.3, 0.6, 0.4)


def wooden_strain(stress, axes):
    """The strain from the meaning of the nine constants."""
    E, (v12, v13, v23), (G12, G13, G23) = WOOD.values()
    s = axes @ stress @ axes.T
    strain = s / 2 / np.array([[1, G12, G13], [G12, 1, G23], [G13, G23, 1]])
    strain[0, 0] = (s[0, 0] - v12 * s[1, 1] - v13 * s[2, 2]) / E[0]
    strain[1, 1] = -v12 * s[0, 0] / E[0] + (s[1, 1] - v23 * s[2, 2]) / E[1]
    strain[2, 2] = -v13 * s[0, 0] / E[0] - v23 * s[1, 1] / E[1] + s[2, 2] / E[2]
    return axes.T @ strain @ axes


def pulled(domain, stress, **material):
    traction = ufl.as_matrix(stress.tolist()) * ufl.FacetNormal(domain.mesh)
    return qols.ElasticityProblem(domain, traction=traction, **material)


def halves(dim):
    mesh = box(dim, 2)
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    upper = dmesh.compute_midpoints(mesh, dim, cells)[:, 1] > 0.5
    return qols.Domain(mesh, cell_tags=dmesh.meshtags(mesh, dim, cells, 1 + upper.astype(np.int32)))


@pytest.mark.parallel
def test_each_material_weighs_on_the_support():
    problem = qols.ElasticityProblem(
        halves(2),
        young=1,
        poisson=0.3,
        density={1: 2.0, 2: 6.0},
        gravity=(0, -10),
        force=(0, 1),
        displacement={side(1, 0): (0, 0)},
    )
    assert qols.solve(problem).measure(goals.force(side(1, 0), (0, -1))).value == pytest.approx(39)


@pytest.mark.parametrize("values", [(5, 2, -1), (3, 0, 0), (2, 2, 2)])
def test_principal_stresses_keep_their_digits_where_they_agree(values):
    R = Rotation.from_rotvec((0.3, -0.5, 0.9)).as_matrix()
    stress = R @ np.diag(values) @ R.T
    solution = qols.solve(pulled(warped(3, 1), stress, young=2, poisson=0.25), degree=2)
    assert solution.evaluate([POINT], "principal")[0] == pytest.approx(values, abs=1e-11)
    strain = (1.25 * stress - 0.25 * np.trace(stress) * np.eye(3)) / 2
    assert solution.evaluate([POINT], "strain")[0] == pytest.approx(strain, abs=1e-11)
    tresca = solution.measure(goals.point(POINT, "tresca"))
    assert abs(tresca.value - (values[0] - values[2])) < 1e-10 and tresca.error < 1e-8


@pytest.mark.parametrize(("plane", "across"), [("stress", 0), ("strain", 1.5)])
def test_a_plane_solid_counts_the_stress_across_it(plane, across, tmp_path):
    problem = pulled(warped(2), np.diag([2.0, 3.0]), young=1, poisson=0.3, plane=plane)
    solution = qols.solve(problem)
    assert solution.evaluate([POINT[:2]], "principal")[0] == pytest.approx((3, 2, across))
    assert solution.measure(goals.maximum("tresca")).value == pytest.approx(3 - across)
    assert solution.measure(goals.minimum("principal", component=2)).value == pytest.approx(across)
    header = solution.write(tmp_path / "plate").read_bytes()[:3000]
    assert all(f'"{name}"'.encode() in header for name in ("strain", "principal", "tresca"))


def test_a_principal_stress_has_the_bar_of_its_component():
    """On a free face the stress is uniaxial, so that two principal values agree."""
    problem = qols.ElasticityProblem(
        warped(2),
        young=1,
        poisson=0.3,
        plane="stress",
        force=(0, -1),
        displacement={side(0, 0): (0, 0)},
    )
    rough, fine = qols.solve(problem), qols.solve(problem.refined(5), degree=4)
    found = rough.measure(goals.point((0.3, 1), "principal", 0))
    along = rough.measure(goals.point((0.3, 1), "stress", (0, 0)))
    assert abs(found.value - fine.evaluate([(0.3, 1)], "stress")[0, 0, 0]) < found.error
    assert found.error == pytest.approx(along.error, rel=0.3)


@pytest.mark.parallel
def test_an_orthotropic_bar_shears_when_it_is_pulled_off_its_axes():
    axes, stress = Rotation.from_rotvec((0.4, 0.2, -0.7)).as_matrix(), np.diag([2.0, 0, 0])
    problem = pulled(warped(3, 1), stress, stiffness=qols.orthotropic(**WOOD, axes=3 * axes))
    solution, strain = qols.solve(problem, degree=2), wooden_strain(stress, axes)
    assert solution.evaluate([POINT], "strain")[0] == pytest.approx(strain, abs=1e-10)
    shear = solution.measure(goals.point(POINT, "strain", (0, 1)))
    assert abs(shear.value - strain[0, 1]) <= shear.error < 1e-8 < abs(shear.value)


def test_a_warm_orthotropic_plate_is_free_to_thicken():
    axes, stress = Rotation.from_rotvec((0, 0, 0.5)).as_matrix(), np.diag([2.0, -1, 0])
    material = {"stiffness": qols.orthotropic(**WOOD, axes=axes[:2, :2]), "plane": "stress"}
    problem = pulled(warped(2), stress[:2, :2], **material, expansion=0.1, temperature=3)
    solution, strain = qols.solve(problem), wooden_strain(stress, axes) + 0.3 * np.eye(3)
    assert solution.evaluate([POINT[:2]], "strain")[0] == pytest.approx(strain[:2, :2])
    assert solution.evaluate([POINT[:2]], "principal")[0] == pytest.approx((2, 0, -1), abs=1e-9)
    assert solution.certify().error < 1e-8


def test_a_stiffness_may_stand_beside_an_incompressible_material():
    steel = qols.orthotropic((2.6,) * 3, (0.3,) * 3, (1,) * 3)
    common = {"force": (0, -1), "displacement": {side(0, 0): (0, 0)}}
    mixed, plain = (
        qols.solve(qols.ElasticityProblem(halves(2), **common, **materials))
        for materials in (
            {"young": {1: 1.0}, "poisson": 0.5, "stiffness": {2: steel}},
            {"young": {1: 1.0, 2: 2.6}, "poisson": {1: 0.5, 2: 0.3}},
        )
    )
    for field in ("u", "stress", "tresca"):
        points = [(0.7, 0.1), (0.2, 0.9)]
        assert mixed.evaluate(points, field) == pytest.approx(plain.evaluate(points, field))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"young": (1, 20, 1)}, "not positive definite"),
        ({"shear": (1, -1, 1)}, "not positive definite"),
        ({"poisson": 0.3}, "three numbers"),
        ({"young": ("1", "2", "3")}, "three numbers"),
        ({"axes": [(1, 0, 0), (1, 1, 0), (0, 0, 1)]}, "right angles"),
        ({"axes": np.zeros((3, 3))}, "right angles"),
    ],
)
def test_bad_constants_are_refused(change, words):
    with pytest.raises(ValueError, match=words):
        qols.orthotropic(**WOOD | change)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        ({"stiffness": np.diag([1, 1, 1, 1, 1, -1])}, "positive definite"),
        ({"stiffness": np.triu(np.ones((6, 6)))}, "symmetric"),
        ({"stiffness": np.eye(6) + 0.1}, "out of its plane"),
        ({"stiffness": np.eye(6), "young": 1, "poisson": 0}, "in place of young"),
        ({"stiffness": np.eye(6), "gravity": (0, 1)}, "needs a density"),
        ({"stiffness": np.eye(6), "density": -1}, "density must not be negative"),
    ],
)
def test_bad_materials_are_refused(data, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qols.ElasticityProblem(warped(2), displacement=(0, 0), **data)


def test_the_papers_functional_refuses_a_stiffness():
    problem = qols.ElasticityProblem(warped(2), displacement=(0, 0), stiffness=np.eye(6))
    with pytest.raises(ValueError, match="cannot carry stiffness"):
        qols.solve(problem, test_spaces="paper")
