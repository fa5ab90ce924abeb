"""The `qols` command: run a named example and write its results."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import qols_fenicsx as qols


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        examples = qols.examples
    except ImportError as error:
        print(f"qols: {error}", file=sys.stderr)
        return 1
    # These need DOLFINx, whose absence gets the message above.
    from mpi4py import MPI

    from qols_fenicsx.output.writing import check_writable

    names = [name.replace("_", "-") for name in examples.__all__ if name != "exact"]
    options = vars(_parser(names).parse_args(arguments))
    name, folder = options.pop("example"), options.pop("output")
    if options["tol"] is None and options["max_dofs"] is None:
        options["max_dofs"] = 50_000
    comm, written = MPI.COMM_WORLD, []
    try:
        check_writable(folder, comm)
        problem = getattr(examples, name.replace("-", "_"))()
        # Every level is written, so that an interrupted run leaves the last finished one.
        qols.adapt(problem, callback=lambda s: written.append(s.write(folder / name)), **options)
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
        print(f"Wrote {written[-1]} and {folder / name}.csv")
    return 0


def _parser(names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qols", description="Quasi-optimal least squares.")
    run = parser.add_subparsers(required=True).add_parser("run", help="solve an example adaptively")
    add = run.add_argument
    add("example", choices=names, metavar="EXAMPLE", help=", ".join(names))
    add("--degree", type=int, default=2, help="the polynomial degree of u (default: 2)")
    add("--tol", "--tolerance", type=float, help="stop once the estimator is at most this")
    add("--max-dofs", type=float, help="stop at this many unknowns (without --tol: 50000)")
    add("--solver", choices=["minres", "cg", "direct"], default="minres")
    add("--formulation", help="mild (the default), mild-weak, second-order or ultra-weak")
    add("--marking", choices=["graded", "bulk", "maximum", "uniform"], default="graded")
    add("--theta", type=float, help="the marking's parameter")
    add("--output", type=Path, default=Path("results"), help="the folder (default: results)")
    return parser
