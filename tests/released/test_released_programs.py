"""The examples and demos of each release, as they were written, still run. Never edit them.

A release's folder leaves out the programs whose code an earlier folder has.
"""

import sys
from pathlib import Path

import pytest

import qols_fenicsx as qols
from qols_fenicsx.output.plotting import can_render, plot_mesh
from qols_fenicsx.output.probing import evaluate

HERE = Path(__file__).parent
DEMOS = HERE.parents[1] / "demos"
pytestmark = pytest.mark.skipif(not can_render(), reason="PyVista needs a display or libEGL")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = {"__name__": "__main__", "__file__": str(DEMOS / Path(name).name)}
        exec(compile((HERE / f"{name}.py.txt").read_text("utf-8"), name, "exec"), variables)
        return variables

    return run


def test_the_first_readme_and_the_two_documented_imports(run, tmp_path):
    solution = run("0.1.0/page_readme")["solution"]
    assert solution.estimator <= 1e-2
    assert evaluate(solution.u, [[0, 0.5]]) == pytest.approx([0.25], abs=1e-3)
    plot_mesh(solution.domain.mesh, tmp_path / "mesh.png")
    assert (tmp_path / "mesh.png").stat().st_size > 1000


@pytest.mark.parametrize("page", ["guide", "formulations", "files", "solvers"])
def test_the_first_manual(run, page):
    assert "qols" in run(f"0.1.0/page_{page}")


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
def test_the_first_demos(run, tmp_path, demo):
    run(*f"0.1.0/demo_{demo}".split())
    assert list(tmp_path.glob("results/*.png"))


def capped(function, **caps):
    """The function, with these keywords in place of the caller's."""
    return lambda *arguments, **keywords: function(*arguments, **keywords | caps)


def test_the_second_readme(run, tmp_path, monkeypatch):
    pytest.importorskip("gmsh")
    (tmp_path / "demos").symlink_to(DEMOS)
    monkeypatch.setattr(qols, "adapt", capped(qols.adapt, accuracy=1e-3))
    found = run("0.2.0/page_readme")
    temperature = found["solution"].measure(found["goal"])
    assert temperature.guaranteed and abs(temperature.value - 70.8644) <= temperature.error < 0.071


def test_the_second_neural_page(run, tmp_path, monkeypatch):
    pytest.importorskip("torch")
    from qols_fenicsx import nn

    train = nn.train

    def briefly(*arguments, **keywords):
        # The page resumes from epoch 100 to 200.
        epochs = 2 if "resume" in keywords else 1
        return train(*arguments, **keywords | {"epochs": epochs})

    monkeypatch.setattr(nn, "train", briefly)
    found = run("0.2.0/page_neural")
    assert found["flow"].model.pressure([[0.25, 0.5]]).shape == (1,)
    assert (tmp_path / "slice.png").exists() and (tmp_path / "run.pt").exists()


def is_edited(demo):
    """Until a demo is edited, its own test runs the released text."""
    released, present = HERE / f"0.2.0/{demo}.py.txt", DEMOS / f"{demo}.py"
    return not present.exists() or present.read_bytes() != released.read_bytes()


PAGES = ["accuracy", "curved", "files", "flows_and_solids", "guide", "meshes", "recipes"]
SIZES = {
    "demo_bracket": "--accuracy 0.5",
    "demo_brinkman": "--max-dofs 500",
    "demo_cad": "--accuracy 1e-3",
    "demo_cylinder": "--accuracy 2e-2",
    "demo_heat": "--accuracy 1e-3",
    "demo_junction": "--accuracy 0.5",
    "demo_neural": "--epochs 2 --steps 1",
}


@pytest.mark.parametrize("name", [*(f"page_{page}" for page in PAGES), *filter(is_edited, SIZES)])
def test_the_second_manual_and_demos(run, tmp_path, name):
    """The pages check their own results, and each demo ends with a picture."""
    if name == "demo_neural":
        pytest.importorskip("torch")
    found = run(f"0.2.0/{name}", *SIZES.get(name, "").split())
    assert list(tmp_path.rglob("*.png")) if name in SIZES else found["qols"] is qols


@pytest.mark.parametrize("page", ["guide", "recipes", "flows_and_solids", "formulations"])
def test_the_third_manual(run, tmp_path, page):
    (tmp_path / "demos").symlink_to(DEMOS)
    assert run(f"0.3.0/page_{page}")["qols"] is qols


def test_a_solution_with_a_joint_that_the_third_release_stored():
    """Two materials of unit diffusion meet at x = 0.5 with h = 1, and u is 0 and 2 at the ends."""
    stored = qols.load(HERE / "0.3.0" / "joint.h5")
    sides = [stored.evaluate([[0.5, 0.3]], within=material)[0] for material in (1, 2)]
    assert sides == pytest.approx([0.5, 1.5])
    assert stored.evaluate([[0.2, 0.2]], "flux")[0] == pytest.approx([1, 0], abs=1e-12)
