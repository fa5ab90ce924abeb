"""What all goals have in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.engine.engine import Fields
from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant
from qols_fenicsx.galerkin.weak_form import Loads
from qols_fenicsx.goals.earlier_meshes import EarlierMeshes
from qols_fenicsx.goals.probe import Probe
from qols_fenicsx.problems.problem import Problem
from qols_fenicsx.results import Quantity


class Functional(NamedTuple):
    """∫ weight·u + ∮ trace u + ∮ outflow n·p - ∮ motion·σn. For a flow, u stands for p.

    Attributes:
        weight: The weight in the volume.
        trace: That of u on facets.
        outflow: That of the flux, which for a scalar u is constant on each part.
        is_mean: Whether the weights are divided by the size of what they are integrated over.
        motion: The virtual displacement along which a force is taken.
        crossing: The sides in one material through which the heat from another enters.
    """

    weight: Expr | None
    trace: BoundaryField
    outflow: BoundaryField
    is_mean: bool = False
    motion: BoundaryField | None = None
    crossing: BoundaryField | None = None

    @property
    def is_flux(self) -> bool:
        """Whether it integrates the normal flux."""
        return bool(self.outflow or self.crossing)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise unless it applies to a u of this shape."""
        if self.motion is not None and not shape:
            raise TypeError("goals.force is for flows and solids, and so is goals.moment.")
        if self.weight is not None and self.weight.ufl_shape and not shape:
            raise ValueError("goals.integral needs a scalar weight, since u is a scalar.")
        if any(part.value.ufl_shape != shape for part in self.trace.parts):
            advice = "give `component`" if shape else "leave `component` out"
            raise ValueError(f"This goal does not fit u, whose shape is {shape}: {advice}.")
        if self.weight is not None and self.weight.ufl_shape != shape:
            raise ValueError(
                f"This goal does not fit u, whose shape is {shape}. Use goals.integral with a "
                "weight of that shape."
            )

    def with_its_size(self, known: BoundaryField, value: float) -> Loads:
        """Terms that depend on the shape alone, with those by which a mean's divisor changes it."""
        if not self.is_mean:
            return Loads(None, None, known)
        size = Constant(known.mesh, np.float64(-value))
        weight = None if self.weight is None else size * self.weight
        # The weight of one component of a vector is the sum of its entries.
        traces = self.trace.map(lambda trace: size * (sum(trace) if trace.ufl_shape else trace))
        return Loads(weight, None, known | traces)


class GoalValue(NamedTuple):
    """The value of a goal at some fields.

    Attributes:
        value: Its value.
        scale: What that would be if nothing cancelled.
        cells: The owned cells in which a pointwise goal lies.
        nearby: The field's values all over those cells.
        distances: Those of all owned cells' centres from the point.
        spread: How far their values at the point are from the mean.
    """

    value: float
    scale: float
    cells: np.ndarray = np.empty(0, dtype=int)
    nearby: np.ndarray = np.empty((0, 1))
    distances: np.ndarray | None = None
    spread: float = 0.0


class Assessor(Protocol):
    """The ways in which a goal can get its value and its bar."""

    def with_bar(self, goal: "Goal") -> Quantity:
        """That of an integral, or of a value at a point."""

    def extreme(self, goal: Any) -> Quantity:
        """That of a maximum or a minimum."""


class Goal(ABC):
    """A number that depends on the solution. The functions of `qols.goals` make these.

    Its methods are internal.
    """

    @property
    def sense(self) -> int:
        """One for a maximum, minus one for a minimum, and zero for other goals."""
        return 0

    @property
    def point_and_field(self) -> tuple[tuple[float, ...] | None, str | None]:
        """Those, if it is the value of a field at a point."""
        return None, None

    def assessed(self, assessor: Assessor) -> Quantity:
        """Its value with its bar."""
        return assessor.with_bar(self)

    @abstractmethod
    def read(self, problem: Problem, earlier: EarlierMeshes, fields: Fields) -> GoalValue:
        """Evaluate the goal as it is defined, with no correction."""

    def functional(self, problem: Problem, earlier: EarlierMeshes) -> Functional | None:
        """The goal, if it is a sum of integrals."""
        return None

    def probe(self, problem: Problem, fields: Fields) -> Probe | None:
        """The goal, if it is a value at a point."""
        return None

    def data(self, problem: Problem, earlier: EarlierMeshes) -> list[Expr | BoundaryField]:
        """The fields and the facets by which it is defined on the present mesh."""
        functional = self.functional(problem, earlier) or ()
        return [datum for datum in functional if isinstance(datum, (Expr, BoundaryField))]

    def fingerprint(self, problem: Problem, earlier: EarlierMeshes) -> bytes:
        """What changes, on this rank, if the same goal comes to mean something else."""
        return b""


def check_goal(goal: object) -> None:
    """Raise unless this is a goal."""
    if not isinstance(goal, Goal):
        raise TypeError(f"A goal from qols.goals is needed, such as goals.mean(), not {goal!r}.")
