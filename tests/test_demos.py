"""Each finite element demo runs at a small size, and its numbers agree with something known."""

import runpy
import sys
from pathlib import Path

import pytest

pytest.importorskip("mpi4py.MPI")  # It must load before DOLFINx.
pytest.importorskip("matplotlib")
pytest.importorskip("pyvista")

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import integral

import qols_fenicsx as qols
from qols_fenicsx.examples import exact
from qols_fenicsx.forms.evaluation import evaluate
from qols_fenicsx.plot.pictures import can_render

pytestmark = pytest.mark.skipif(not can_render(), reason="PyVista needs a display or libEGL")
DEMOS = Path(__file__).parents[1] / "demos"


@pytest.fixture
def demo(tmp_path, monkeypatch):
    """Run a demo with some arguments, and return its variables."""

    def run(name, arguments):
        script, output = str(DEMOS / f"demo_{name}.py"), tmp_path / "new" / "folder"
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, "--output", str(output), *arguments.split()])
        variables = runpy.run_path(script, run_name="__main__")
        assert list(output.glob("*.png"))
        return variables

    return run


def rate(sizes, errors):
    """The slope over the later half of a run."""
    half = (len(sizes) - 1) // 2
    return -np.polyfit(np.log(sizes[half:]), np.log(errors[half:]), 1)[0]


def test_mixed_corner_has_the_papers_rates(demo):
    found = demo("mixed_corner", "--max-dofs 1000")
    for (degree, refinement), slope in found["rates"].items():
        assert slope == pytest.approx(1 / 4 if refinement == "uniform" else degree / 2, rel=0.2)
    for effectivities in found["effectivities"].values():
        assert 0.6 < effectivities.min() <= effectivities.max() < 0.9
    # The exact flux has no divergence, so ‖div p‖ is itself a part of the error.
    assert (found["shares"] > 0).all() and (found["shares"][:, 1] < 1).all()


def test_heat_balances_and_agrees_with_galerkin(demo):
    found = demo("heat", "--accuracy 2e-5")
    watts = 1e5 * 0.008
    assert found["supplied"] == pytest.approx(watts, rel=1e-12)
    assert found["removed"] == pytest.approx(watts, rel=1e-12)

    domain = found["solution"].domain
    space = fem.functionspace(domain.mesh, ("P", 5))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(domain.mesh)
    k = ufl.conditional(ufl.And(abs(x[0]) < 0.01, x[1] < 0.003), 400.0, 200.0)
    underside = x[1] < 1e-9
    inflow = ufl.conditional(underside, ufl.conditional(abs(x[0]) < 0.004, 1e5, 0), 0)
    inflow -= ufl.conditional(underside, 0, 80.0) * (u - 25)
    form = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx - inflow * v * ufl.ds
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    galerkin = LinearProblem(*ufl.system(form), petsc_options_prefix="g_", petsc_options=options)
    field = galerkin.solve()
    expected = evaluate(field, [[0, 0], [0.021, 0.022]])
    assert [found["peak"], found["tip"]] == pytest.approx(expected, abs=0.01)
    is_chip = ufl.And(underside, abs(x[0]) < 0.004)
    mean = fem.assemble_scalar(fem.form(ufl.conditional(is_chip, field, 0) / 0.008 * ufl.ds))
    temperature = found["temperature"]
    assert temperature.guaranteed
    assert abs(temperature.value - mean) <= temperature.error <= 2e-5 * mean


def test_cad_certifies_the_chips_temperature(demo):
    temperature = demo("cad", "--accuracy 1e-3")["temperature"]
    assert temperature.guaranteed
    # A run to a tenth of this accuracy encloses it in 70.8644 ± 0.007.
    assert abs(temperature.value - 70.8644) + 0.007 <= temperature.error < 0.071
    assert len((DEMOS / "demo_cad.py").read_text().splitlines()) < 40


def test_formulations_are_optimal_and_a_small_penalty_is_not(demo):
    found = demo("formulations", "--max-dofs 2000")
    sizes, errors = found["sizes"], found["errors"]
    for name, levels in found["runs"].items():
        assert rate([level.dofs for level in levels], errors[name]) > 0.9
        assert errors[name][-1] < 0.02
    assert sizes["penalty 1"][-1] == found["runs"]["mild"][-1].dofs
    assert errors["penalty 1"][-1] > 2 * errors["mild"][-1]
    assert errors["penalty 10000"][-1] == pytest.approx(errors["mild"][-1], rel=0.3)


def test_fichera_estimates_its_error_and_gains_by_adapting(demo):
    found = demo("fichera", "--degree 1 --max-dofs 4000")
    constants = {}
    for name, solution in found["solutions"].items():
        assert solution.estimator == pytest.approx(found["errors"][name], rel=0.2)
        constants[name] = found["errors"][name] * solution.dofs ** (1 / 3)
    assert constants["adaptive"] < constants["uniform"]


def test_stokes_has_the_best_rate_and_recovers_the_flow(demo):
    found = demo("stokes", "--max-dofs 6000")
    assert found["rate"] == pytest.approx(1, abs=0.15)
    # The estimator is for both fields, and the velocity's energy has the grad-div term.
    corner, dx = found["corner"], ufl.dx
    gap = corner.pressure - exact.stokes_l_shape_pressure(ufl.SpatialCoordinate(corner.domain.mesh))
    rest = integral((gap**2 + 16 * ufl.div(corner.u) ** 2) * dx) - integral(gap * dx) ** 2 / 3
    assert 0.5 < corner.estimator / np.sqrt(found["errors"][-1] ** 2 + rest) < 2
    assert max(map(abs, found["losses"])) < 5e-3


def test_brinkman_converges_to_the_plug_flow(demo):
    found = demo("brinkman", "--max-dofs 3000")
    assert found["solution"].estimator == pytest.approx(found["error"], rel=0.3)
    assert found["solution"].evaluate([[0.5, 0.5]])[0] == pytest.approx([1, 0], abs=5e-3)
    assert min(found["constants"]["momentum"], found["constants"]["velocity"]) > 0.5


def test_cylinder_has_the_published_drag(demo):
    drag = demo("cylinder", "--accuracy 2e-2")["drag"]
    assert abs(drag.value - 132.358) < drag.error < 2.7


def test_junction_loses_no_flow(demo):
    solution = demo("junction", "--accuracy 0.1")["solution"]
    flows = [solution.measure(qols.goals.flux(key)) for key in ("inlet", "outlet", "branch")]
    assert abs(sum(flow.value for flow in flows)) < 1e-6 * flows[1].value
    # A run to 1e-3 gives 0.6058 ± 0.0005.
    assert abs(flows[2].value - 0.6058) + 0.0005 < flows[2].error


def test_bracket_hands_its_load_to_the_wall(demo):
    found = demo("bracket", "--accuracy 0.1")
    assert found["held"].value == pytest.approx(2000, rel=1e-9)
    assert abs(found["sag"].value + 0.18238) < found["sag"].error < 0.002


def test_the_bracket_bears_two_loads_and_rings(demo):
    pytest.importorskip("slepc4py")
    found = demo("vibration", "--accuracy 0.1")
    hanging, sideways = (solution.evaluate([(80, 20, 55)])[0] for solution in found["solutions"])
    assert hanging[2] == pytest.approx(-0.18238, rel=0.02) and sideways[1] > 0.005
    # NGSolve gives 1792.7 at order 4.
    lowest = found["modes"].frequencies[0]
    assert abs(lowest.value - 1792.7) < lowest.error < 5


def test_the_chip_is_hottest_at_its_centre_and_its_heat_crosses_the_joint(demo):
    found = demo("chip", "--accuracy 1e-2 --stress-accuracy 0.99")
    assert found["peak"].where == pytest.approx((0, 0, -1), abs=0.5)
    passed = found["temperature"].measure(qols.goals.flux(("sink", "chip")))
    # The air takes 1e-4 W/(mm² K) from the chip's 192 mm², which are some 37 K warmer.
    assert passed.value == pytest.approx(25 - 0.0192 * 37, abs=0.05)
    assert found["stress"].value > 0
    assert len((DEMOS / "demo_chip.py").read_text().splitlines()) < 50


def test_helmholtz_is_free_of_pollution(demo):
    errors = demo("helmholtz", "--k 30 --cells 12")["errors"]
    assert errors["least squares"] < 1.1 * errors["best"] < errors["Galerkin"] / 5


def test_space_time_has_the_best_rate(demo):
    found = demo("space_time", "--max-dofs 2000")
    levels = found["solution"].history
    assert rate([level.dofs for level in levels], [level.estimator for level in levels]) > 0.9
    assert found["solution"].estimator == pytest.approx(found["error"], rel=0.05)


def test_the_cauchy_problem_converges_best_near_its_data(demo):
    errors = demo("cauchy", "")["errors"]
    assert np.all(5 * np.array(errors[8]) < errors[2])
    assert errors[8] == sorted(errors[8])


def test_advection_is_accurate_beside_its_layer(demo):
    for ours, supg in demo("advection", "--cells 8")["errors"].values():
        assert ours < 1e-3 < supg


def test_the_sink_warms_and_cools_and_keeps_its_heat(demo):
    found = demo("transient", "--accuracy 3e-2")
    (first, *_, last), domain = found["temperatures"], found["domain"]
    # A minute after the chip is off, the sink is nearly one lump, whose radiation is that at 40 °C.
    capacity = np.dot([domain.volume("aluminium"), domain.volume("copper")], [2.43e-3, 3.45e-3])
    cooling = domain.area(found["air"]) * (1e-5 + 4 * 0.85 * 5.67e-14 * 313**3)
    decay = np.exp(-60 * cooling / capacity)
    assert last.value - 25 == pytest.approx(25 / cooling * (1 - decay) * decay, rel=0.03)
    # The step response of the linear sink has risen by 2.687 K after a second.
    assert abs(first.value - 27.687) < first.error + 0.003
