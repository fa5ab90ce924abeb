"""A steel bracket under two load cases, and its lowest natural frequencies.

The units are millimetres, newtons, tonnes and seconds, so that frequencies are in hertz.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--accuracy", type=float, default=2e-3, help="relative (default: 2e-3)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "bracket.geo")
steel = {"young": 210e3, "poisson": 0.3, "density": 7.85e-9, "gravity": (0, 0, -9810.0)}
loads = {"hanging": (0, 0, -2000.0), "sideways": (0, 1000.0, 0)}
cases = [
    qols.ElasticityProblem(
        domain, **steel, displacement={"back": (0, 0, 0)}, traction={"bore": qols.total(load)}
    )
    for load in loads.values()
]

deflection, lines = qols.goals.maximum("u"), []
solutions = qols.adapt(cases, goal=deflection, accuracy=args.accuracy)
for name, solution in zip(loads, solutions, strict=True):
    lines.append(f"Under the {name} load, it moves by {solution.measure(deflection):.4f} mm")
    solution.plot("tresca", args.output / f"bracket_{name}.png")

modes = qols.modes(cases[0], 3, args.accuracy)
lines += [f"Mode {i} has {frequency:.0f} Hz" for i, frequency in enumerate(modes.frequencies)]
modes.plot(1, args.output / "bracket_mode.png")
path = modes.write(args.output / "bracket_modes")
if domain.mesh.comm.rank == 0:
    print(*lines, f"Wrote {path} and the pictures beside it", sep="\n")
