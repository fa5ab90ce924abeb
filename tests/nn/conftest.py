import importlib.util

import pytest

if importlib.util.find_spec("torch") is None:
    collect_ignore_glob = ["*test_nn_*.py"]


@pytest.fixture(autouse=True)
def one_thread_and_a_seed():
    import torch

    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture
def no_kernel(monkeypatch):
    """Train in torch operations: for a few epochs, that is quicker than to compile the kernel."""
    monkeypatch.setattr("qols_fenicsx.nn.networks.kernel.available", lambda network: False)


@pytest.fixture
def quick_estimator(monkeypatch):
    """A quarter of the points and a fifth of the Gaussians, for tests that are not about it."""
    monkeypatch.setattr("qols_fenicsx.nn.residuals.estimator._RULES", 4)
    monkeypatch.setattr("qols_fenicsx.nn.residuals.estimator._FUNCTIONS", 50)
