"""Many solves in one process must neither use up MPI communicators nor grow in memory.

Run `mpirun -n 2 python benchmarks/endurance.py`. Each solve is on a mesh of its own.
"""

import argparse
import os
import sys
from pathlib import Path

from mpi4py import MPI

import qols_fenicsx as qols


def resident_megabytes() -> float:
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return MPI.COMM_WORLD.allreduce(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, op=MPI.MAX)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solves", type=int, default=3000)
    count = parser.parse_args().solves
    problem, sizes = qols.examples.mixed_corner(), []
    for i in range(1, count + 1):
        qols.solve(problem.refined(2), degree=1, solver=("minres", "cg", "direct")[i % 3])
        if i % (count // 10) == 0:
            sizes.append(resident_megabytes())
            if MPI.COMM_WORLD.rank == 0:
                print(f"{i} solves: {sizes[-1]:.1f} MB", flush=True)
    sys.exit("Memory grew by over 5%." if sizes[-1] > 1.05 * sizes[1] else 0)
