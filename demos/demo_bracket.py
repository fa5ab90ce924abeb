"""A steel bracket, fixed to a wall, with a load of 2 kN that hangs in its bore.

The units are millimetres, newtons and megapascals.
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

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "bracket.geo")
problem = qols.ElasticityProblem(
    domain,
    young=210e3,
    poisson=0.3,
    displacement={"back": (0, 0, 0)},
    traction={"bore": qols.total((0, 0, -2000.0))},
)
goal = qols.goals.point((80, 20, 55), component=2)
solution = qols.adapt(problem, goal=goal, accuracy=args.accuracy)
sag, held = solution.measure(goal), solution.measure(qols.goals.force("back", (0, 0, -1)))

path = solution.write(args.output / "bracket")
solution.plot("von_mises", args.output / "bracket_stress.png")
if domain.mesh.comm.rank == 0:
    print(f"The tip moves up, in mm, by {sag}")
    print(f"The wall is pulled down, in N, by {held}")
    print(f"Wrote {path} and the picture beside it")
