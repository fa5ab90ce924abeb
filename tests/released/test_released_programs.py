"""The examples and demos of version 0.1.0, as they were written, still run. Never edit them."""

import sys
from pathlib import Path

import pytest

from qols_fenicsx.output.plotting import can_render, plot_mesh
from qols_fenicsx.output.probing import evaluate

HERE = Path(__file__).parent
pytestmark = pytest.mark.skipif(not can_render(), reason="PyVista needs a display or libEGL")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = {"__name__": "__main__", "__file__": str(HERE.parents[1] / "demos" / name)}
        exec(compile((HERE / f"{name}.py.txt").read_text("utf-8"), name, "exec"), variables)
        return variables

    return run


def test_the_readme_and_the_two_documented_imports(run, tmp_path):
    solution = run("page_readme")["solution"]
    assert solution.estimator <= 1e-2
    assert evaluate(solution.u, [[0, 0.5]]) == pytest.approx([0.25], abs=1e-3)
    plot_mesh(solution.domain.mesh, tmp_path / "mesh.png")
    assert (tmp_path / "mesh.png").stat().st_size > 1000


@pytest.mark.parametrize("page", ["guide", "formulations", "files", "solvers"])
def test_the_manual(run, page):
    assert "qols" in run(f"page_{page}")


@pytest.mark.parametrize(
    "demo",
    [
        "elasticity --max-dofs 500",
        "fichera --degree 1 --max-dofs 1000",
        "formulations --max-dofs 400",
        "heat --max-dofs 2000",
        "mixed_corner --max-dofs 400",
        "stokes --max-dofs 2000",
    ],
)
def test_the_demos(run, tmp_path, demo):
    run(*f"demo_{demo}".split())
    assert list(tmp_path.glob("results/*.png"))
