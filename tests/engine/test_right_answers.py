"""The default settings give the right answer, however the data are scaled, or they raise."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from helpers import WORLD, box, integral, scattered, side

import qols_fenicsx as qols
from qols_fenicsx.la import cholesky, direct


def drawn(seed):
    """Three layers in series, whose solution is piecewise linear, with a drawn mix of conditions.

    Returns the problem, its solution, the flux, the drop of u across the layers, and the share of
    the gradient in the best conductor that the last digit of u makes.
    """
    rng = np.random.default_rng(seed)
    dim, length = 2 + seed % 2, 10 ** rng.uniform(-6, 3)
    mesh = scattered(dim, seed, cuts=(0.3, 0.6))
    mesh.geometry.x[:] *= length
    domain = qols.Domain(mesh)
    a = 10 ** (rng.uniform(-6, 6) + rng.permutation([0, rng.uniform(0, 10), 10 * (seed % 3 > 0)]))
    drop = 10 ** rng.uniform(-3, 3)
    resistances = length * np.diff([0, 0.3, 0.6, 1]) / a
    current = drop / resistances.sum()
    values = drop * rng.choice([0, 1, 300]) + current * np.cumsum([0, *resistances])

    def constant(value):
        return fem.Constant(mesh, np.float64(value))

    def layers(x, first, second, third):
        later = ufl.conditional(x[0] < constant(0.6 * length), second, third)
        return ufl.conditional(x[0] < constant(0.3 * length), first, later)

    x = ufl.SpatialCoordinate(mesh)
    starts = zip(values, current / a, length * np.array([0, 0.3, 0.6]), strict=False)
    u = layers(x, *(constant(v) + constant(s) * (x[0] - constant(at)) for v, s, at in starts))
    left, right = (lambda p, at=at: np.isclose(p[0] / length, at) for at in (0, 1))
    alpha = 10 ** rng.uniform(-2, 2) / resistances.sum()
    conditions = [
        {"dirichlet": {left: values[0], right: values[3]}},
        {"dirichlet": {left: values[0]}, "neumann": {right: current}},
        {"robin": {left: (alpha, alpha * values[0] - current)}, "neumann": {right: current}},
        {"dirichlet": {left: values[0]}, "robin": {right: (alpha, alpha * values[3] + current)}},
    ][seed // 2 % 4]
    diffusion = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda p: a[np.searchsorted([0.3, 0.6], p[0] / length)])
    digit = np.spacing(values.max()) / (current * resistances.min())
    return qols.EllipticProblem(domain, diffusion=diffusion, **conditions), u, current, drop, digit


@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.parallel] * (s in (1, 2))) for s in range(24)]
)
def test_solutions_in_the_trial_space_come_back(seed):
    problem, u, current, drop, digit = drawn(seed)
    solution, mesh = qols.solve(problem), problem.domain.mesh
    volume = integral(fem.Constant(mesh, 1.0) * ufl.dx)
    flux = fem.Constant(mesh, current * np.eye(mesh.topology.dim)[0])
    assert np.sqrt(integral((solution.u - u) ** 2 * ufl.dx) / volume) < 1e-7 * drop
    allowed = (1e-7 + 20 * digit) * current
    assert np.sqrt(integral((solution.flux - flux) ** 2 * ufl.dx) / volume) < allowed


@pytest.mark.parametrize("formulation", [None, "vorticity"])
def test_gravity_does_not_move_water(formulation):
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (4, 1)], (8, 2)))
    problem = qols.StokesProblem(
        domain, viscosity=1e-3, force=(0, -9810), velocity=lambda x: (4e-3 * x[1] * (1 - x[1]), 0)
    )
    speed = qols.solve(problem, formulation=formulation).evaluate([[2, 0.5]])[0]
    assert speed == pytest.approx([1e-3, 0], abs=1e-7)


@pytest.mark.parametrize("formulation", [None, "vorticity"])
def test_the_direct_solver_carries_a_flow_down_a_long_channel(formulation):
    domain = qols.Domain(dmesh.create_rectangle(WORLD, [(0, 0), (1000, 1)], (250, 1)))
    problem = qols.StokesProblem(domain, velocity=lambda x: (6 * x[1] * (1 - x[1]), 0))
    solution = qols.solve(problem, solver="direct", formulation=formulation)
    assert solution.evaluate([[500, 0.5]])[0, 0] == pytest.approx(1.5, rel=1e-6)


def test_a_refinement_that_stalls_is_refused(monkeypatch):
    exact = direct.factorised

    def poor(*arguments):
        solve = exact(*arguments)
        return lambda b: 0.1 * solve(b)

    monkeypatch.setattr(direct, "factorised", poor)
    with pytest.raises(qols.ConvergenceError, match="stalled"):
        qols.solve(qols.examples.l_shape(), solver="direct")


def test_a_refinement_that_stalls_within_the_estimator_warns(monkeypatch):
    exact, rng = direct.factorised, np.random.default_rng(0)

    def noisy(*arguments):
        solve = exact(*arguments)
        return lambda b: solve(b) + 2e-6 * rng.normal(size=len(b))

    problem = qols.examples.l_shape().refined(2)
    expected = qols.solve(problem, degree=3).estimator
    monkeypatch.setattr(direct, "factorised", noisy)
    with pytest.warns(RuntimeWarning, match="algebraic error"):
        found = qols.solve(problem, degree=3, solver="direct").estimator
    assert found == pytest.approx(expected, rel=0.03)


def eddy(peclet):
    return qols.EllipticProblem(
        qols.Domain(box(2, 2)),
        advection=lambda x: (peclet * (x[1] - 0.5), peclet * (0.5 - x[0])),
        source=1.0,
        dirichlet=0.0,
    )


def test_a_switch_of_solver_is_recorded_and_shown(capsys):
    solution = qols.adapt(eddy(1e4).refined(7), max_dofs=8000)
    switched = next(level for level in solution.history if level.solver == "direct")
    assert switched.iterations > 100
    assert capsys.readouterr().out.count("switched to the direct solver") == 1


def test_the_usual_options_for_a_direct_solve_get_one():
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    solution = qols.solve(qols.examples.l_shape(), petsc_options=options)
    assert solution.history[0].solver == "direct"
    assert solution.estimator == pytest.approx(qols.solve(qols.examples.l_shape()).estimator)


def test_a_preconditioner_that_needs_entries_is_refused():
    with pytest.raises(ValueError, match='solver="direct"'):
        qols.solve(qols.examples.l_shape(), petsc_options={"pc_type": "gamg"})


def test_a_petsc_without_mumps_is_not_asked_for_it(monkeypatch):
    monkeypatch.setattr(cholesky, "HAS_MUMPS", False)
    with pytest.raises(ValueError, match="MUMPS"):
        qols.solve(qols.examples.l_shape(), solver="direct")
    slow = qols.solve(eddy(300.0).refined(6))
    assert slow.history[0].solver == "minres"
    assert slow.iterations > 100


def test_a_solver_follows_a_mesh_that_is_moved():
    domain = qols.Domain(box(2, 2)).refined(2)
    problem = qols.EllipticProblem(domain, source=2.0, dirichlet={side(0, 0): 0.0})
    with qols.Solver(problem) as solver:
        assert solver.solve().evaluate([[1, 0]]) == pytest.approx([1])
        domain.mesh.geometry.x[:] *= 3
        assert solver.solve().evaluate([[3, 0]]) == pytest.approx([9])


def test_a_mistake_in_any_call_does_not_hang_the_next(tmp_path):
    script = """
from mpi4py import MPI
from dolfinx.mesh import create_unit_square
import qols_fenicsx as qols
domain = lambda: qols.Domain(create_unit_square(MPI.COMM_WORLD, 2, 2))
problem = lambda: qols.EllipticProblem(domain(), dirichlet=0.0)
solved = lambda: qols.solve(problem())
calls = [
    lambda: domain().refined(time=1),
    lambda: domain().plot(pth=1),
    lambda: problem().refined(time=1),
    lambda: qols.EllipticProblem(domain(), dirichelt=0),
    lambda: qols.StokesProblem(domain(), speed=0),
    lambda: qols.ElasticityProblem(domain(), youngs=1),
    lambda: qols.solve(problem(), degre=2),
    lambda: qols.Solver(problem(), degre=2),
    lambda: qols.adapt(problem(), tolerance=1),
    lambda: qols.inf_sup(problem().least_squares(1, 1.0), coarse=True),
    lambda: qols.read_mesh("none.msh", domain().mesh.comm, curve=True),
    lambda: solved().evaluate(point=1),
    lambda: solved().write(pth=1),
    lambda: solved().plot(wat=1),
    lambda: solved().certify(1, 2, 3),
    lambda: solved().measure(),
    lambda: solved().save(),
    lambda: qols.load(solved().save("kept"), com=1),
]
for call in 2 * calls:
    try:
        call()
    except TypeError:
        print(end=".")
"""
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert result.stdout == 36 * ".", result.stderr
