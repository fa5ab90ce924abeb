"""From a STEP assembly to the peak temperature of a chip, and on to the thermal stress in it.

A silicon chip of 25 W is bonded to an aluminium heat sink. Units are mm, W, K, N and MPa.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=1e-3, help="of the peak (default: 1e-3)")
parser.add_argument("--stress-accuracy", type=float, default=0.1, help="(default: 0.1)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "board.step")
heat = qols.EllipticProblem(
    domain,
    diffusion={"chip": 0.15, "sink": 0.2},
    source={"chip": qols.total(25.0), "sink": 0.0},
    contact={("chip", "sink"): 0.02},  # The adhesive's conductance, in W/(mm² K).
    convection=(1e-4, 25.0),  # Air at 25 °C cools every face.
)
hottest = qols.goals.maximum()
temperature = qols.adapt(heat, goal=hottest, accuracy=args.accuracy)
peak = temperature.measure(hottest)

# Nothing holds the assembly. The stress at the joint's rim is infinite, so ask for the middle.
solid = qols.ElasticityProblem(
    domain,
    young={"chip": 130e3, "sink": 70e3},
    poisson={"chip": 0.28, "sink": 0.33},
    expansion={"chip": 2.6e-6, "sink": 23e-6},
    temperature=temperature,
    reference_temperature=25.0,
)
middle = qols.goals.point((0, 0, 0), "stress", (0, 0), within="chip")
solution = qols.adapt(solid, goal=middle, accuracy=args.stress_accuracy)
stress = solution.measure(middle)

temperature.plot("u", args.output / "chip_temperature.png")
solution.plot("von_mises", args.output / "chip_stress.png")
if domain.mesh.comm.rank == 0:
    print(f"The peak temperature in °C is {peak}")
    print("It lies at ({:z.1f}, {:z.1f}, {:z.1f})".format(*peak.where))
    print(f"The tension in the chip, in MPa, is {stress}")
