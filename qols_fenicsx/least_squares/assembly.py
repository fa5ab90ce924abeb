"""Matrices and vectors from forms that are affine in the unknowns."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_constants

from qols_fenicsx.forms.compiling import Form, compile_form
from qols_fenicsx.forms.sampling import Expr
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.solvers.petsc import Workspace, owned_size


class Assembler:
    """Assembles on the trial mesh, and remembers which data went into matrices.

    Attributes:
        degree: The highest degree of an unknown.
    """

    def __init__(self, workspace: Workspace, labelled: LabelledMesh, unknowns: list[fem.Function]):
        self.workspace, self.labelled, self._unknowns = workspace, labelled, unknowns
        self.degree = max(u.ufl_element().embedded_superdegree for u in unknowns)
        self._snapshots: dict[object, tuple[np.ndarray, np.ndarray]] = {}

    def compile(self, form: ufl.Form, quadrature: int) -> Form | None:
        """Compile a form in the unknowns; None if it is zero."""
        return None if form.empty() else compile_form(form, quadrature, self._unknowns)

    def vector(self, form: fem.Form | None, space: fem.FunctionSpace) -> np.ndarray:
        """The owned entries of a linear form."""
        if form is None:
            return np.zeros(owned_size(space))
        return assemble_owned(form, space)

    def derivative(
        self,
        form: ufl.Form,
        unknown: fem.Function,
        quadrature: int,
        bcs: Sequence[fem.DirichletBC] = (),
    ) -> PETSc.Mat | None:
        """The matrix of a linear form's derivative by an unknown; None if it is zero."""
        if unknown not in form.coefficients():
            return None
        direction = ufl.TrialFunction(unknown.function_space)
        bilinear = ufl.derivative(form, unknown, direction)
        if (compiled := self.compile(bilinear, quadrature)) is None:
            return None
        self._remember(compiled.inputs)
        return self.workspace.matrix(compiled, bcs)

    def linear_part(self, expression: Expr, unknown: fem.Function) -> Expr:
        """The derivative of an expression by an unknown, in the direction of a test function."""
        if unknown not in extract_coefficients(expression):
            return ufl.zero(*expression.ufl_shape)
        direction = ufl.TestFunction(unknown.function_space)
        linear = expand_derivatives(ufl.derivative(expression, unknown, direction))
        self._remember([*extract_coefficients(linear), *extract_constants(linear)])
        return linear

    def is_stale(self) -> bool:
        """Whether data in the matrices have changed since they were assembled."""
        changed = [not np.array_equal(now, then) for now, then in self._snapshots.values()]
        return anywhere(self.labelled.comm, any(changed))

    def _remember(self, data: Sequence[fem.Function | fem.Constant]) -> None:
        for datum in data:
            if any(datum is unknown for unknown in self._unknowns):
                raise ValueError(f"A residual is not affine in the unknown {datum.name!r}.")
            values = datum.x.array if isinstance(datum, fem.Function) else datum.value
            self._snapshots[datum] = (values, values.copy())


def assemble_owned(form: fem.Form, space: fem.FunctionSpace) -> np.ndarray:
    """The owned entries of a linear form on this space."""
    vector = fem.Function(space).x
    fem.assemble_vector(vector.array, form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: owned_size(space)]
