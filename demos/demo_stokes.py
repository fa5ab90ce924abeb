"""Stokes flow: around a re-entrant corner, and through a channel with an obstacle.

The velocity is given on the whole boundary. Both runs are steered by the estimator.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--max-dofs", type=int, default=30_000, help="of each run (default: 30000)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()
comm = MPI.COMM_WORLD

# ## A known solution
#
# On the L-shape, the velocity behaves like r^0.54 and the pressure is unbounded. With N unknowns
# of degree 2, the best possible error is of order 1/N.

exact = qols.examples.exact
levels: list[qols.Solution] = []
corner = qols.adapt(qols.examples.stokes_l_shape(), max_dofs=args.max_dofs, callback=levels.append)
tail = levels[(len(levels) - 1) // 2 :]
errors = [exact.error(level, exact.stokes_l_shape) for level in tail]
rate = -np.polyfit(np.log([level.dofs for level in tail]), np.log(errors), 1)[0]
if comm.rank == 0:
    print(f"L-shape: H1 error of the velocity {errors[-1]:.2e}, rate {rate:.2f}\n")

# ## A channel
#
# A parabolic profile carries a flow of one in and out. An obstacle blocks the lower half of the
# channel around x = 0.

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "channel.msh")
problem = qols.StokesProblem(
    domain,
    viscosity=1e-3,
    velocity={"ends": lambda x: (6 * x[1] * (1 - x[1]), 0.0), "walls": (0.0, 0.0)},
)

# ## The loss of mass
#
# div u = 0 and the walls' condition are residuals like any other, and hold only up to the error.
# They are measured so that the narrowest section still gets the whole flow on the first mesh.


def flow(solution: qols.Solution, samples: int = 2000) -> float:
    """The flow through the gap above the obstacle, by the midpoint rule."""
    y = 0.5 + 0.5 * (np.arange(samples) + 0.5) / samples
    return 0.5 * solution.evaluate(np.column_stack([np.zeros(samples), y]))[:, 0].mean()


losses: list[float] = []
channel = qols.adapt(
    problem, max_dofs=args.max_dofs, callback=lambda s: losses.append(1 - flow(s)), progress=False
)

path = channel.write(args.output / "channel")
channel.plot("u", args.output / "channel_velocity.png")
channel.plot("pressure", args.output / "channel_pressure.png")
if comm.rank == 0:
    print("Channel:\n unknowns   estimator   loss of mass")
    for level, loss in zip(channel.history, losses, strict=True):
        print(f"{level.dofs:9,d} {level.estimator:11.3e} {loss:14.4%}")
    histories = {"L-shape": corner.history, "channel": channel.history}
    qols.plot_convergence(histories, slopes=[1], path=args.output / "stokes_convergence.png")
    print(f"Wrote {path} and the pictures beside it")
