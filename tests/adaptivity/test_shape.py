"""The shape error is measured against the CAD model, and `adapt` closes the gap."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from helpers import WORLD
from mesh.parts import shell

import qols_fenicsx as qols
from qols_fenicsx import goals
from qols_fenicsx.domains.domain import gap_of
from qols_fenicsx.mesh.labelled import diameters
from qols_fenicsx.parallel import largest

pytest.importorskip("gmsh")

DISC = "Disk(1) = {0, 0, 0, 1};"
RING = DISC + "Disk(2) = {0, 0, 0, 2}; BooleanDifference{Surface{2}; Delete;}{Surface{1}; Delete;}"
CORE = DISC + "Disk(2) = {0, 0, 0, 2}; BooleanDifference(3) = {Surface{2}; Delete;}{Surface{1};};"
BALL = "Sphere(1) = {0, 0, 0, 1};"
ROD = "Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};"


def inner(x):
    return x[0] ** 2 + x[1] ** 2 < 2


def square(x):
    return x[0] ** 2 + x[1] ** 2


@pytest.fixture
def read(shared_tmp_path):
    def read(script, **keywords):
        if WORLD.rank == 0:
            (shared_tmp_path / "part.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        return qols.read_mesh(shared_tmp_path / "part.geo", **keywords)

    return read


KNOWN = {
    "cooled ball": (BALL, {"source": 1.0, "robin": (1.0, 0.0)}, goals.mean(), 0.4),
    "torsion": (DISC, {"source": 1.0, "dirichlet": 0.0}, goals.integral(1.0), np.pi / 8),
    "varying dirichlet": (DISC, {"source": -4.0, "dirichlet": square}, goals.mean(), 0.5),
    "varying neumann": (
        DISC,
        {"reaction": 1.0, "source": lambda x: square(x) - 4, "neumann": lambda x: 2 * square(x)},
        goals.boundary_mean(1),
        1.0,
    ),
    "advection": (
        DISC,
        {"advection": (1.0, 0.0), "source": lambda x: 4 - 2 * x[0], "dirichlet": 0.0},
        goals.integral(1.0),
        np.pi / 2,
    ),
    "flux": (
        RING,
        {"dirichlet": {inner: 1.0, lambda x: ~inner(x): 0.0}},
        goals.flux(inner),
        2 * np.pi / np.log(2),
    ),
    "interface": (
        CORE,
        {"diffusion": {1: 5.0, 2: 1.0}, "source": {1: 1.0, 2: 0.0}, "dirichlet": 0.0},
        goals.mean(1),
        np.log(2) / 2 + 1 / 40,
    ),
    "plane faces with a round edge": (
        ROD,
        {"neumann": {lambda x: x[2] > 2 - 1e-9: 1.0}, "dirichlet": {lambda x: x[2] < 1e-9: 0.0}},
        goals.integral(1.0),
        2 * np.pi,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n == "interface")) for n in KNOWN]
)
def test_the_measured_shape_error_covers_the_true_one_within_a_factor_of_two(read, name):
    script, data, goal, exact = KNOWN[name]
    problem = qols.EllipticProblem(read(script, order=2), **data).refined(2 * (script != BALL))
    spaces = "auto" if "advection" in data else "minimal"
    found = qols.solve(problem, degree=3, formulation="second-order", test_spaces=spaces).measure(
        goal
    )
    assert 10 * found.error < abs(found.value - exact) < found.shape_error
    assert found.shape_error < 2 * abs(found.value - exact)


def test_a_certificate_has_the_change_in_the_energy_norm(read):
    problem = qols.EllipticProblem(read(DISC, order=2), source=1.0, dirichlet=0.0)
    certificate = qols.solve(problem, degree=4, test_spaces="minimal").certify()
    assert 1 < certificate.shape_error / abs(certificate.norm - np.sqrt(np.pi / 8)) < 2


def test_without_a_model_a_certificate_has_the_estimate_from_the_kinks():
    problem = qols.EllipticProblem(shell(2, 0.7), dirichlet={"inner": 1.0, "outer": 0.0})
    certificate = qols.solve(problem, degree=3, test_spaces="minimal").certify()
    assert certificate.shape_error > abs(certificate.norm - np.sqrt(2 * np.pi / np.log(2))) > 0.01
    assert "shape may add" in str(certificate)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "accuracy", "order"),
    [("cooled ball", 1e-5, None), pytest.param("flux", 1e-6, 2, marks=pytest.mark.parallel)],
)
def test_the_accuracy_is_met_on_the_true_shape(read, name, accuracy, order):
    script, data, goal, exact = KNOWN[name]
    problem = qols.EllipticProblem(read(script, order=order), **data)
    solution = qols.adapt(problem, goal=goal, accuracy=accuracy)
    found = solution.measure(goal)
    assert solution.history[0].shape_error > accuracy * exact
    assert abs(found.value - exact) <= found.error + found.shape_error <= accuracy * found.value
    assert found.guaranteed


def test_the_model_follows_a_change_of_units(read):
    domain, goal = read(DISC, order=2), goals.integral(1.0)
    domain.mesh.geometry.x[:, :2] = 1e-3 * domain.mesh.geometry.x[:, :2] + 5e-3
    problem = qols.EllipticProblem(domain, source=1.0, dirichlet=0.0)
    solution = qols.adapt(problem, goal=goal, accuracy=1e-5)
    found = solution.measure(goal)
    assert abs(found.value - np.pi / 8e12) <= found.error + found.shape_error <= 1e-5 * found.value
    assert solution.evaluate([[5e-3, 5e-3]])[0] == pytest.approx(0.25e-6, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("tie", ["Function", "part of a face"])
def test_data_that_are_tied_to_the_first_mesh_leave_the_gap_open_and_say_so(read, tie):
    domain = read(DISC, order=2)
    source, held = fem.Function(fem.functionspace(domain.mesh, ("P", 1))), lambda x: x[0] < 0.5
    source.x.array[:] = 1
    data = {"source": source, "dirichlet": 0.0}
    data = data if tie == "Function" else {"source": 1.0, "dirichlet": {held: 0.0}}
    with pytest.warns(RuntimeWarning, match=f"not met on the true shape.*{tie}"):
        qols.adapt(qols.EllipticProblem(domain, **data), goal=goals.mean(), accuracy=2e-5)


def test_a_run_that_was_meshed_again_resumes_on_its_own_mesh(read, shared_tmp_path):
    script, data, goal, _ = KNOWN["torsion"]
    problem, path = qols.EllipticProblem(read(script, order=2), **data), shared_tmp_path / "run.h5"
    first = qols.adapt(problem, goal=goal, accuracy=1e-5, checkpoint=path)
    with warnings.catch_warnings(action="error"):
        second = qols.adapt(problem, goal=goal, accuracy=1e-5, resume=path)
    assert first.history[0].cells < first.history[-1].cells
    assert [level.dofs for level in second.history] == [level.dofs for level in first.history]


@pytest.mark.parallel
def test_a_released_checkpoint_of_a_cad_part_resumes_from_todays_first_mesh():
    """Version 0.2.0 wrote it, for the same problem at an accuracy of 1e-3 and degree 2."""
    folder, goal = Path(__file__).parent / "released", goals.mean()
    problem = qols.EllipticProblem(
        qols.read_mesh(folder / "keyhole.geo"), source=1.0, dirichlet=0.0
    )
    stored = qols.load(folder / "keyhole.h5").history
    with pytest.warns(UserWarning, match="another first mesh"):
        solution = qols.adapt(problem, goal=goal, accuracy=1e-4, resume=folder / "keyhole.h5")
    assert solution.history[: len(stored) - 1] == stored[:-1]
    assert stored[-1].cells / 3 < solution.history[len(stored) - 1].cells < 3 * stored[-1].cells
    assert abs(solution.measure(goal).value - stored[-1].value) <= stored[-1].error


@pytest.mark.parallel
def test_a_run_keeps_its_refinement_when_it_meshes_again(read):
    script = DISC + "Rectangle(2) = {0, 0, 0, 2, 2};"
    domain = read(script + "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}", order=2)
    problem, sizes = qols.EllipticProblem(domain, source=1.0, dirichlet=0.0), []

    def record(solution):
        mesh = solution.domain.mesh
        sizes.append((gap_of(solution.domain).model, -largest(WORLD, -diameters(mesh))))

    qols.adapt(problem, goal=goals.integral(1.0), accuracy=1e-4, callback=record, progress=False)
    steps = [new / old for (a, old), (b, new) in pairwise(sizes) if a is not b]
    assert steps and max(steps) < 2
