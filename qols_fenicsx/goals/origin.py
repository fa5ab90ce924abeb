"""What a goal's keys and weights, written for a run's first mesh, mean on a later one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Self

import numpy as np
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, labelled_of, shape_error
from qols_fenicsx.domains.selection import Key, select_sides
from qols_fenicsx.forms.carrying import Carrier
from qols_fenicsx.forms.compiling import check_mesh_of
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.parallel import gathered, offset
from qols_fenicsx.problems.data import Datum


@dataclass(frozen=True, eq=False)
class Origin:
    """The way back from a mesh to the one on which the problem was posed.

    A predicate selects there, as those of conditions do. On a finer mesh it could take more
    facets, or lose those whose new vertices lie just off a curve.

    Attributes:
        first: The domain on which the problem was posed.
        sides: This rank's boundary sides on the present mesh.
        numbers: For each, the global number of the first mesh's boundary side that holds it.
        moved: Expressions on the first mesh, and the same on the present one.
        shape_error: Gives that of the first mesh, which all levels share. Collective at first.
    """

    first: Domain
    sides: np.ndarray
    numbers: np.ndarray
    moved: dict[Expr, Expr]
    shape_error: Callable[[], float]

    @classmethod
    def at(cls, domain: Domain, weight: Datum = None) -> Self:
        """The start of a run, whose goal may have a weight."""
        boundary, expressions = labelled_of(domain).boundary, list(_expressions(weight))
        for expression in expressions:
            check_mesh_of("The goal's weight", expression, domain.mesh)
        numbers = offset(domain.mesh.comm, len(boundary)) + np.arange(len(boundary))
        moved = {e: e for e in expressions}
        return cls(domain, boundary, numbers, moved, cache(partial(shape_error, domain)))

    def refined(self, refinement: Refinement) -> "Origin":
        """The same on a finer mesh."""
        carrier = Carrier(refinement, self.moved.values())
        moved = {first: carrier.expression(now) for first, now in self.moved.items()}
        sides, numbers = refinement.side_values(self.sides, self.numbers)
        return Origin(self.first, sides, numbers, moved, self.shape_error)

    def select(self, domain: Domain, keyword: str, key: Key) -> np.ndarray:
        """This rank's sides, on the present domain, that a key stands for."""
        if not callable(key):
            return select_sides(domain, keyword, key)
        comm, boundary = domain.mesh.comm, labelled_of(self.first).boundary
        chosen = np.searchsorted(boundary, select_sides(self.first, keyword, key))
        numbers = np.concatenate(gathered(comm, offset(comm, len(boundary)) + chosen))
        return self.sides[np.isin(self.numbers, numbers)]

    def datum(self, given: Datum) -> Datum:
        """A weight on the present mesh."""
        if isinstance(given, Mapping):
            return {key: self.datum(value) for key, value in given.items()}
        if isinstance(given, (tuple, list)):
            return [self.datum(entry) for entry in given]
        return self.moved.get(given, given) if isinstance(given, Expr) else given


def _expressions(datum: Datum) -> Iterable[Expr]:
    if isinstance(datum, Expr):
        yield datum
    elif isinstance(datum, (Mapping, tuple, list)):
        for entry in datum.values() if isinstance(datum, Mapping) else datum:
            yield from _expressions(entry)
