"""Each rank's work and messages in one level of an adaptive run, or in its certificate.

PETSc counts its own operations and messages. Those inside MUMPS, DOLFINx and SCOTCH are not seen.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import qols_fenicsx as qols
from qols_fenicsx.bounds.equilibration import FluxEquilibrator
from qols_fenicsx.parallel import Route

COMM = MPI.COMM_WORLD
FACTORISATION = ("MatGetOrdering", "MatCholFctrSym", "MatCholFctrNum", "MatSolve")


class Counters:
    """Running totals on this rank."""

    def __init__(self) -> None:
        PETSc.Log.begin()
        self._event = PETSc.Log.Event("qols benchmark")
        self._event.begin()
        self._all_to_alls = self._bytes = 0

    @contextmanager
    def watching_routes(self) -> Iterator[None]:
        """Count the package's own exchanges."""
        plan, exchange = Route.__init__, Route._exchange

        def planned(*arguments: object) -> None:
            self._all_to_alls += 1
            plan(*arguments)

        def exchanged(route: Route, rows: np.ndarray, sent: np.ndarray, got: np.ndarray) -> object:
            self._all_to_alls += 1
            self._bytes += rows[:1].nbytes * (sent.sum() - sent[COMM.rank])
            return exchange(route, rows, sent, got)

        with patch.multiple(Route, __init__=planned, _exchange=exchanged):
            yield

    def read(self) -> dict[str, float]:
        self._event.end()
        info = self._event.getPerfInfo()
        self._event.begin()
        return {
            "seconds": info["time"],
            "in factors": sum(PETSc.Log.Event(e).getPerfInfo()["time"] for e in FACTORISATION),
            "Mflop": info["flops"] / 1e6,
            "messages": info["numMessages"],
            "message MB": info["messageLength"] / 1e6,
            "reductions": info["numReductions"],
            "all-to-alls": self._all_to_alls,
            "all-to-all MB": self._bytes / 1e6,
        }


def last_level(max_dofs: float) -> dict:
    """The most that any rank spends to refine and solve the last level of the example."""
    counters, readings = Counters(), []
    with counters.watching_routes():
        solution = qols.adapt(
            qols.examples.mixed_corner(),
            max_dofs=max_dofs,
            progress=False,
            callback=lambda _: readings.append(counters.read()),
        )
    before, after = readings[-2:]
    figures = {key: COMM.allreduce(float(after[key] - before[key]), MPI.MAX) for key in after}
    return figures | {
        "unknowns": solution.dofs,
        "test unknowns": solution.test_dofs,
        "iterations": solution.iterations,
    }


def certified_level(problem: qols.EllipticProblem, degree: int) -> dict:
    """The most that any rank spends to solve and certify once."""
    counters, found, close = Counters(), {}, FluxEquilibrator.close

    def closing(equilibrator: FluxEquilibrator) -> None:
        found.update(
            {"flux steps": equilibrator.steps, "cycles": equilibrator.balance.scheme.cycles}
        )
        close(equilibrator)

    with counters.watching_routes(), patch.object(FluxEquilibrator, "close", closing):
        before = counters.read()
        solution = qols.solve(problem, degree=degree, test_spaces="minimal")
        found |= {"bound": solution.certify().error, "iterations": solution.iterations}
        after = counters.read()
    return found | {key: COMM.allreduce(float(after[key] - before[key]), MPI.MAX) for key in after}
