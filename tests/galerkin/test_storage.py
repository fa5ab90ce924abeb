"""A solid's matrix gives the same solution in each of its formats."""

import numpy as np
import pytest
from helpers import side, warped

import qols_fenicsx as qols
from qols_fenicsx.la import cholesky
from qols_fenicsx.solution import assessing


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("kind", "worth", "solver"),
    [("sbaij", 1e9, "cg"), ("baij", 0, "cg"), ("baij", 0, "direct"), ("aij", 0, "cg")],
)
def test_a_body_in_tension_is_exact(monkeypatch, kind, worth, solver):
    monkeypatch.setattr(cholesky, "limit", lambda _, own=1: worth if own > 1 else 10)
    planes = None if kind == "aij" else [side(axis, 0) for axis in range(3)]
    problem = qols.ElasticityProblem(
        warped(3),
        young=1.0,
        poisson=0.25,
        pressure={side(axis, 1): -2.0 for axis in range(3)} if planes else -2.0,
        symmetry=planes,
    )
    solution = qols.solve(problem, degree=3, solver=solver)
    with assessing(solution) as found:
        stored = found.discrete.engine.matrices.system.trials["u"].matrix.getType()
    assert stored[3:] == kind
    first, second = solution.evaluate(points := np.array([(0.2, 0.3, 0.4), (0.7, 0.6, 0.5)]))
    assert second - first == pytest.approx(points[1] - points[0], abs=1e-6)
