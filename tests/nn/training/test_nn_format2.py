"""Stored checkpoints of format 2 load and resume."""

import json
import runpy
from pathlib import Path

import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")

FOLDER = Path(__file__).with_name("format2")
WRITER = runpy.run_path(str(FOLDER / "write.py"))["FORMAT_1"]
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_loads_and_resumes_as_its_writer_would(name):
    path, (problem, options) = FOLDER / f"{name}.pt", WRITER["runs"]()[name]
    assert torch.load(path, weights_only=True)["version"] == 2
    model = nn.load(path, network=options["network"] if name == "adaptive" else None)
    expected = torch.tensor(EXPECTED[name]["outputs"], dtype=torch.float64)
    torch.testing.assert_close(model(WRITER["POINTS"]), expected, rtol=1e-5, atol=1e-6)
    losses = [record.loss for record in nn.train(problem, epochs=5, resume=path, **options).history]
    assert losses == pytest.approx(EXPECTED[name]["losses"], rel=1e-4)
