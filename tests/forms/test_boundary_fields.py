"""Boundary fields as forms."""

import pytest
from helpers import integral, side, warped

import qols_fenicsx as qols


@pytest.mark.parallel
def test_the_integrals_of_several_fields_add_up():
    problem = qols.EllipticProblem(
        warped(2), dirichlet={side(0, 0): 2.0, side(0, 1): 3.0}, neumann={side(1, 0): 70.0}
    )
    assert integral(problem.dirichlet.integral() + problem.neumann.integral()) == pytest.approx(75)
