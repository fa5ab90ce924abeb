"""How a slow flow divides at a pipe junction.

A pressure drop drives oil from the inlet to two outlets. Half of the junction is enough, with a
plane of symmetry.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--accuracy", type=float, default=1e-3, help="relative (default: 1e-3)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "junction.geo")
problem = qols.StokesProblem(
    domain,
    viscosity=0.1,
    outflow={"inlet": 10.0, "outlet": 0.0, "branch": 0.0},
    velocity={"walls": (0, 0, 0)},
    symmetry=["middle"],
)
goal = qols.goals.flux("branch")
solution = qols.adapt(problem, goal=goal, accuracy=args.accuracy)
flow = solution.measure(goal)

path = solution.write(args.output / "junction")
solution.plot("u", args.output / "junction_velocity.png")
if domain.mesh.comm.rank == 0:
    print(f"The flow through the branch is {flow}")
    print(f"Wrote {path} and the picture beside it")
