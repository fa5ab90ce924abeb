"""Checkpoints written by release 0.1.0 load and resume."""

import json
import runpy
from pathlib import Path

import pytest
import torch

from qols_fenicsx import nn

pytestmark = pytest.mark.usefixtures("no_kernel")

FOLDER = Path(__file__).with_name("format1")
WRITER = runpy.run_path(str(FOLDER / "write.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_loads_the_model_that_was_saved(name):
    network = WRITER["runs"]()[name][1]["network"] if name == "adaptive" else None
    found = nn.load(FOLDER / f"{name}.pt", network=network)(WRITER["POINTS"])
    expected = torch.tensor(EXPECTED[name]["outputs"], dtype=torch.float64)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


# The release integrated on the children of the adaptive cells.
@pytest.mark.parametrize(
    ("name", "tolerance"), [("adamw", 1e-4), ("stokes", 1e-4), ("adaptive", 1e-2)]
)
def test_adamw_resumes_as_the_release_would(name, tolerance):
    problem, options = WRITER["runs"]()[name]
    result = nn.train(problem, epochs=5, resume=FOLDER / f"{name}.pt", **options)
    losses = [record.loss for record in result.history]
    assert losses == pytest.approx(EXPECTED[name]["losses"], rel=tolerance)


def test_gauss_newton_resumes_although_its_defaults_have_changed(tmp_path):
    problem, _ = nn.examples.l_shape()
    options = dict(method="qols2", optimizer="gauss-newton", checkpoint=tmp_path / "run.pt")
    nn.train(problem, epochs=4, resume=FOLDER / "gauss-newton.pt", **options)
    result = nn.train(problem, epochs=6, resume=tmp_path / "run.pt", **options)
    losses, expected = (
        [record.loss for record in result.history],
        EXPECTED["gauss-newton"]["losses"],
    )
    # A loss is that before its step, so the fourth is the last that the steps of old decide.
    assert losses[:4] == pytest.approx(expected[:4], rel=1e-8)
    assert losses[-1] < losses[3]
