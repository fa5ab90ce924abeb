"""Rewriting UFL expressions for a refined mesh, or with copies of their data."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.counted import Counted

from qols_fenicsx.data.fitted_callables import FittedCallable
from qols_fenicsx.data.foreign_field import ForeignField
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant, MeshConstant
from qols_fenicsx.mesh.refinement import Transfer
from qols_fenicsx.native import share_value


class Carrier:
    """Moves a problem's data to the fine mesh, each Function and Constant only once."""

    def __init__(self, refinement: Transfer, data: Iterable[Expr | BoundaryField]):
        self._refinement, mesh = refinement, refinement.fine.mesh
        self._moved: dict[Expr, Expr] = {}
        # They are made in their old order, on which the signatures of forms depend.
        for terminal in terminals_of(data):
            if isinstance(terminal, (FittedCallable, ForeignField)):
                self._moved[terminal] = terminal.carried(refinement)
            elif isinstance(terminal, fem.Function):
                self._moved[terminal] = refinement.function(terminal)
            elif isinstance(terminal, MeshConstant):
                self._moved[terminal] = MeshConstant(mesh, terminal.value.copy())
            elif isinstance(terminal, fem.Constant):
                self._moved[terminal] = linked(terminal, mesh)
            elif isinstance(terminal, ufl.classes.GeometricQuantity):
                self._moved[terminal] = type(terminal)(mesh)

    def __call__(self, datum: Any) -> Any:
        """An expression or a boundary field, on the other mesh."""
        return (self.boundary_field if isinstance(datum, BoundaryField) else self.expression)(datum)

    def expression(self, expression: Expr) -> Expr:
        """The same field on the fine mesh. Constants stay linked, and Functions are copied."""
        return ufl.replace(expression, self._moved)

    def boundary_field(self, field: BoundaryField) -> BoundaryField:
        """The same boundary field on the fine mesh."""
        numbers = np.repeat(np.arange(len(field.parts)), [len(part.sides) for part in field.parts])
        sides, numbers = self._refinement.side_values(field.sides, numbers)
        parts = tuple(
            Part(sides[numbers == i], self.expression(part.value), part.is_interior)
            for i, part in enumerate(field.parts)
        )
        return BoundaryField(self._refinement.fine.mesh, parts)


def snapshots(data: Iterable[Expr | BoundaryField]) -> dict[Expr, Expr]:
    """For each Constant and Function in the data, a copy with its present values."""
    copies: dict[Expr, Expr] = {}
    for terminal in terminals_of(data):
        if isinstance(terminal, FittedCallable):
            copies[terminal] = terminal.snapshot()
        elif isinstance(terminal, fem.Function):
            copies[terminal] = terminal.copy()
        elif isinstance(terminal, fem.Constant):
            copies[terminal] = Constant(terminal.ufl_domain(), terminal.value.copy())
    return copies


def fingerprint(expression: Expr, mesh: object) -> bytes:
    """A hash of an expression and of this rank's values of its data."""
    form = ufl.inner(expression, expression) * ufl.dx(domain=mesh)
    digest = hashlib.sha256(form.signature().encode())
    for constant in form.constants():
        digest.update(constant.value.tobytes())
    for function in form.coefficients():
        digest.update(function.x.array.tobytes())
    return digest.digest()


def terminals_of(data: Iterable[Expr | BoundaryField]) -> list[Expr]:
    """The leaves of some expressions and fields, oldest first."""
    terminals = {
        terminal: None
        for datum in data
        for value in (
            [p.value for p in datum.parts] if isinstance(datum, BoundaryField) else [datum]
        )
        for terminal in traverse_unique_terminals(value)
    }
    return sorted(terminals, key=lambda t: t.count() if isinstance(t, Counted) else 0)


def linked(constant: fem.Constant, mesh: object) -> Constant:
    """A constant on this mesh that shares its value with the given one."""
    twin = Constant(mesh, constant.value)
    share_value(twin, constant)
    return twin
