"""The Fichera corner: adaptive against uniform refinement in 3D.

The domain is the cube (-1, 1)³ less one octant. The data are chosen so that u = r^½, whose gradient
is unbounded at the re-entrant vertex.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--degree", type=int, default=2, help="of u (default: 2)")
parser.add_argument("--max-dofs", type=int, default=10_000, help="of each run (default: 10000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## Two runs
#
# Nothing changes from 2D. With N unknowns, uniform refinement cannot beat N^-⅓ here, whatever the
# degree. Adaptive refinement can reach N^(-degree/3), as if the solution were smooth.

problem, exact = qols.examples.fichera(), qols.examples.exact
solutions = {
    name: qols.adapt(problem, degree=args.degree, marking=marking, max_dofs=args.max_dofs)
    for name, marking in (("uniform", "uniform"), ("adaptive", "graded"))
}
errors = {name: exact.error(solution, exact.fichera) for name, solution in solutions.items()}

# ## Results
#
# A picture of a 3D mesh shows it from outside and cut open. `plot_convergence` does not
# communicate, so one rank calls it.

path = solutions["adaptive"].write(args.output / "fichera")
solutions["adaptive"].plot("indicators", args.output / "fichera_indicators.png")
if comm.rank == 0:
    qols.plot_convergence(
        {name: solution.history for name, solution in solutions.items()},
        slopes=sorted({1 / 3, args.degree / 3}),
        path=args.output / "fichera_convergence.png",
    )
    for name, solution in solutions.items():
        print(
            f"{name:8}: {solution.dofs:7,d} unknowns, H1 error {errors[name]:.2e}, "
            f"estimator {solution.estimator:.2e}"
        )
    print(f"Wrote {path} and the pictures beside it")
