"""What all goals have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.goals.origin import Origin
from qols_fenicsx.problems.problem import Problem

type Fields = Mapping[str, fem.Function]


class Functional(NamedTuple):
    """∫ weight u + ∮ trace u + ∮ outflow n·p, with the last two constant on each part."""

    weight: Expr | None
    trace: BoundaryField
    outflow: BoundaryField
    # Whether it is divided by the size of what it integrates over, which a shape changes too.
    is_mean: bool = False


class Reading(NamedTuple):
    """A goal as some fields give it.

    Attributes:
        value: Its value.
        scale: What that would be if nothing cancelled.
        cells: The owned cells in which a pointwise goal lies.
        nearby: The field's values all over those cells.
        distances: Those of all owned cells' centres from the point.
    """

    value: float
    scale: float
    cells: np.ndarray = np.empty(0, dtype=int)
    nearby: np.ndarray = np.empty((0, 1))
    distances: np.ndarray | None = None


class Goal(ABC):
    """A number that depends on the solution. The functions of `qols.goals` make these."""

    @abstractmethod
    def read(self, problem: Problem, origin: Origin, fields: Fields) -> Reading:
        """Evaluate the goal as it is defined, with no correction."""

    def functional(self, problem: Problem, origin: Origin) -> Functional | None:
        """The goal for a scalar u, if it is a sum of integrals."""
        return None

    def data(self, problem: Problem, origin: Origin) -> list[Expr | BoundaryField]:
        """The fields and the facets by which it is defined on the present mesh."""
        functional = self.functional(problem, origin) or ()
        return [datum for datum in functional if isinstance(datum, (Expr, BoundaryField))]

    def fingerprint(self, problem: Problem, origin: Origin) -> bytes:
        """What changes, on this rank, if the same goal comes to mean something else."""
        return b""


def check_goal(goal: object) -> None:
    """Raise unless this is a goal."""
    if not isinstance(goal, Goal):
        raise TypeError(f"A goal from qols.goals is needed, such as goals.mean(), not {goal!r}.")
