"""Compiling each form once, however many meshes it is used on."""

import fcntl
import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.forms import get_integration_domains
from ffcx.naming import compute_signature
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from qols_fenicsx.parallel import anywhere, collectively


class Constant(fem.Constant):
    """A constant that sorts by age.

    UFL orders the operands of a sum or product by `repr`, where "10" comes before "9". That would
    now and then change a form's signature from one mesh to the next.
    """

    def __repr__(self) -> str:
        return f"Constant({self.count():012d})"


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
    module: Any
    coefficients: list[int]
    constants: list[int]
    subdomains: dict[str, list[int]]


_kernels: dict[str, _Kernel | None] = {}
_expressions: set[str] = set()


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
    mesh = form.ufl_domain().ufl_cargo()
    coefficients, constants = form.coefficients(), form.constants()
    key = f"{form.signature()} {quadrature} {[c in polynomials for c in coefficients]}"
    if anywhere(mesh.comm, key not in _kernels):
        _kernels[key] = _compile(mesh.comm, key, form, quadrature, polynomials)
    if (kernel := _kernels[key]) is None:
        return None
    subdomains = {}
    for name, data in form.subdomain_data()[form.ufl_domain()].items():
        tags = next((d for d in data if d is not None), None)
        if any(d is not None and d is not tags for d in data):
            raise ValueError(f"The {name} integrals of one form must share their subdomain data.")
        kind = fem.IntegralType[name]
        subdomains[kind] = get_integration_domains(kind, tags, kernel.subdomains.get(name, []))
    ffi = kernel.module.ffi
    coefficients = [coefficients[i] for i in kernel.coefficients]
    constants = [constants[i] for i in kernel.constants]
    bound = fem.form_cpp_class(np.float64)(
        [ffi.cast("uintptr_t", ffi.addressof(kernel.code))],
        [argument.ufl_function_space()._cpp_object for argument in form.arguments()],
        [coefficient._cpp_object for coefficient in coefficients],
        [constant._cpp_object for constant in constants],
        subdomains,
        [],
        mesh,
    )
    compiled = Form(bound, kernel.code, module=kernel.module)
    compiled.inputs = [*coefficients, *constants]
    return compiled


def _compile(
    comm: MPI.Comm, key: str, form: ufl.Form, degree: int, polynomials: Collection[fem.Function]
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
    options = {"scalar_type": np.float64}
    code, module, _ = _root_first(
        comm, key, lambda folder: jit.ffcx_jit(MPI.COMM_SELF, expanded, options, folder)
    )
    used = [code.original_coefficient_positions[i] for i in range(code.num_coefficients)]
    offsets = code.form_integral_offsets
    return _Kernel(
        code,
        module,
        [form.coefficients().index(expanded.coefficients()[i]) for i in used],
        [form.constants().index(constant) for constant in expanded.constants()],
        {
            fem.IntegralType(i).name: sorted(
                {code.form_integral_ids[j] for j in range(offsets[i], offsets[i + 1])}
            )
            for i in range(len(fem.IntegralType))
        },
    )


def compile_expression(comm: MPI.Comm, expression: ufl.core.expr.Expr, points: np.ndarray) -> Any:
    """Like `fem.Expression`, and safe beside other processes that compile the same."""
    key = compute_signature([(expression, points)], "")

    def make(folder: dict) -> fem.Expression:
        return fem.Expression(expression, points, MPI.COMM_SELF, None, folder, np.float64)

    if not anywhere(comm, key not in _expressions):
        return make(_jit_options(key))
    compiled = _root_first(comm, key, make)
    _expressions.add(key)
    return compiled


def varies(expression: ufl.core.expr.Expr, ignored: Collection[fem.Function] = ()) -> bool:
    """Whether an expression has data that vary within a cell."""
    return any(
        isinstance(t, ufl.SpatialCoordinate)
        or (isinstance(t, ufl.Coefficient) and t not in ignored and not t.is_cellwise_constant())
        for t in traverse_unique_terminals(expression)
    )


def _jit_options(key: str) -> dict:
    name = hashlib.sha1(key.encode()).hexdigest()
    return {"cache_dir": jit.get_options()["cache_dir"] / "qols" / name}


def _root_first(comm: MPI.Comm, key: str, make: Callable[[dict], Any]) -> Any:
    """Compile on rank 0, then load on the others.

    FFCx waits ten seconds for another process's compiler, and fails for good on the remains of
    one that was killed. A lock, which dies with its process, tells the two cases apart.
    """
    options = _jit_options(key)
    folder = options["cache_dir"]
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with collectively(comm):
            if my_turn:
                folder.mkdir(parents=True, exist_ok=True)
                with open(folder / "lock", "w") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX)
                    for source in folder.glob("*.c"):
                        if not source.with_suffix(".c.cached").exists():
                            source.unlink()
                    made = make(options)
    return made
