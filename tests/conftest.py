import gc
import importlib.util
from pathlib import Path

from mpi4py import MPI  # Loaded first, since DOLFINx and PETSc bind to its MPI library.

import pytest

pytest_plugins = ["system_libraries"]

# PyTorch imports Triton late, and that crashes a process in which PyVista has drawn off screen.
if importlib.util.find_spec("triton"):
    importlib.import_module("triton")


@pytest.fixture
def shared_tmp_path(tmp_path):
    """One temporary folder for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.fixture
def multigrid(monkeypatch):
    """Use cycles in every block, even the test blocks that 2D runs factorise at any usual size."""
    monkeypatch.setattr("qols_fenicsx.la.cholesky.limit", lambda *_: 100)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    """Free a test's communicators on all ranks before the next test starts."""
    result = yield
    collect_and_freeze()
    MPI.COMM_WORLD.Barrier()
    return result


def pytest_collection_modifyitems(items):
    """Start the long run on three ranks first, while another worker has the serial tests.

    A worker that is done takes tests from the end of another's share. So it comes last to those
    marked parallel, whose forms the three ranks have compiled by then.
    """
    items.sort(
        key=lambda item: (
            item.name != "test_parallel_tests_pass_on_three_ranks",
            not item.get_closest_marker("parallel"),
        )
    )


def pytest_collection_finish():
    collect_and_freeze()


def collect_and_freeze():
    """Spare later collections the objects that are left, such as imports and compiled forms."""
    gc.collect()
    gc.freeze()
