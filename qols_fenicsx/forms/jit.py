"""FFCx's C code, built into plain shared libraries.

DOLFINx builds each form into a Python extension, and most of that time goes to setuptools and the
Python headers. Its cache also makes a second process wait on a marker file, for ten seconds at
most, and a killed compiler leaves the marker behind. Here a library appears by an atomic rename,
so that nobody waits.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import ffcx
import numpy as np
import ufl
from dolfinx import jit
from ffcx import naming
from ffcx.codegeneration import get_include_path
from ffcx.codegeneration import jit as declarations
from ffcx.compiler import compile_ufl_objects

from qols_fenicsx.parallel import anywhere, collectively

type Source = ufl.Form | tuple[ufl.core.expr.Expr, np.ndarray]

# Plain C17 declares no Bessel functions, and would take them to return integers.
_FLAGS = [
    *("-std=c17", "-D_XOPEN_SOURCE=700", "-Werror=implicit-function-declaration"),
    *("-fPIC", "-shared", "-fno-math-errno"),
]


def load(comm: MPI.Comm, source: Source) -> Any:
    """A pointer to the UFCx structure of a form, or of an expression with its points."""
    options = ffcx.get_options({"scalar_type": np.float64})
    settings = jit.get_options()
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = [
        *_FLAGS,
        *shlex.split(os.environ.get("CFLAGS", "")),
        *settings["cffi_extra_compile_args"],
    ]
    libraries = [f"-l{name}" for name in [*(settings.get("cffi_libraries") or []), "m"]]
    tag = f"{sorted(options.items())} {compiler} {_identity(*compiler)} {flags} {libraries}"
    path = settings["cache_dir"] / "qols" / f"{signature(source, tag)}.so"
    # The others find rank 0's library, unless they have a file system of their own.
    for my_turn in (comm.rank == 0, comm.rank > 0):
        # Unlike Path.exists, this cannot raise on one rank alone.
        if not anywhere(comm, not os.path.exists(path)):
            break
        with collectively(comm, is_long=True):
            if my_turn and not path.exists():
                _build(source, options, [*compiler, *flags], libraries, path)
    kind = "ufcx_form" if isinstance(source, ufl.Form) else "ufcx_expression"
    return _ffi().cast(f"{kind}*", _library(path).qols_entry)


def signature(source: Source, tag: str = "") -> str:
    """A hash of what the compiled code depends on."""
    if isinstance(source, ufl.Form):
        return naming.compute_signature([source], tag)
    # FFCx hashes the points as NumPy prints them, which is slow, and rounds as the user likes.
    expression, points = source
    tag += f" {points.shape} {points.tobytes().hex()}"
    return naming.compute_signature([(expression, np.empty(0))], tag)


def address(pointer: Any) -> int:
    """A pointer as the integer that DOLFINx takes."""
    return int(_ffi().cast("uintptr_t", pointer))


@cache
def _identity(*compiler: str) -> str:
    """What tells a compiler from others of its name, and this machine's kind from others."""
    program = Path(shutil.which(compiler[0]) or compiler[0]).resolve()
    stamp = (program.stat().st_size, program.stat().st_mtime) if program.exists() else None
    return f"{program} {stamp} {platform.system()} {platform.machine()}"


def _build(
    source: Source, options: dict, compiler: list[str], libraries: list[str], path: Path
) -> None:
    (_, code), _ = compile_ufl_objects([source], options, namespace="qols")
    if isinstance(source, ufl.Form):
        name = naming.form_name(source, 0, "qols")
    else:
        name = naming.expression_name(source, "qols")
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        text, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        text.write_text(f"{code}\nvoid* qols_entry = &{name};\n")
        command = [*compiler, "-I", get_include_path(), text, "-o", library, *libraries]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except FileNotFoundError as error:
            raise RuntimeError(
                f"Forms need the C compiler {compiler[0]!r}. Install it, or set CC to another."
            ) from error
        except subprocess.CalledProcessError as error:
            raise RuntimeError(f"The C compiler failed on a form:\n{error.stderr}") from error
        library.replace(path)


@cache
def _ffi() -> cffi.FFI:
    ffi = cffi.FFI()
    ffi.cdef(
        declarations.UFC_HEADER_DECL.format("float64")
        + declarations.UFC_INTEGRAL_DECL
        + declarations.UFC_FORM_DECL
        + declarations.UFC_EXPRESSION_DECL
        + "extern void* qols_entry;"
    )
    return ffi


@cache
def _library(path: Path) -> Any:
    """The library, which stays loaded."""
    return _ffi().dlopen(str(path))
