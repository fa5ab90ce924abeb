"""What a solution and its results show, and what a saved one keeps."""

from fractions import Fraction

import numpy as np
import pytest

import qols_fenicsx as qols
from qols_fenicsx.intervals import interval, rounded_up


@pytest.mark.parallel
def test_a_saved_solution_comes_back_without_its_problem(shared_tmp_path):
    solution = qols.adapt(qols.examples.mixed_corner(), accuracy=0.1, degree=2)
    loaded = qols.load(solution.save(shared_tmp_path / "corner.h5"))
    points = [[0.3, 0.2], [-0.7, 0.9]]
    assert loaded.evaluate(points) == pytest.approx(solution.evaluate(points), abs=1e-14)
    assert loaded.history == solution.history
    assert loaded.problem is None
    assert loaded.domain.mesh is loaded.u.function_space.mesh
    assert f"energy error {rounded_up(solution.certify().error)}" in repr(loaded)
    assert f'<td style="text-align:left">{solution.dofs:,}</td>' in loaded._repr_html_()
    with pytest.raises(ValueError, match="no problem"):
        loaded.certify()


def test_a_printed_interval_holds_the_computed_one():
    rng = np.random.default_rng(0)
    for value, error in 10 ** rng.uniform(-12, 6, (300, 2)) * [[-1, 1]]:
        centre, bar = map(Fraction, interval(value, error).split(" ± "))
        assert abs(centre - Fraction(value)) + error <= bar * (1 + 1e-15)
        assert bar < 1.5 * error + 2e-16 * abs(value)


def test_results_say_whether_they_are_guaranteed():
    assert repr(qols.Quantity(68.93785, 2.04e-3, None)) == "68.9378 ± 0.0021 (guaranteed)"
    assert repr(qols.Quantity(70.8636, 6.5e-3, None)) == "70.864 ± 0.007 (guaranteed)"
    rough = qols.Quantity(321.5612, 2e-3, None, shape_error=43.0)
    assert repr(rough) == "320 ± 10 (guaranteed; the mesh's shape may add 50)"
    certificate = qols.Certificate(0.5, 2.0, None, "<b>why</b>")
    assert repr(certificate).startswith("energy error ≈ 0.5, relative 0.25 (not guaranteed")
    for result in certificate, qols.Quantity(1.0, 0.1, None, "<b>why</b>"):
        assert "not guaranteed: &lt;b&gt;why" in result._repr_html_()
