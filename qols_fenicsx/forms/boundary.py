"""Expressions that are given piece by piece on the boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr


class _Subdomains(list):
    """Integration entities by subdomain number. Unlike mesh tags, they may overlap."""

    def ufl_id(self) -> int:
        return id(self)


@dataclass(frozen=True, eq=False)
class BoundaryField:
    """One UFL expression on each of several disjoint parts of the boundary.

    It is true if it has parts, and `a | b` joins two that do not overlap.

    Attributes:
        mesh: The mesh.
        parts: Pairs of this rank's facets and an expression. All ranks list the same parts.
    """

    mesh: dmesh.Mesh
    parts: tuple[tuple[np.ndarray, Expr], ...] = ()

    @property
    def facets(self) -> np.ndarray:
        """This rank's facets, part after part."""
        return np.concatenate([np.empty(0, np.int32), *(facets for facets, _ in self.parts)])

    def map(self, function: Callable[[Expr], Expr]) -> "BoundaryField":
        """The field whose expression on each part is `function` of this one's."""
        parts = tuple((facets, ufl.as_ufl(function(value))) for facets, value in self.parts)
        return BoundaryField(self.mesh, parts)

    def integral(self) -> ufl.Form:
        """The integral over all parts, as a form."""
        if not self.parts:
            return ufl.Form([])
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        topology.create_connectivity(dim - 1, dim)
        kind = fem.IntegralType.exterior_facet
        entities = _Subdomains(
            (i, fem.compute_integration_domains(kind, topology, np.sort(facets)))
            for i, (facets, _) in enumerate(self.parts)
        )
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=entities)
        return sum((value * ds(i) for i, (_, value) in enumerate(self.parts)), ufl.Form([]))

    def __or__(self, other: "BoundaryField") -> "BoundaryField":
        return BoundaryField(self.mesh, self.parts + other.parts)

    def __bool__(self) -> bool:
        return bool(self.parts)
