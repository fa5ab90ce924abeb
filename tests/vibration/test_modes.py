"""The bars of natural frequencies enclose known values."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from helpers import WORLD, box, integral, side, warped

import qols_fenicsx as qols

pytest.importorskip("slepc4py")


def modes(*arguments, **keywords):
    return qols.modes(*arguments, **keywords, progress=False)


def encloses(found, exact, doubt=0.0):
    pairs = zip(found, exact, strict=True)
    return all(abs(q.value - x) <= q.error + q.shape_error + doubt * x for q, x in pairs)


def tapered(comm):
    mesh = dmesh.create_rectangle(comm, [(0, -0.5), (10, 0.5)], (4, 2))
    mesh.geometry.x[:, 1] *= 5 - 0.4 * mesh.geometry.x[:, 0]
    steel = {"young": 200e9, "poisson": 0.3, "density": 8000, "plane": "stress"}
    return qols.ElasticityProblem(qols.Domain(mesh), **steel, displacement={side(0, 0): (0, 0)})


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5, 1e-7])
def test_the_l_shaped_membrane(accuracy):
    found = modes(qols.examples.l_shape(), 3, accuracy)
    assert encloses(found.eigenvalues, [9.6397238440, 15.1972519265, 2 * np.pi**2])
    assert encloses(found.frequencies[2:], [np.sqrt(0.5)])
    assert max(q.relative for q in found.frequencies) <= accuracy
    assert found.history[-1].dofs < 6000


@pytest.mark.parallel
def test_nafems_fv32_on_any_ranks():
    found, alone = (modes(tapered(comm), 6, 1e-3) for comm in (WORLD, MPI.COMM_SELF))
    # NGSolve's, at order 7 on a graded mesh. The published values are up to 5e-4 higher.
    converged = [44.617015, 130.00945, 162.68874, 245.98579, 379.71699, 391.40418]
    assert encloses(found.frequencies, converged)
    assert encloses(found.frequencies, [44.623, 130.03, 162.70, 246.05, 379.90, 391.44], 5e-4)
    for ours, other in zip(found.frequencies, alone.frequencies, strict=True):
        assert abs(ours.value - other.value) < 0.02 * ours.error
    tips = (own.shapes[0].evaluate([(10, 0)]) for own in (found, alone))
    assert next(tips) == pytest.approx(next(tips), abs=1e-5)


@pytest.mark.parallel
def test_no_copy_of_a_multiple_eigenvalue_is_missed():
    """The mesh has the symmetries of the square, and the constant has no energy."""
    domain = qols.Domain(box(2, 2, diagonal=dmesh.DiagonalType.crossed))
    found = modes(qols.EllipticProblem(domain), 6, 1e-5)
    assert encloses(found.eigenvalues, np.pi**2 * np.array([1, 1, 2, 4, 4, 5]))
    gram = [[integral(a.u * b.u * ufl.dx) for a in found.shapes[:2]] for b in found.shapes[:2]]
    assert gram == pytest.approx(np.eye(2), abs=1e-8)


def test_a_free_body_turns_about_its_centre_of_mass():
    """Without Poisson's effect, a strip of two materials of one wave speed is a rod."""
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (1, 0.5)], (4, 2)))
    heavy = lambda x: ufl.conditional(x[0] < 0.5, 1.0, 5.0)  # noqa: E731
    cold = {"young": heavy, "poisson": 0, "density": heavy}
    found = modes(qols.ElasticityProblem(domain, **cold, expansion=1, temperature=9), 2, 1e-3)
    assert encloses(found.frequencies[1:], [0.5]) and found.frequencies[0].value > 0.1
    assert found.shapes[1].evaluate([(0, 0.2)], "stress") == pytest.approx(0, abs=1e-3)


@pytest.mark.parallel
def test_an_incompressible_solid_has_the_eigenvalues_of_stokes():
    rubber = {"young": 3, "poisson": 0.5, "density": 1, "displacement": (0, 0)}
    found = modes(qols.ElasticityProblem(warped(2, 4), **rubber), 3, 1e-4)
    assert encloses(found.eigenvalues, [52.3446912, 92.1243939, 92.1243939])


def test_a_free_tube_twists(tmp_path):
    pytest.importorskip("gmsh")
    (path := tmp_path / "tube.geo").write_text(
        'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 6, 1};'
        "Cylinder(2) = {0, 0, 0, 0, 0, 6, 0.5};"
        "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"
    )
    tube = qols.ElasticityProblem(qols.read_mesh(path), young=2.6, poisson=0.3, density=1)
    found = modes(tube, 3, 1e-3, degree=4)
    first, second, twist = found.frequencies
    assert encloses([twist], [1 / 12]) and encloses([first], [second.value])
    assert 0.05 < first.value < 0.08


def test_the_shapes_are_written_and_have_no_bars(tmp_path):
    found = modes(tapered(WORLD), 2, 0.1)
    assert b'"mode_1"' in found.write(tmp_path / "all").read_bytes()[:2000]
    assert b'"von_mises"' in found.shapes[1].write(tmp_path / "one").read_bytes()[:2000]
    assert "frequency 1: 130." in repr(found)
    with pytest.raises(ValueError, match="no size of its own"):
        found.shapes[0].measure(qols.goals.maximum("u"))
    with pytest.warns(RuntimeWarning, match="Set max_dofs"):
        modes(tapered(WORLD), 1, 1e-9, max_dofs=10)


def test_what_has_no_modes_is_refused(monkeypatch):
    domain, solid = warped(2), {"young": 1, "poisson": 0.3}
    for problem, words in (
        (qols.ElasticityProblem(domain, **solid), "density"),
        (qols.ElasticityProblem(domain, **solid, density=0), "zero everywhere"),
        (qols.EllipticProblem(domain, advection=(1, 0), dirichlet=0), "unsymmetric"),
        (qols.StokesProblem(domain, velocity=(0, 0)), "no inertia"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            modes(problem, 1, 0.1)
    with pytest.raises(ValueError, match="count must be a whole number"):
        modes(tapered(WORLD), 0, 0.1)
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="needs slepc4py"):
        modes(tapered(WORLD), 1, 0.1)


def test_a_slender_beam_has_its_round_off_in_its_bar():
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (1, 1e-3)], (12, 1)))
    beam = qols.ElasticityProblem(domain, young=12e6, poisson=0, density=1)
    with pytest.warns(RuntimeWarning, match="resolution of floating point"):
        found = modes(beam, 1, 1e-6)
    # Shear and rotary inertia lower Euler and Bernoulli's value by about 1e-5.
    assert (
        encloses(found.eigenvalues, [4.73004074**4], 2e-5) and found.frequencies[0].relative < 1e-3
    )


def test_a_drum_is_meshed_again_until_its_shape_is_good_enough(tmp_path):
    pytest.importorskip("gmsh")
    (path := tmp_path / "drum.geo").write_text('SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};')
    found = modes(qols.EllipticProblem(qols.read_mesh(path), dirichlet=0, capacity=2), 1, 1e-6)
    (lowest,), exact = found.frequencies, 2.404825557695773 / np.sqrt(8) / np.pi
    assert encloses([lowest], [exact]) and lowest.error + lowest.shape_error <= 1e-6 * exact
    first = found.history[0]
    assert abs(first.value - exact) == pytest.approx(first.shape_error / 1.35, rel=0.3)


def test_a_slow_iteration_gives_way_to_a_factorisation(monkeypatch):
    monkeypatch.setattr("qols_fenicsx.la.cholesky.suits", lambda _: False)
    monkeypatch.setattr("qols_fenicsx.vibration.bars._WORTH", 0)
    iterated = modes(tapered(WORLD), 1, 1e-3)
    monkeypatch.setattr("qols_fenicsx.la.iteration._ITERATIONS_PER_DIGIT", 0.4)
    rescued = modes(tapered(WORLD), 1, 1e-3)
    assert [found.history[0].solver for found in (iterated, rescued)] == ["cg", "direct"]
    assert all(encloses(found.frequencies, [44.617015]) for found in (iterated, rescued))
