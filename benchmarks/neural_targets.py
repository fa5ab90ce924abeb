"""The CPU time in which Gauss-Newton, with its defaults, reaches a given error on one core.

Each run is resumed with half as many steps again until it has met its target or used its time.
The times include the set-up, once for each resumption, and not the measuring of errors.

    OMP_NUM_THREADS=1 python benchmarks/neural_targets.py
"""

import argparse
import tempfile
import time
from functools import partial
from unittest import mock

import neural_problems as problems
import torch

from qols_fenicsx import nn

# The example, the method, the most CPU seconds, and the target for each measure of the error.
CASES = {
    "cube-5": (partial(problems.cube, 5), "qols2", 120, {"relative": 1e-3}),
    "cube-10": (partial(problems.cube, 10), "qols2", 300, {"relative": 1e-2}),
    "fichera": (problems.fichera, "qols2", 300, {"relative": 1e-2}),
    "hole": (problems.hole, "qols2", 60, {"relative": 1e-3}),
    "stokes": (problems.stokes, "qols1", 60, {"relative": 1e-4, "pressure": 1e-3}),
    "l-shape": (nn.examples.l_shape, "qols2", 60, {"squared": 1e-11}),
}


def pressure_error(model):
    """Relative, in L2."""
    x = torch.quasirandom.SobolEngine(2, scramble=True, seed=1).draw(2**14, dtype=torch.float64)
    exact = problems.stokes_pressure(x)
    return float((model.pressure(x).detach() - exact).norm() / exact.norm())


def run(name, seed, path):
    example, method, seconds, targets = CASES[name]
    problem, exact = example()
    size = nn.h1_error(problem.domain, lambda x: 0 * exact(x), exact)
    options = dict(method=method, optimizer="gauss-newton", seed=seed, seconds=seconds)
    steps, resume = 20, None
    while True:
        # Bound the run by CPU time, so that runs compare fairly on a busy machine too.
        with mock.patch("time.perf_counter", time.process_time):
            result = nn.train(problem, epochs=steps, checkpoint=path, resume=resume, **options)
        error = nn.h1_error(problem.domain, result.u, exact)
        errors = {"relative": error / size, "squared": error**2}
        if "pressure" in targets:
            errors["pressure"] = pressure_error(result.model)
        met = all(errors[kind] <= target for kind, target in targets.items())
        if met or len(result.history) < steps:
            break
        steps, resume = steps * 3 // 2, path
    # The figures that are reported come from a finer rule than the one that ended the run.
    error = nn.h1_error(problem.domain, result.u, exact, resolution=2)
    errors |= {"relative": error / size, "squared": error**2}
    reached, last = ", ".join(f"{kind} {errors[kind]:.2e}" for kind in targets), result.history[-1]
    print(
        f"| {name} | {seed} | {reached} | {last.epoch} | {last.cpu_seconds:.0f} "
        f"| {result.estimator / error:.2f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| case | seed | error | steps | CPU s | estimator/error |")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.cases:
            for seed in args.seeds:
                run(name, seed, f"{folder}/run.pt")


if __name__ == "__main__":
    main()
