"""A heat sink warms up for a minute under a chip of 25 W, and then cools down.

It loses heat by convection and by radiation, and its copper conducts less as it warms. Units are
mm, s, W and °C.
"""

import argparse
from pathlib import Path

import qols_fenicsx as qols

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=1e-3, help="(default: 1e-3)")
parser.add_argument("--output", type=Path, default="results", help="the folder (default: results)")
args = parser.parse_args()

domain = qols.read_mesh(Path(__file__).parent / "meshes" / "sink.step")
air = domain.faces_of("aluminium")
heat = qols.EllipticProblem(
    domain,
    diffusion={"aluminium": 0.2, "copper": qols.nonlinear(lambda u: 0.401 - 7e-5 * u)},
    capacity={"aluminium": 2.43e-3, "copper": 3.45e-3},
    neumann={"chip": qols.timed(qols.total(25.0), ([0, 60, 60], [1, 1, 0]))},
    convection={air: (1e-5, 25.0)},
    radiation={air: (0.85 * 5.67e-14, 25.0)},  # The emissivity times Stefan's constant.
    absolute_zero=-273.15,
)
chip = qols.goals.boundary_mean("chip")
course = qols.evolve(heat, times=[1, 10, 60, 120], initial=25.0, goal=chip, accuracy=args.accuracy)
temperatures = course.measure(chip)

course.plot(chip, args.output / "transient.png", title="Temperature under the chip in °C")
course.write(args.output / "transient")  # Open transient.pvd in ParaView.
if domain.mesh.comm.rank == 0:
    for time, temperature in zip(course.times, temperatures, strict=True):
        print(f"After {time:g} s: {temperature}")
