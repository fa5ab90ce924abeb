"""The base class of problems: data that follow the mesh, and a least-squares functional."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.carrying import Carrier
from qols_fenicsx.least_squares import data
from qols_fenicsx.least_squares.data import Datum, Shape
from qols_fenicsx.least_squares.functional import LeastSquares
from qols_fenicsx.mesh.domain import Domain
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import anywhere


class Problem(ABC):
    """A boundary value problem. A subclass stores its data and writes `least_squares`.

    Attributes that are UFL expressions or boundary fields follow the mesh through refinement.
    """

    def __init__(self, domain: Domain):
        if not isinstance(domain, Domain):
            raise TypeError(
                f"A problem needs a Domain, not {type(domain).__name__}. "
                "Use Domain(mesh) or read_mesh(path)."
            )
        self.domain = domain

    @abstractmethod
    def least_squares(self, degree: int, length_scale: float) -> LeastSquares:
        """The functional on `self.domain`, for these keywords of `solve`."""

    def _functional(self, degree: int, length_scale: float, formulation: str) -> LeastSquares:
        """The functional by the name that `solve` got, for problems that have several."""
        return self.least_squares(degree, length_scale)

    def check(self) -> None:
        """Raise if the data, as they stand, admit no solution. `solve` calls this first."""
        for name, value in self._data().items():
            data.check_finite(self.domain, name, value)

    def coefficient(self, keyword: str, datum: Datum, shapes: Sequence[Shape] = ((),)) -> Any:
        """A datum or a dict of data by material as a UFL expression; None stays None.

        Args:
            keyword: What error messages call it.
            datum: The user's value.
            shapes: The shapes that it may have.
        """
        return None if datum is None else data.coefficient(self.domain, keyword, datum, shapes)

    def conditions(self, **conditions: tuple[Datum, Shape]) -> list[BoundaryField]:
        """Boundary conditions, given as `keyword=(the user's value, its shape)`, as fields.

        Returns:
            A field for each keyword, and lastly one that is zero on the boundary they leave.
        """
        fields = list(data.boundary_conditions(self.domain, conditions).values())
        taken = np.concatenate([field.facets for field in fields])
        rest = np.setdiff1d(self.domain._labelled.boundary, taken)
        parts = ((rest, ufl.zero()),) if anywhere(self.domain.mesh.comm, len(rest) > 0) else ()
        return [*fields, BoundaryField(self.domain.mesh, parts)]

    def refined(self, times: int = 1, cells: npt.ArrayLike | None = None) -> Self:
        """The same problem on `domain.refined(times, cells)`.

        Constants stay linked to the originals. Functions are copied with their present values.
        """
        return self._refined(self.domain._rounds(times, cells))

    def _data(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if isinstance(v, (Expr, BoundaryField))}

    def _refined(self, refinement: Refinement) -> Self:
        problem, carrier = copy.copy(self), Carrier(refinement, self._data().values())
        problem.domain = self.domain._refined(refinement)
        for name, value in self._data().items():
            move = (
                carrier.boundary_field if isinstance(value, BoundaryField) else carrier.expression
            )
            setattr(problem, name, move(value))
        return problem
