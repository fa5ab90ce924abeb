"""A solid's matrix gives the same solution in each of its formats."""

import numpy as np
import pytest
from helpers import warped

import qols_fenicsx as qols
from qols_fenicsx.la import cholesky
from qols_fenicsx.solution import assessing


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "worth", "solver"), [("sbaij", 1e9, "cg"), ("baij", 0, "cg"), ("baij", 0, "direct")]
)
def test_a_free_body_in_tension_is_exact(monkeypatch, kind, worth, solver):
    monkeypatch.setattr(cholesky, "limit", lambda _, own=1: worth if own > 1 else 10)
    problem = qols.ElasticityProblem(warped(3), young=1.0, poisson=0.25, pressure=-2.0)
    solution = qols.solve(problem, degree=3, solver=solver)
    with assessing(solution) as found:
        stored = found.discrete.engine.matrices.system.trials["u"].matrix.getType()
    assert stored[3:] == kind
    first, second = solution.evaluate(points := np.array([(0.2, 0.3, 0.4), (0.7, 0.6, 0.5)]))
    assert second - first == pytest.approx(points[1] - points[0], abs=1e-6)
