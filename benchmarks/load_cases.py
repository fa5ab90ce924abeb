"""Four load cases of the demos' bracket in one run, beside each of them alone.

    python benchmarks/load_cases.py

The goal is the bore's mean sag, to 1%. Times are CPU seconds, with compiled forms.
"""

import time
from pathlib import Path

import qols_fenicsx as qols

BRACKET = Path(__file__).parents[1] / "demos" / "meshes" / "bracket.geo"
FORCES = [(0, 0, -2000), (3000, 0, -1000), (0, 800, -1500), (-1000, 500, 2500)]


def seconds(cases: list[qols.Problem]) -> float:
    start, goal = time.process_time(), qols.goals.boundary_mean("bore", component=2)
    qols.adapt(cases, goal=goal, accuracy=1e-2, progress=False)
    return time.process_time() - start


if __name__ == "__main__":
    domain = qols.read_mesh(BRACKET)
    steel = {"young": 210e3, "poisson": 0.3, "displacement": {"back": (0, 0, 0)}}
    cases = [
        qols.ElasticityProblem(domain, traction={"bore": qols.total(force)}, **steel)
        for force in FORCES
    ]
    seconds(cases[:1])
    slowest, together = max(seconds([case]) for case in cases), seconds(cases)
    print(f"{together:.2f} s, which is {together / slowest:.2f} times the slowest alone")
