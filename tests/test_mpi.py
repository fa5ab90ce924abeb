"""Runs under mpirun: the tests marked parallel on three ranks, and faults on one rank."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@contextmanager
def one_core_if_short_of(ranks):
    """Ranks that share several cores spin on all of them. On one they take turns, at no loss."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if not 0 < len(cores) <= ranks:
        yield
        return
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    os.sched_setaffinity(0, [cores[worker % len(cores)]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def mpirun(ranks, *arguments, timeout):
    beside = Path(sys.executable).parent
    launcher = shutil.which("mpirun", path=f"{beside}{os.pathsep}{os.environ['PATH']}")
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "OMP_NUM_THREADS": "1",
        # With more ranks than cores, a waiting rank must give up its core.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "0",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    command = [launcher, "-n", str(ranks), sys.executable, *arguments]
    with one_core_if_short_of(ranks):
        return subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=timeout
        )


def test_parallel_tests_pass_on_three_ranks():
    arguments = ["-m", "parallel", "-xq", "-p", "no:cacheprovider", "--ignore", "tests/nn"]
    result = mpirun(3, "-m", "pytest", *arguments, timeout=3600)
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-2000:]
    assert result.stdout.count(" passed") == 3


def test_two_cells_on_four_ranks():
    script = """
from mpi4py import MPI
import dolfinx, qols_fenicsx as qols
domain = qols.Domain(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1))
problem = qols.EllipticProblem(domain, dirichlet={lambda x: x[0] == 0: 1.0, lambda x: x[0] == 1: 3})
for solver in ("minres", "direct"):
    assert abs(qols.solve(problem, solver=solver).evaluate([[0.25, 0.5]])[0] - 1.5) < 1e-7
solution = qols.adapt(problem, max_dofs=60, marking="uniform", progress=False)
assert abs(solution.evaluate([[0.25, 0.5]])[0] - 1.5) < 1e-7
"""
    result = mpirun(4, "-c", script, timeout=300)
    assert result.returncode == 0, result.stderr


def test_goals_are_measured_where_some_ranks_own_no_unknown():
    script = """
from mpi4py import MPI
import dolfinx, numpy as np, qols_fenicsx as qols
from qols_fenicsx import goals
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
x = dolfinx.mesh.compute_midpoints(mesh, 2, cells)
tags = dolfinx.mesh.meshtags(mesh, 2, cells, np.where(x[:, 0] > x[:, 1], 2, 1).astype(np.int32))
domain = qols.Domain(mesh, cell_tags=tags)
left, right, bottom, top = (lambda x, i=i, at=at: x[i] == at for i in (0, 1) for at in (0, 1))
heat = qols.EllipticProblem(domain, dirichlet={left: 1.0, right: 3.0})
joined = qols.EllipticProblem(
    domain, source={1: 0.0, 2: 4.0}, dirichlet={left: 0.0}, contact={(1, 2): 5.0}
)
solid = qols.ElasticityProblem(
    domain, young=2, poisson=0.3, plane="stress", symmetry=[left, bottom], traction={right: (1, 0)}
)
flow = qols.StokesProblem(
    domain, velocity={bottom: (0, 0)}, symmetry=[top], outflow={left: 3.0, right: 0.0}
)
for problem, goal, exact in [
    (heat, goals.mean(), 2),
    (heat, goals.maximum(), 3),
    (joined, goals.flux((1, 2)), 2),
    (solid, goals.point((1, 0.5), component=0), 0.5),
    (flow, goals.flux(right), 1),
]:
    found = qols.adapt(problem, goal=goal, accuracy=1e-2, progress=False).measure(goal)
    assert abs(found.value - exact) < 1e-6, (goal, found)
"""
    result = mpirun(4, "-c", script, timeout=300)
    assert result.returncode == 0, result.stderr


FAULTS = """
from mpi4py import MPI
import dolfinx, ufl, numpy as np, qols_fenicsx as qols
comm, mean = MPI.COMM_WORLD, qols.goals.mean()
domain = qols.Domain(dolfinx.mesh.create_unit_square(comm, 4, 4))
heat = qols.EllipticProblem(domain, source=1.0, dirichlet=0.0)
def local_class():
    class Mine(Exception):
        def __init__(self, place, rank):
            super().__init__(f"{place} on {rank}")
    return Mine
Mine = local_class()
def fail(here):
    if comm.rank == 1 and here == place:
        raise Mine(place, 1)
class Own(qols.Problem):
    def check(self):
        fail("check")
    def least_squares(self, degree, length_scale):
        fail("least_squares")
        ls, norm = qols.LeastSquares(self.domain), qols.H1Norm(1, 1)
        u = ls.unknown("u", ("P", 1), norm)
        ls.dual_residual("r", lambda v: fail("form") or (u - 1) * v * ufl.dx, 2, norm)
        return ls
    def derived(self, fields):
        return fail("derived") or {}
def block():
    with qols.Solver(heat, solver="direct") as solver:
        for _ in range(2):
            solver.solve()
            fail("block")
def adapt(callback):
    qols.adapt(heat, goal=mean, accuracy=1e-6, degree=2, callback=callback, progress=False)
runs = dict.fromkeys(["check", "least_squares", "form", "derived"], lambda: qols.solve(Own(domain)))
runs |= {
    "block": block,
    "callback": lambda: adapt(lambda s: fail("callback")),
    "measure": lambda: adapt(lambda s: (fail("measure"), s.certify(), s.evaluate([[0.5, 0.5]]))),
    "source": lambda: qols.EllipticProblem(domain, source=lambda x: fail("source") or np.sin(x[0])),
    "predicate": lambda: domain.area(lambda x: fail("predicate") or x[0] == 0),
}
"""


def test_every_rank_gets_the_users_own_exception_and_can_go_on():
    script = """
for place, run in runs.items():
    try:
        run()
    except Mine as error:
        assert str(error) == f"{place} on 1"
    else:
        raise AssertionError(place)
place = None
assert abs(qols.solve(Own(domain)).evaluate([[0.5, 0.5]])[0] - 1) < 1e-6
"""
    result = mpirun(2, "-c", FAULTS + script, timeout=200)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "run",
    [
        "adapt(lambda s: fail(place))",
        "adapt(lambda s: (fail(place), comm.Barrier()))",
        "with closing(qols.Solver(heat, solver='direct')) as s: s.solve(), fail(place), s.solve()",
    ],
    ids=["uncaught", "in_a_collective_of_the_users", "in_a_clean_up"],
)
def test_an_exception_on_one_rank_ends_the_run(run):
    start = "from contextlib import closing\nplace, qols.failures._PATIENCE = 'alone', 0.5\n"
    result = mpirun(2, "-c", FAULTS + start + run, timeout=200)
    assert result.returncode != 0
    assert "Mine: alone on 1" in result.stderr
