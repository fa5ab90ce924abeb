"""Compiling each form once, however many meshes it is used on."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.fem.forms import get_integration_domains
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import traverse_unique_terminals

from qols_fenicsx.forms import jit
from qols_fenicsx.forms.boundary_field import joined
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.native import native
from qols_fenicsx.parallel import anywhere


class Constant(fem.Constant):
    """A constant that sorts by age.

    UFL orders the operands of a sum or product by `repr`, where "10" comes before "9". That would
    now and then change a form's signature from one mesh to the next.
    """

    def __repr__(self) -> str:
        return f"Constant({self.count():012d})"


class MeshConstant(Constant):
    """A constant that measures its mesh, and so is not shared with another one."""


class Form(fem.Form):
    """A compiled form.

    Attributes:
        inputs: The Functions and Constants on which its value depends.
    """

    inputs: list[fem.Function | fem.Constant]


@dataclass(frozen=True)
class _Kernel:
    """Compiled code, and which of the written form's coefficients and constants it takes."""

    code: Any
    coefficients: list[int]
    constants: list[int]
    subdomains: dict[str, list[int]]


_kernels: dict[str, _Kernel | None] = {}
_expressions: dict[str, Any] = {}


def compile_form(
    form: ufl.Form, quadrature: int, polynomials: Collection[fem.Function] = ()
) -> Form | None:
    """Like `fem.form`, but with no symbolic work on a form that was seen before on any mesh.

    Args:
        form: The form.
        quadrature: The degree for integrals with data that vary within a cell and no degree of
            their own. UFL's estimate for such data can run into the hundreds.
        polynomials: Functions that do not count as such data.

    Returns:
        The compiled form, or None if it is identically zero.
    """
    if form.empty():
        return None
    form, mesh = joined(form), form.ufl_domain().ufl_cargo()
    coefficients, constants = form.coefficients(), form.constants()
    key = f"{form.signature()} {quadrature} {[c in polynomials for c in coefficients]}"
    if anywhere(mesh.comm, key not in _kernels):
        _kernels[key] = _compile(mesh.comm, form, quadrature, polynomials)
    if (kernel := _kernels[key]) is None:
        return None
    subdomains = {}
    for name, data in form.subdomain_data()[form.ufl_domain()].items():
        tags = next((d for d in data if d is not None), None)
        if any(d is not None and d is not tags for d in data):
            raise ValueError(f"The {name} integrals of one form must share their subdomain data.")
        kind = fem.IntegralType[name]
        subdomains[kind] = get_integration_domains(kind, tags, kernel.subdomains.get(name, []))
    coefficients = [coefficients[i] for i in kernel.coefficients]
    constants = [constants[i] for i in kernel.constants]
    bound = fem.form_cpp_class(np.float64)(
        [jit.address(kernel.code)],
        [native(argument.ufl_function_space()) for argument in form.arguments()],
        [native(coefficient) for coefficient in coefficients],
        [native(constant) for constant in constants],
        subdomains,
        [],
        mesh,
    )
    compiled = Form(bound, kernel.code)
    compiled.inputs = [*coefficients, *constants]
    return compiled


def _compile(
    comm: MPI.Comm, form: ufl.Form, degree: int, polynomials: Collection[fem.Function]
) -> _Kernel | None:
    integrals = []
    for integral in expand_derivatives(form).integrals():
        if varies(integral.integrand(), polynomials):
            integral = integral.reconstruct(
                metadata={"quadrature_degree": degree, **integral.metadata()}
            )
        integrals.append(integral)
    if not integrals:
        return None
    expanded = ufl.Form(integrals)
    code = jit.load(comm, expanded)
    used = [code.original_coefficient_positions[i] for i in range(code.num_coefficients)]
    offsets = code.form_integral_offsets
    return _Kernel(
        code,
        [form.coefficients().index(expanded.coefficients()[i]) for i in used],
        [form.constants().index(constant) for constant in expanded.constants()],
        {
            fem.IntegralType(i).name: sorted(
                {code.form_integral_ids[j] for j in range(offsets[i], offsets[i + 1])}
            )
            for i in range(len(fem.IntegralType))
        },
    )


def per_cell(labelled: LabelledMesh, form: Form | None) -> np.ndarray:
    """The owned cells' entries of a form that is tested by piecewise constants."""
    if form is None:
        return np.zeros(len(labelled.names))
    nodes = labelled.space(("DG", 0)).dofmap.list[: len(labelled.names), 0]
    return fem.assemble_vector(form).array[nodes]


def evaluate(
    mesh: Mesh, expression: ufl.core.expr.Expr, points: np.ndarray, entities: np.ndarray
) -> np.ndarray:
    """Like `fem.Expression(expression, points).eval(mesh, entities)`."""
    if not extract_arguments(expression):
        # FFCx needs the mesh, which differentiation may leave no trace of.
        expression = expression + Constant(mesh, np.zeros(expression.ufl_shape))
    key = jit.signature((expression, points))
    if anywhere(mesh.comm, key not in _expressions):
        _expressions[key] = jit.load(mesh.comm, (expression, points))
    code, coefficients = _expressions[key], extract_coefficients(expression)
    used = [code.original_coefficient_positions[i] for i in range(code.num_coefficients)]
    spaces = [argument.ufl_function_space() for argument in extract_arguments(expression)]
    bound = cpp.fem.create_expression_float64(
        jit.address(code),
        [native(coefficients[i]) for i in used],
        [native(constant) for constant in extract_constants(expression)],
        [],
        native(spaces[0]) if spaces else None,
    )
    basis = [space.element.space_dimension for space in spaces]
    values = np.zeros((len(entities), len(points), *expression.ufl_shape, *basis))
    if len(entities):
        packed = cpp.fem.pack_coefficients(bound, native(mesh), entities)
        constants = cpp.fem.pack_constants(bound)
        cpp.fem.tabulate_expression(values, bound, constants, packed, native(mesh), entities)
    return values


def varies(expression: ufl.core.expr.Expr, ignored: Collection[fem.Function] = ()) -> bool:
    """Whether an expression has data that vary within a cell."""
    return any(
        (isinstance(t, ufl.classes.GeometricCellQuantity) and not t.is_cellwise_constant())
        or (isinstance(t, ufl.Coefficient) and t not in ignored and not t.is_cellwise_constant())
        for t in traverse_unique_terminals(expression)
    )


def check_mesh_of(what: str, expression: ufl.core.expr.Expr, mesh: Mesh) -> None:
    """Raise if an expression refers to another mesh."""
    if any(domain != mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise ValueError(
            f"{what} is an expression on another mesh. Write it on `domain.mesh`, or as a "
            "callable of the coordinate; `problem.refined()` carries data to a finer mesh."
        )
