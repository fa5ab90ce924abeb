"""Expressions that are given piece by piece on the boundary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import mesh as dmesh
from ufl.core.expr import Expr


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
        facets = self.facets
        numbers = np.repeat(np.arange(len(self.parts)), [len(f) for f, _ in self.parts])
        order = np.argsort(facets)
        dim = self.mesh.topology.dim - 1
        tags = dmesh.meshtags(self.mesh, dim, facets[order], numbers[order].astype(np.int32))
        ds = ufl.Measure("ds", domain=self.mesh, subdomain_data=tags)
        return sum((value * ds(i) for i, (_, value) in enumerate(self.parts)), ufl.Form([]))

    def __or__(self, other: "BoundaryField") -> "BoundaryField":
        return BoundaryField(self.mesh, self.parts + other.parts)

    def __bool__(self) -> bool:
        return bool(self.parts)
