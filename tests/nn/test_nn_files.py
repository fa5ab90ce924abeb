"""Checkpoints and pictures in the home folder, and on a disk that is full."""

import resource
from contextlib import contextmanager

import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")


def train(epochs, **options):
    problem = nn.Problem(nn.Boxes([([0], [1])]), source=1.0, dirichlet=0.0)
    torch.manual_seed(0)
    network = nn.MLP(1, 1, width=4, layers=1)
    return nn.train(problem, method="pinn", network=network, epochs=epochs, **options)


@contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_paths_may_start_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    train(1, checkpoint="~/first.pt")
    result = train(2, resume="~/first.pt")
    result.save("~/second.pt")
    assert nn.load("~/second.pt").u([[0.5]]) == result.u([[0.5]])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first.pt", "second.pt"]


def test_a_full_disk_loses_neither_the_run_nor_its_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("qols_fenicsx.nn.training.loop._CHECKPOINT_INTERVAL", 0)
    train(1, checkpoint=(path := tmp_path / "run.pt"))
    before = path.read_bytes()
    with pytest.warns(RuntimeWarning, match="checkpoint was not written"):
        with pytest.raises(OSError, match=r"run\.pt'") as caught, full_disk():
            train(3, checkpoint=path)
    assert len(caught.value.result.history) == 3
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_a_full_disk_spares_the_last_picture(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib.pyplot")
    monkeypatch.setenv("HOME", str(tmp_path))
    result, path = train(1), tmp_path / "u.png"
    result.plot("~/u")
    before = path.read_bytes()
    with pytest.raises(OSError, match=r"u\.png'"), full_disk():
        result.plot(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before
