"""A stored checkpoint with an interface loads and resumes, with that interface only."""

import json
import runpy
from pathlib import Path

import pytest
import torch

from qols_fenicsx import nn

FOLDER = Path(__file__).with_name("format3")
PATH, WRITER = FOLDER / "interface.pt", runpy.run_path(str(FOLDER / "write.py"))
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def test_loads_and_resumes_as_its_writer_would(tmp_path):
    model = nn.load(PATH, interface=WRITER["level"])
    expected = torch.tensor(EXPECTED["outputs"], dtype=torch.float64)
    with torch.inference_mode():
        torch.testing.assert_close(model(WRITER["POINTS"]), expected)
    result = nn.train(WRITER["problem"](), epochs=5, resume=PATH, **WRITER["OPTIONS"])
    assert [r.loss for r in result.history] == pytest.approx(EXPECTED["losses"], rel=1e-4)
    result.save(tmp_path / "run.pt")
    model = nn.load(tmp_path / "run.pt", interface=[WRITER["level"]])
    assert torch.equal(model(WRITER["POINTS"]), result.model(WRITER["POINTS"]))


def test_another_interface_is_refused():
    def other(x):
        return WRITER["level"](x) + 1e-3

    with pytest.raises(ValueError, match="Pass the same interface="):
        nn.load(PATH)
    with pytest.raises(ValueError, match="this one has other values"):
        nn.load(PATH, interface=other)
    with pytest.raises(ValueError, match="without an interface"):
        nn.load(FOLDER.with_name("format2") / "adamw.pt", interface=other)
    for interface in (other, None):
        with pytest.raises(ValueError, match="another problem"):
            nn.train(WRITER["problem"](interface), epochs=5, resume=PATH, **WRITER["OPTIONS"])
