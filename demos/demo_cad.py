"""From a STEP file to the temperature of a chip, with a guaranteed error bar.

A chip heats the copper slug of an aluminium heat sink, and air cools the fins. The file is in
millimetres, and so are the data. Its solids and faces have names, which key them.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=1e-4, help="relative (default: 1e-4)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

# Gmsh makes a coarse mesh of curved cells. Newton's law of cooling is the pair (α, α ambient).
load, transfer, ambient = 0.1, 1e-4, 25.0  # W/mm², W/(mm² K), °C
domain = qols.read_mesh(Path(__file__).parent / "meshes" / "sink.step")
problem = qols.EllipticProblem(
    domain,
    diffusion={"aluminium": 0.2, "copper": 0.4},  # W/(mm K)
    neumann={"chip": load},
    convection={"air": (transfer, ambient)},
)
goal = qols.goals.boundary_mean("chip")
solution = qols.adapt(problem, goal=goal, accuracy=args.accuracy)
temperature = solution.measure(goal)

path = solution.write(args.output / "cad")
domain.plot(args.output / "cad_domain.png")
solution.plot("u", args.output / "cad_temperature.png")
solution.plot("mesh", args.output / "cad_mesh.png")
if domain.mesh.comm.rank == 0:
    print(f"The chip's mean temperature in °C is {temperature}")
    print(f"Wrote {path} and the pictures beside it")
