"""The demo, the manual's examples, and what importing the module needs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("no_kernel", "quick_estimator")

ROOT = Path(__file__).parents[2]


def test_demo(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("agg")
    figure = tmp_path / "neural.png"
    options = [
        "--epochs",
        "40",
        "--steps",
        "8",
        "--methods",
        "pinn",
        "--output",
        str(figure),
    ]
    monkeypatch.setattr(sys, "argv", ["demo_neural.py", *options])
    runpy.run_path(str(ROOT / "demos" / "demo_neural.py"), run_name="__main__")
    output = capsys.readouterr().out
    pinn, gauss_newton = map(float, re.findall(r"squared H1 error (\S+)", output))
    assert pinn < 0.7  # the squared norm of the solution is 2.9
    assert gauss_newton < 2e-2
    assert 0.8 < float(re.search(r"estimator / error = (\S+)", output)[1]) < 2
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_manual(tmp_path, monkeypatch):
    """The examples run in order, with each training cut to one short epoch."""
    pytest.importorskip("matplotlib")
    from qols_fenicsx import nn

    train, results = nn.train, []

    def shortened(problem, **options):
        options.setdefault("optimizer", nn.AdamW(interior_points=50, boundary_points=50))
        results.append(train(problem, **{**options, "epochs": 1}))
        return results[-1]

    monkeypatch.setattr(nn, "train", shortened)
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs" / "neural.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", manual, flags=re.DOTALL))
    exec(code, {})
    assert [result.status for result in results] == ["finished"] * code.count("nn.train(")


def run_without(module, code):
    code = f"import sys; sys.modules[{module!r}] = None; {code}"
    return subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)


def test_trains_without_dolfinx():
    code = (
        "from qols_fenicsx import nn; problem, _ = nn.examples.l_shape();"
        "print(nn.train(problem, method='pinn', optimizer='gauss-newton', epochs=1).status)"
    )
    assert run_without("dolfinx", code).stdout == "finished\n"


def test_names_the_extra_without_torch():
    assert 'pip install ".[nn]"' in run_without("torch", "import qols_fenicsx.nn").stderr
