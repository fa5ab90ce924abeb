"""What a goal's keys and weights, written for an earlier mesh, mean on a later one."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.data.transfer import Carrier, terminals_of
from qols_fenicsx.domains.ancestor import Ancestor
from qols_fenicsx.domains.domain import Domain, hierarchy_of, shape_error
from qols_fenicsx.domains.remeshing import Remeshing
from qols_fenicsx.geometry.keys import Key, has_predicate
from qols_fenicsx.geometry.selection import select_sides
from qols_fenicsx.mesh.refinement import Refinement
from qols_fenicsx.problems.data import Datum
from qols_fenicsx.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class EarlierMeshes:
    """The way back from a mesh to those for which a goal may have been written.

    Attributes:
        posed: The domain on which the problem was posed. A predicate selects there, as those of
            conditions do. On a finer mesh it could take more facets, or lose those whose new
            vertices lie just off a curve.
        start: The domain on which the run started.
        shape_error: Estimates that of the latter from its kinks, once for all levels. Collective.
    """

    posed: Ancestor
    start: Ancestor
    shape_error: Callable[[], float]

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The start of a run."""
        start = Ancestor.at(problem.domain)
        return cls(problem.provenance.posed, start, cache(partial(_shape_error, start.domain)))

    def refined(self, problem: Problem, refinement: Refinement | Remeshing) -> "EarlierMeshes":
        """The same for the problem that a refinement has led to."""
        return replace(self, posed=problem.provenance.posed, start=self.start.refined(refinement))

    @property
    def domains(self) -> list[Domain]:
        """Those two domains."""
        return [self.start.domain, self.posed.domain]

    def select(self, domain: Domain, keyword: str, key: Key) -> np.ndarray:
        """This rank's sides, on the present domain, that a key stands for."""
        if has_predicate(key):
            return self.posed.sides(keyword, key)
        return select_sides(domain, keyword, key)

    def datum(self, given: Datum) -> Datum:
        """A weight on the present mesh, with the present values of its Functions."""
        if isinstance(given, Mapping):
            return {key: self.datum(value) for key, value in given.items()}
        if isinstance(given, (tuple, list)):
            return [self.datum(entry) for entry in given]
        if isinstance(given, Expr):
            fields = (t for t in terminals_of([given]) if not isinstance(t, fem.Constant))
            meshes = {mesh for field in fields for mesh in ufl.domain.extract_domains(field)}
            for ancestor in (self.start, self.posed):
                if meshes == {ancestor.domain.mesh.ufl_domain()}:
                    for step in ancestor.steps:
                        given = Carrier(step, [given])(given)
                    break
        return given


def _shape_error(domain: Domain) -> float:
    with hierarchy_of(domain).unmoved():
        return shape_error(domain)
