"""The `qols` command: run a named example and write its results."""

import argparse
import importlib
import importlib.metadata
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import qols_fenicsx as qols


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if "--version" in (sys.argv[1:] if arguments is None else arguments):
        print(_versions())
        return 0
    try:
        examples = qols.examples
    except ImportError as error:
        print(f"qols: {error}", file=sys.stderr)
        return 1
    # These need DOLFINx, whose absence gets the message above.
    from mpi4py import MPI

    from qols_fenicsx.io.vtu import check_writable

    names = [name.replace("_", "-") for name in examples.__all__ if name != "exact"]
    options = vars(_parser(names).parse_args(arguments))
    name, folder = options.pop("example"), options.pop("output")
    if all(options[keyword] is None for keyword in ("accuracy", "tol", "max_dofs")):
        options["max_dofs"] = 50_000
    comm, written = MPI.COMM_WORLD, []
    try:
        check_writable(folder, comm)
        problem = getattr(examples, name.replace("-", "_"))()
        # Every level is written, so that an interrupted run leaves the last finished one.
        solution = qols.adapt(
            problem, callback=lambda s: written.append(s.write(folder / name)), **options
        )
        if len(solution.history) < len(written):
            solution.write(folder / name)
        certificate = solution.certify()
    except (OSError, ValueError, qols.ConvergenceError) as error:
        if comm.rank == 0:
            print(f"qols: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        kept = f" The last finished level is in {written[-1]}." if written else ""
        print(f"qols: interrupted.{kept}", file=sys.stderr, flush=True)
        if comm.size > 1:
            comm.Abort(130)
        return 130
    if comm.rank == 0:
        print(f"The {certificate}")
        print(f"Wrote {written[-1]} and {folder / name}.csv")
    return 0


def _versions() -> str:
    """One line for each part of the stack, whether or not it loads."""
    lines = [f"qols_fenicsx {_installed('qols_fenicsx')}"]
    lines.append(f"Python {platform.python_version()} on {platform.platform()}")
    try:
        library = importlib.import_module("mpi4py.MPI").Get_library_version()
        lines.append(" ".join(library.splitlines()[0].strip("\0").split()))
        petsc = importlib.import_module("petsc4py.PETSc")
        number = ".".join(map(str, petsc.Sys.getVersion()))
        mumps = "with" if petsc.Sys.hasExternalPackage("mumps") else "without"
        lines.append(f"PETSc {number} ({petsc.ScalarType.__name__}, {mumps} MUMPS)")
        for module in ("dolfinx", "basix", "ffcx", "ufl"):
            lines.append(f"{module} {importlib.import_module(module).__version__}")
    except (ImportError, RuntimeError) as error:
        lines.append(f"The finite element stack does not load: {error}")
    others = ("mpi4py", "numpy", "scipy", "h5py", "gmsh", "pyvista", "torch")
    return "\n".join(lines + [f"{name} {_installed(name)}" for name in others])


def _installed(distribution: str) -> str:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _parser(names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qols", description="Quasi-optimal least squares.")
    parser.add_argument("--version", action="version", help="show the versions for a bug report")
    run = parser.add_subparsers(required=True).add_parser("run", help="solve an example adaptively")
    add = run.add_argument
    add("example", choices=names, metavar="EXAMPLE", help=", ".join(names))
    add("--accuracy", type=float, help="stop once the certified relative error is at most this")
    add("--degree", type=int, help="the degree of u (default: 2, or chosen with --accuracy)")
    add("--tol", "--tolerance", type=float, help="stop once the estimator is at most this")
    add("--max-dofs", type=float, help="stop at this many unknowns (with no other target: 50000)")
    add("--solver", choices=["minres", "cg", "direct"], default="minres")
    add("--formulation", help="mild, mild-weak (default with --accuracy), second-order, ultra-weak")
    add("--marking", choices=["graded", "bulk", "maximum", "uniform"], default="graded")
    add("--theta", type=float, help="the marking's parameter")
    add("--output", type=Path, default=Path("results"), help="the folder (default: results)")
    return parser
