"""A run that is broken off goes on from its checkpoint."""

import signal

import pytest
from test_mpi import mpirun

import qols_fenicsx as qols
from qols_fenicsx import examples, goals
from qols_fenicsx.domains.domain import labelled_of

RUN = """
import os, signal, sys
from mpi4py import MPI
import qols_fenicsx as qols

def kill(solution):
    if len(solution.history) == 4 and sys.argv[1] == "checkpoint":
        os.kill(os.getpid(), signal.SIGKILL)

keywords = {sys.argv[1]: sys.argv[2], "max_dofs": 1500, "rtol": 1e-11, "callback": kill}
qols.adapt(qols.examples.mixed_corner(), **keywords).save(sys.argv[2] + ".end")
"""


def cells(solution):
    return sorted(map(sorted, labelled_of(solution.domain).names.tolist()))


def test_a_run_killed_on_two_ranks_ends_on_the_same_mesh_on_one_or_three(tmp_path):
    path, keywords = tmp_path / "run.h5", {"max_dofs": 1500, "rtol": 1e-11}
    unbroken = qols.adapt(examples.mixed_corner(), **keywords)
    assert mpirun(2, "-c", RUN, "checkpoint", path, timeout=300).returncode in (signal.SIGKILL, 137)
    assert len(qols.load(path).history) == 4 < len(unbroken.history) - 1
    assert mpirun(3, "-c", RUN, "resume", path, timeout=300).returncode == 0
    for resumed in (
        qols.load(f"{path}.end"),
        qols.adapt(examples.mixed_corner(), resume=path, **keywords),
    ):
        assert cells(resumed) == cells(unbroken)
        assert [level.dofs for level in resumed.history] == [l.dofs for l in unbroken.history]
        assert resumed.estimator == pytest.approx(unbroken.estimator)


def test_a_resumed_run_solves_its_own_problem(tmp_path):
    domain, goal = examples.l_shape().domain, goals.mean()
    keywords = {"goal": goal, "accuracy": 1e-3, "degree": 2, "formulation": "second-order"}
    one, two = (qols.EllipticProblem(domain, source=g, dirichlet=0.0) for g in (1.0, 2.0))
    first = qols.adapt(one, checkpoint=tmp_path / "run.h5", **keywords)
    second = qols.adapt(two, resume=tmp_path / "run.h5", **keywords)
    assert cells(second) == cells(first)
    assert second.measure(goal).value == pytest.approx(2 * first.measure(goal).value, rel=1e-5)
    with pytest.raises(ValueError, match="another domain"):
        qols.adapt(examples.mixed_corner(), resume=tmp_path / "run.h5", **keywords)
