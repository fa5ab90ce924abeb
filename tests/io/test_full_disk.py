"""A writer that runs out of room raises on every rank, and spares the earlier files."""

import errno
import resource
from contextlib import contextmanager

from mpi4py import MPI

import pytest
from dolfinx.mesh import create_unit_square

import qols_fenicsx as qols
from qols_fenicsx.plot.screen import can_render

comm = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def solution():
    domain = qols.Domain(create_unit_square(comm, 12, 12))
    return qols.solve(qols.EllipticProblem(domain, dirichlet=0.0, source=1.0), degree=1)


@contextmanager
def room_for(size):
    """Make every write fail beyond this many bytes of a file."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def assert_fails_cleanly(write, path, shares):
    def files():
        comm.barrier()
        found = {file.name: file.read_bytes() for file in path.parent.iterdir()}
        comm.barrier()
        return found

    write(path)
    before = files()
    for share in shares:
        with pytest.raises(OSError, match=f"/{path.stem}") as caught:
            with room_for(int(share * len(before[path.name]))):
                write(path)
        assert caught.value.errno == errno.EFBIG and files() == before


@pytest.mark.parallel
@pytest.mark.parametrize(("writer", "name"), [("save", "plate.h5"), ("write", "plate.vtu")])
def test_results(solution, shared_tmp_path, writer, name):
    assert_fails_cleanly(
        getattr(solution, writer), shared_tmp_path / name, (0.001, 0.05, 0.5, 0.99)
    )


def test_a_chart(solution, tmp_path):
    pytest.importorskip("matplotlib")
    histories = {"run": solution.history}
    assert_fails_cleanly(
        lambda to: qols.plot_convergence(histories, path=to), tmp_path / "a.png", [0.5]
    )


@pytest.mark.skipif(not can_render(), reason="VTK has nothing to draw with")
def test_a_picture(solution, tmp_path):
    pytest.importorskip("pyvista")
    assert_fails_cleanly(lambda to: solution.plot(path=to), tmp_path / "u.png", [0.5])
