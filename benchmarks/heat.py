"""The README's heat sink: its step response beside NGSolve, and the cost of radiation.

Times are CPU seconds on one thread, with forms compiled and without meshing.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import qols_fenicsx as qols

HERE = Path(__file__).parent
SINK, TIMES = HERE.parent / "demos" / "meshes" / "sink.step", np.geomspace(0.01, 1000, 11)
CHIP = qols.goals.boundary_mean("chip")


def sink(domain, **more):
    return qols.EllipticProblem(
        domain,
        diffusion={"aluminium": 0.2, "copper": 0.4},
        capacity={"aluminium": 2.43e-3, "copper": 3.45e-3},
        neumann={"chip": qols.total(25.0)},
        convection={"air": (1e-4, 25.0)},
        **more,
    )


def clocked(run, repeats=2):
    """A function's result, and its least time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = run()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def step_response(domain, has_peer):
    def response(accuracy, degree=None):
        course = qols.evolve(
            sink(domain),
            TIMES,
            initial=25.0,
            goal=CHIP,
            accuracy=accuracy,
            degree=degree,
            progress=False,
        )
        return course, np.array(
            [(q.value, q.error + q.shape_error) for q in course.measure(CHIP)]
        ).T

    (course, (values, bars)), seconds = clocked(lambda: response(1e-3))
    _, (exact, doubts) = response(3e-4, degree=6)
    error, size = np.abs(values - exact).max(), exact.max()
    print(f"Rises: {np.round(exact - 25, 4).tolist()}, to {doubts.max():.1e}")
    print(
        f"evolve: {seconds:.1f} s, {course.history[-1].dofs:,} unknowns, widest bar "
        f"{bars.max() / size:.1e}, largest error {error / size:.1e}",
        flush=True,
    )
    if has_peer:
        task = {"path": str(SINK), "times": TIMES.tolist(), "exact": exact.tolist()}
        task["errors"] = [1e-3 * size, max(error, doubts.max())]
        subprocess.run([sys.executable, HERE / "heat_ngsolve.py", json.dumps(task)], check=True)


def radiation(domain):
    def run(**more):
        solution = qols.adapt(sink(domain, **more), goal=CHIP, accuracy=1e-4, progress=False)
        return f"{solution.measure(CHIP)}, {solution.dofs:,} unknowns"

    linear, before = clocked(run)
    laws = {"radiation": {"air": (0.85 * 5.67e-14, 25.0)}, "absolute_zero": -273.15}
    radiating, after = clocked(lambda: run(**laws))
    print(f"Linear: {linear}, {before:.1f} s")
    print(f"With radiation: {radiating}, {after:.1f} s, which is {after / before:.2f} times that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["step", "radiation"])
    parser.add_argument("--ngsolve", action="store_true", help="compare the step response with it")
    args = parser.parse_args()
    part = qols.read_mesh(SINK)
    if args.only != "radiation":
        step_response(part, args.ngsolve)
    if args.only != "step":
        radiation(part)
