"""Expressions that are given piece by piece on facets."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr

from qols_fenicsx.parallel import anywhere


class Part(NamedTuple):
    """An expression on some facets.

    Attributes:
        sides: This rank's sides of the facets.
        value: The expression.
        is_interior: Whether they lie inside the domain. The field is then its two sides' mean.
    """

    sides: np.ndarray
    value: Expr
    is_interior: bool = False

    @property
    def share(self) -> float:
        """How much of its facet a side stands for."""
        return 0.5 if self.is_interior else 1.0


class Subdomains(list):
    """Integration entities by subdomain number. Unlike mesh tags, they may overlap."""

    def ufl_id(self) -> int:
        return id(self)


@dataclass(frozen=True, eq=False)
class BoundaryField:
    """One UFL expression on each of several disjoint parts of the boundary.

    `Problem.conditions` makes these. A field is true if it has parts, and `a | b` joins two that
    do not overlap. All ranks list the same parts.
    """

    mesh: dmesh.Mesh
    parts: tuple[Part, ...] = ()

    @property
    def sides(self) -> np.ndarray:
        """This rank's sides, part after part."""
        return np.concatenate([np.empty(0, np.int64), *(part.sides for part in self.parts)])

    @property
    def has_interior(self) -> bool:
        """Whether a part lies inside the domain."""
        return any(part.is_interior for part in self.parts)

    def map(self, function: Callable[[Expr], Expr]) -> "BoundaryField":
        """The field whose expression on each part is `function` of this one's."""
        parts = (part._replace(value=ufl.as_ufl(function(part.value))) for part in self.parts)
        return BoundaryField(self.mesh, tuple(parts))

    def integral(self) -> ufl.Form:
        """The integral over all parts, as a form."""
        width = self.mesh.topology.dim + 1
        entities = Subdomains(
            (i, np.column_stack(np.divmod(part.sides, width)).astype(np.int32).ravel())
            for i, part in enumerate(self.parts)
        )
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=entities)
        integrals = (part.share * part.value * ds(i) for i, part in enumerate(self.parts))
        return sum(integrals, ufl.Form([]))

    def without(self, other: "BoundaryField") -> "BoundaryField":
        """The field on those of its facets that another one leaves. Collective."""
        taken = other.sides
        return self._of(p._replace(sides=p.sides[~np.isin(p.sides, taken)]) for p in self.parts)

    def combined(
        self, other: "BoundaryField", function: Callable[[Expr, Expr], Expr]
    ) -> "BoundaryField":
        """A function of two fields' expressions, on the facets that both have. Collective."""
        return self._of(
            a._replace(sides=np.intersect1d(a.sides, b.sides), value=function(a.value, b.value))
            for a in self.parts
            for b in other.parts
        )

    def _of(self, parts: Iterable[Part]) -> "BoundaryField":
        kept = (part for part in parts if anywhere(self.mesh.comm, len(part.sides) > 0))
        return BoundaryField(self.mesh, tuple(kept))

    def plus(self, other: "BoundaryField") -> "BoundaryField":
        """The sum of two fields that may overlap. Collective."""
        if not self or not other:
            return self | other
        return self.without(other) | other.without(self) | self.combined(other, operator.add)

    def __or__(self, other: "BoundaryField") -> "BoundaryField":
        return BoundaryField(self.mesh, self.parts + other.parts)

    def __bool__(self) -> bool:
        return bool(self.parts)


def joined(form: ufl.Form) -> ufl.Form:
    """A form with the integrals of several fields, renumbered to share one list of subdomains."""
    sources = [integral.subdomain_data() for integral in form.integrals()]
    if len({id(source) for source in sources if isinstance(source, Subdomains)}) < 2:
        return form
    entities, integrals = Subdomains(), []
    for integral, source in zip(form.integrals(), sources, strict=True):
        if isinstance(source, Subdomains):
            entities.append((len(entities), source[integral.subdomain_id()][1]))
            integral = integral.reconstruct(subdomain_id=entities[-1][0], subdomain_data=entities)
        integrals.append(integral)
    return ufl.Form(integrals)
