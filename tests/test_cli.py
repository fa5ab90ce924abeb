"""The `qols` command."""

import csv
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from qols_fenicsx.cli import main

pyvista = pytest.importorskip("pyvista")
ROOT = Path(__file__).parents[1]


def history(folder):
    with open(folder / "mixed-corner.csv") as file:
        return list(csv.DictReader(file))


def test_a_run_prints_its_table_and_writes_its_results(tmp_path, capsys):
    flags = ["--degree", "1", "--tol", "0.1", "--solver", "direct", "--output", str(tmp_path)]
    assert main(["run", "mixed-corner", *flags]) == 0
    assert "test unknowns" in capsys.readouterr().out
    levels = history(tmp_path)
    assert float(levels[0]["estimator"]) == pytest.approx(0.34295642)
    assert float(levels[-1]["estimator"]) <= 0.1
    grid = pyvista.read(tmp_path / "mixed-corner.vtu")
    assert grid.n_cells == int(levels[-1]["cells"])
    assert {"u", "flux", "indicators"} <= set(grid.array_names)


def test_a_run_to_an_accuracy_prints_and_writes_its_bound(tmp_path, capsys):
    assert main(["run", "mixed-corner", "--accuracy", "1e-2", "--output", str(tmp_path)]) == 0
    found = re.search(r"error ≤ (\S+), relative (\S+) \(guaranteed\)", capsys.readouterr().out)
    assert float(found[1]) == pytest.approx(float(history(tmp_path)[-1]["bound"]), rel=0.1)
    assert float(found[2]) <= 1e-2


def test_the_versions_are_those_in_use(capsys):
    assert main(["--version"]) == 0
    assert f"dolfinx {sys.modules['dolfinx'].__version__}" in capsys.readouterr().out


def test_an_unwritable_folder_is_reported_before_the_solve(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["run", "mixed-corner", "--output", str(tmp_path / "file" / "below")]) == 1
    printed = capsys.readouterr()
    assert "below" in printed.err
    assert printed.out == ""


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_leaves_its_last_level(tmp_path, stop):
    script = (
        "import signal, sys; from qols_fenicsx.cli import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    flags = ["run", "mixed-corner", "--tol", "1e-9", "--output", tmp_path]
    with subprocess.Popen([sys.executable, "-c", script, *flags], cwd=ROOT, stdout=-1) as run:
        for _ in range(6):
            run.stdout.readline()
        run.send_signal(stop)
        assert run.wait(timeout=100) in (130, -signal.SIGKILL)
    assert len(history(tmp_path)) >= 4
    assert pyvista.read(tmp_path / "mixed-corner.vtu").n_cells >= int(
        history(tmp_path)[-1]["cells"]
    )
