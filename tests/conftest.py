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
    for limits in (
        "UP_TO",
        "HDIV_UP_TO",
        "TESTS_UP_TO",
        "STIFF_UP_TO",
        "SADDLE_POINT_UP_TO",
        "ELASTIC_UP_TO",
    ):
        monkeypatch.setattr(f"qols_fenicsx.la.cholesky.{limits}", {2: 100, 3: 100})


@pytest.fixture(autouse=True)
def ranks_in_step(request):
    """Free a parallel test's communicators on all ranks before the next test starts."""
    yield
    if request.node.get_closest_marker("parallel") and MPI.COMM_WORLD.size > 1:
        gc.collect()
        MPI.COMM_WORLD.barrier()


def pytest_collection_modifyitems(items):
    """Run on three ranks last, when the forms are compiled and no rank has to wait for that."""
    items.sort(key=lambda item: item.name == "test_parallel_tests_pass_on_three_ranks")


def pytest_collection_finish():
    """Spare every garbage collection the objects that the imports have made."""
    gc.collect()
    gc.freeze()
