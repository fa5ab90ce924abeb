"""Rewriting UFL expressions for a refined mesh."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.compiling import Constant
from qols_fenicsx.mesh.refinement import Refinement


class Carrier:
    """Moves expressions to the fine mesh, each Function and Constant only once."""

    def __init__(self, refinement: Refinement):
        self._refinement = refinement
        self._moved: dict[Expr, Expr] = {}

    def expression(self, expression: Expr) -> Expr:
        """The same field on the fine mesh. Constants stay linked, and Functions are copied."""
        mesh = self._refinement.fine.mesh
        terminals = [t for t in traverse_unique_terminals(expression) if t not in self._moved]
        for terminal in terminals:
            if isinstance(terminal, fem.Function):
                self._moved[terminal] = self._refinement.function(terminal)
            elif isinstance(terminal, fem.Constant):
                self._moved[terminal] = linked(terminal, mesh)
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                self._moved[terminal] = type(terminal)(mesh)
        return ufl.replace(expression, self._moved)

    def boundary_field(self, field: BoundaryField) -> BoundaryField:
        """The same boundary field on the fine mesh."""
        sizes = [len(facets) for facets, _ in field.parts]
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        facets, numbers = self._refinement.facet_values(field.facets, numbers)
        parts = tuple(
            (facets[numbers == i], self.expression(value))
            for i, (_, value) in enumerate(field.parts)
        )
        return BoundaryField(self._refinement.fine.mesh, parts)


def linked(constant: fem.Constant, mesh: object) -> Constant:
    """A constant on this mesh that shares its value with the given one."""
    twin = Constant(mesh, constant.value)
    twin._cpp_object = constant._cpp_object
    return twin
