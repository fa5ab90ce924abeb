"""A goal that is zero is neither infinite nor locked, and a run for it ends at once."""

import pytest
import ufl
from helpers import box, side

import qols_fenicsx as qols
from qols_fenicsx import goals

TARGETS = [{"tol": 1e-3}, {"accuracy": 1e-2}]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize(
    "data",
    [{"expansion": 1e-5, "temperature": 80.0}, {"displacement": {side(0, 0): (3.0, 1.0)}}, {}],
)
def test_a_body_without_stress_has_no_peak(data, target):
    problem = qols.ElasticityProblem(
        qols.Domain(box(2, 2)), young=7e4, poisson=0.3, plane="stress", **data
    )
    for goal in (goals.maximum("von_mises"), goals.minimum("stress", component=(0, 1))):
        solution = qols.adapt(problem, goal=goal, progress=False, **target)
        found = solution.measure(goal)
        assert found.resolved and abs(found.value) < 1e-4 and len(solution.history) == 1


@pytest.mark.parametrize("target", TARGETS)
def test_a_fluid_at_rest_does_not_lock(target):
    def force(x):
        return ufl.grad(ufl.exp(x[0] / 200) * x[1])

    problem = qols.StokesProblem(qols.Domain(box(2, 2)), force=force, velocity=(0, 0))
    for goal in (goals.point((0.3, 0.6), component=0), goals.maximum()):
        solution = qols.adapt(problem, goal=goal, progress=False, **target)
        found = solution.measure(goal)
        assert found.resolved and abs(found.value) < 1e-6 and solution.dofs < 5000
