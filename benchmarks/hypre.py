"""hypre's cycles beside ours, in MINRES on the mild formulation.

Run `./run python benchmarks/hypre.py [CASE...]`, and the same under `mpirun -n 2`. It needs a PETSc
with hypre, such as conda-forge's. Seconds are the slowest rank's CPU time for a whole solve.
"""

import argparse
import time

from mpi4py import MPI

import parts

import qols_fenicsx as qols

COMM = MPI.COMM_WORLD
# A problem, and its degree.
CASES = {
    "corner-1": (lambda: qols.examples.mixed_corner().refined(14), 1),
    "finned-1": (lambda: parts.heated(parts.part("finned", 0.1)), 1),
    "finned-2": (lambda: parts.heated(parts.part("finned", 0.17)), 2),
}
CYCLES = {
    "ours": {},
    "BoomerAMG for u": {"fieldsplit_u_pc_type": "hypre"},
    "ADS or AMS for the flux": {"fieldsplit_flux_pc_type": "hypre"},
}


def compare(case: str, repeats: int) -> None:
    """Print the best of several rounds, after a solve that fills the caches."""
    make, degree = CASES[case]
    qols.solve(problem := make(), degree=degree, formulation="mild")
    seconds, solutions = {name: [] for name in CYCLES}, {}
    for _ in range(repeats):
        for name, options in CYCLES.items():
            start = time.process_time()
            solutions[name] = qols.solve(
                problem, degree=degree, formulation="mild", petsc_options=options
            )
            seconds[name].append(COMM.allreduce(time.process_time() - start, MPI.MAX))
    for name, solution in solutions.items():
        row = f"{solution.dofs:,} unknowns, {name}: {solution.iterations} iterations"
        if COMM.rank == 0:
            print(
                f"{case}, {row}, {min(seconds[name]):.2f} s, η = {solution.estimator:.6e}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    for case in arguments.cases or CASES:
        compare(case, arguments.repeats)
