"""Hooke's law, and the measures of stress by which a solid is judged."""

from dataclasses import dataclass
from functools import cache

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import evaluate
from qols_fenicsx.forms.interpreter import interpret
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.problems.section import Section, leading
from qols_fenicsx.problems.stiffness import stress_of

_I = ufl.Identity(3)
_ACROSS = ufl.as_matrix(np.diag([0, 0, 1]).tolist())
# Under a root, this keeps the derivative finite where the argument is zero.
_TINY = 1e-200


@dataclass(frozen=True, eq=False)
class Hooke:
    """σ = 2μ e - pressure I + C e, with e = ε(u) - θ I. A material has either μ or C.

    The pressure is -λ tr e, or an unknown of its own where λ is large.

    Attributes:
        section: The body.
        mu: The shear modulus μ.
        stiffness: The matrix C, or None.
        is_thin: Whether the stress is plane.
        springs: The stiffness of the elastic supports.
    """

    section: Section
    mu: Expr
    stiffness: Expr | None
    is_thin: bool
    springs: BoundaryField

    def tensors(
        self, gradient: Expr, pressure: Expr | float, theta: Expr | float = 0
    ) -> tuple[Expr, Expr]:
        """The strain and the stress, from the gradient in the body."""
        strain = ufl.sym(gradient)
        if self.is_thin:
            # A thin plate is free to thicken.
            excess = self._stress(strain - theta * _I, pressure)[2, 2]
            strain -= excess / self._stress(_ACROSS, 0)[2, 2] * _ACROSS
        return strain, self._stress(strain - theta * _I, pressure)

    def energy(self, u: Expr, v: Expr) -> Expr:
        """σ(u):ε(v) without the pressure, so that it is finite at a Poisson ratio of 0.5."""
        first, second = (self.section.gradient(w, ufl.grad(w)) for w in (u, v))
        return ufl.inner(self.tensors(first, 0)[1], second)

    def product(self, u: Expr, v: Expr) -> ufl.Form:
        """Its integral with the springs' work, as the inner product of a norm."""
        weight = self.section.weight
        springs = self.springs.map(lambda k: weight * k * ufl.dot(u, v))
        return weight * self.energy(u, v) * ufl.dx + springs.integral()

    def _stress(self, elastic: Expr, pressure: Expr | float) -> Expr:
        stress = 2 * self.mu * elastic - pressure * _I
        return stress if self.stiffness is None else stress + stress_of(self.stiffness, elastic)


def fields_of(strain: Expr, stress: Expr, size: int) -> dict[str, Expr]:
    """A solid's fields, from two 3 by 3 tensors of which so many rows are shown.

    The sine of Lode's angle is the length of a tensor, and not the root of a difference. So
    principal values that agree keep all their digits, and have a derivative.
    """
    deviator = ufl.dev(stress)
    length = ufl.sqrt(ufl.inner(deviator, deviator) + _TINY)
    unit = deviator / length
    square = ufl.dev(unit * unit)
    cosine = ufl.inner(unit, square)
    rest = square - cosine * unit
    angle = ufl.atan2(ufl.sqrt(ufl.inner(rest, rest) + _TINY), cosine) / 3
    parts = [np.sqrt(2 / 3) * length * ufl.cos(angle - 2 * np.pi * i / 3) for i in range(3)]
    return {
        "stress": leading(stress, size),
        "von_mises": ufl.sqrt(1.5 * ufl.inner(deviator, deviator)),
        "strain": leading(strain, size),
        "principal": ufl.as_vector([ufl.tr(stress) / 3 + part for part in parts]),
        "tresca": parts[0] - parts[2],
    }


@cache
def _of_a_symbol(size: int) -> dict[str, Expr]:
    """Those fields as the interpreter takes them, of one symbol for both tensors."""
    both = ufl.Constant(ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), (2, 3, 3))
    fields = fields_of(both[0, :, :], both[1, :, :], size)
    return {name: expand_derivatives(field) for name, field in fields.items()}


def stored(
    labelled: LabelledMesh, degree: int, tensors: tuple[Expr, Expr], size: int
) -> dict[str, fem.Function]:
    """The same as discontinuous Functions. Only the two tensors are compiled."""
    mesh, cells = labelled.mesh, np.arange(len(labelled.names), dtype=np.int32)
    points = basix.ufl.element("DG", mesh.basix_cell(), degree).basix_element.points
    values = evaluate(mesh, ufl.as_tensor(list(tensors)), points, cells)
    values = np.ascontiguousarray(np.moveaxis(values, (0, 1), (-2, -1)))
    functions = {}
    for name, field in _of_a_symbol(size).items():
        space = labelled.space(("DG", degree, field.ufl_shape))
        functions[name] = function = fem.Function(space, name=name)
        found = interpret(field, lambda _: values)
        columns = function.x.array.reshape(-1, space.dofmap.bs).T
        columns[:, space.dofmap.list[cells]] = found.reshape(len(columns), *values.shape[-2:])
        function.x.scatter_forward()
    return functions
