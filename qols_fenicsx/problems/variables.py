"""The Constants that stand for u and for timed factors, in the UFL of a problem's data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from qols_fenicsx.forms.compilation import MeshConstant

type Table = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """What `nonlinear` returns."""

    law: Callable[[Expr], Any] | Table


@dataclass(frozen=True, eq=False)
class Timed:
    """What `timed` returns."""

    datum: Any
    profile: Callable[[float], float] | Table


class Variable(MeshConstant):
    """A Constant that stands for something that varies, and so has no value to give away."""

    def __float__(self) -> float:
        raise TypeError("u is a UFL expression here, and not a number.")

    __complex__ = __float__


class Variables(NamedTuple):
    """The Constants that stand for what varies in a problem's data, in plain lists and tuples.

    Attributes:
        unknown: That for u.
        profiles: That for each timed factor, with its profile.
        tables: For each table of u, its name, its rows, and a Constant that is zero. At one, that
            adds to the datum how far u is beyond the table.
    """

    unknown: Expr
    profiles: list[tuple[MeshConstant, Any]]
    tables: list[tuple[str, Table, MeshConstant]]

    def of_u(self, keyword: str, datum: Nonlinear) -> Any:
        """A law's value at the Constant for u."""
        u = self.unknown
        if callable(datum.law):
            try:
                return datum.law(u)
            except Exception as error:
                error.add_note(
                    f"{keyword}: a nonlinear law gets u as a UFL expression. Write it with "
                    "ufl.exp, ufl.conditional and the like, or give a table."
                )
                raise
        mesh, (us, values) = u.ufl_domain(), datum.law
        # The rows are Constants, so that another table of this length compiles nothing.
        rows, slopes = MeshConstant(mesh, us), MeshConstant(mesh, np.diff(values) / np.diff(us))
        ramps = [
            slopes[i] * (ufl.min_value(ufl.max_value(u, rows[i]), rows[i + 1]) - rows[i])
            for i in range(len(us) - 1)
        ]
        self.tables.append((keyword, datum.law, alarm := Variable(mesh, 0.0)))
        beyond = ufl.max_value(ufl.max_value(rows[0] - u, u - rows[len(us) - 1]), 0)
        return MeshConstant(mesh, values[0]) + _sum(ramps) + alarm * beyond

    def factor(self, datum: Timed) -> Expr:
        """The Constant for a datum's profile."""
        for factor, profile in self.profiles:
            if profile is datum.profile:
                return factor
        self.profiles.append((Variable(self.unknown.ufl_domain(), 1.0), datum.profile))
        return self.profiles[-1][0]


def _sum(terms: list[Expr]) -> Expr:
    """A balanced sum, which a long table does not make too deep for UFL's recursions."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]
