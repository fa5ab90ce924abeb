"""The drag on a cylinder in a channel, with its error bar.

Slow flow of mean speed one passes a cylinder that blocks half of the channel. The mesh is curved,
and is refined for the drag.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--accuracy", type=float, default=1e-4, help="relative (default: 1e-4)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "cylinder.geo")
problem = qols.StokesProblem(
    domain,
    velocity={
        "inlet": lambda x: (1.5 * (1 - x[1] ** 2 / 4), 0),
        "walls": (0, 0),
        "cylinder": (0, 0),
    },
    outflow={"outlet": 0.0},
)
goal = qols.goals.force("cylinder", (1.0, 0.0))
solution = qols.adapt(problem, goal=goal, accuracy=args.accuracy)
drag = solution.measure(goal)

path = solution.write(args.output / "cylinder")
solution.plot("u", args.output / "cylinder_velocity.png")
if domain.mesh.comm.rank == 0:
    print(f"The drag is {drag}")
    print(f"Wrote {path} and the picture beside it")
