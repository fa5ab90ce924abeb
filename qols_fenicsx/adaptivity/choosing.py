"""The degree and the formulation that reach an accuracy soonest."""

from qols_fenicsx.adaptivity.judging import Target
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.solving.operators import has_minimal_test_spaces
from qols_fenicsx.solving.settings import Settings

# By dimension: the most cells of a first mesh on which each degree above two is affordable.
_AFFORDABLE = {2: {4: 3_000, 3: 20_000}, 3: {3: 5_000}}


def chosen_degree(problem: Problem, target: Target) -> int:
    """The highest degree that the first mesh affords; two if the estimator steers."""
    if not target.is_certified:
        return 2
    labelled = labelled_of(problem.domain)
    limits = _AFFORDABLE[labelled.dim].items()
    degree = max((k for k, cells in limits if labelled.num_cells <= cells), default=2)
    # An estimate solves with one degree more.
    return degree if isinstance(problem, EllipticProblem) else max(degree - 1, 2)


def chosen_formulation(problem: Problem, settings: Settings) -> str | None:
    """One whose u is nearly the best in the energy norm, whatever the source and advection."""
    if not settings.is_certified or not isinstance(problem, EllipticProblem):
        return None
    return None if has_minimal_test_spaces(problem, settings) else "mild-weak"
