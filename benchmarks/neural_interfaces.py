"""Errors across a jump in the diffusion, on one core, as the median of some seeds.

Gauss-Newton trains qols1-weak for a sixth of the time allowed, then a third, two thirds and all of
it. It stops once its own estimator is under half the target, and never sees the error. The times
are those of training and its set-up. The last two cases run 1,500 epochs of AdamW instead.

    OMP_NUM_THREADS=1 python benchmarks/neural_interfaces.py
"""

import argparse
import statistics
import tempfile
import time
from functools import partial
from unittest import mock

import neural_problems as problems
import torch

from qols_fenicsx import nn

# The example, its contrasts, the most CPU seconds, and the target for the relative error.
CASES = {
    "disc": (partial(problems.ball, 2), (0.01, 10, 100), 60, 1e-3),
    "ball-4": (partial(problems.ball, 4), (0.01, 10, 100), 120, 5e-3),
    "ellipse": (problems.ellipse, (0.01, 10, 100), 60, 1e-3),
    "flower": (problems.flower, (10,), 60, 1e-3),
    "speck": (partial(problems.ball, 2, radius=0.02), (100,), 60, 1e-3),
    "adamw": (partial(problems.ball, 2), (10,), None, None),
    "adamw-no-interface": (partial(problems.ball, 2, named=False), (10,), None, None),
}
ADAMW = nn.AdamW(interior_points=1000, boundary_points=250, learning_rate=3e-3, decay=0.85)


def norm(problem, u):
    return nn.h1_error(problem.domain, lambda x: 0 * x[:, 0], u)


def train(problem, seconds, target, seed, path):
    options, resume = dict(method="qols1-weak", seed=seed, checkpoint=path), None
    if seconds is None:
        return nn.train(problem, optimizer=ADAMW, epochs=1500, **options)
    for share in (1 / 6, 1 / 3, 2 / 3, 1):
        # Bound the run by CPU time, so that runs compare fairly on a busy machine too.
        with mock.patch("time.perf_counter", time.process_time):
            result = nn.train(
                problem, optimizer="gauss-newton", seconds=share * seconds, resume=resume, **options
            )
        if result.estimator < target / 2 * norm(problem, result.u):
            break
        resume = path
    return result


def flux_error(model, exact, diffusion, dim):
    """Relative, in L2."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=1)
    x = (2 * engine.draw(2**15, dtype=torch.float64) - 1).requires_grad_()
    flux = torch.autograd.grad(exact(x).sum(), x)[0] * diffusion(x.detach())[:, None]
    return float((model.flux(x.detach().numpy()) - flux).norm() / flux.norm())


def run(name, contrast, seed, path):
    """The relative errors of the solution and the flux, the seconds, and the effectivity."""
    example, _, seconds, target = CASES[name]
    problem, exact, diffusion = example(contrast)
    result = train(problem, seconds, target, seed, path)
    error = nn.h1_error(problem.domain, result.u, exact, resolution=1 + (problem.domain.dim == 2))
    flux = flux_error(result.model, exact, diffusion, problem.domain.dim)
    seconds = result.history[-1].cpu_seconds
    return error / norm(problem, exact), flux, seconds, result.estimator / error


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--contrasts", nargs="+", type=float)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| case | contrast | error | worst | flux error | CPU s | estimator/error |")
    with tempfile.TemporaryDirectory() as folder:
        for name in args.cases:
            for contrast in args.contrasts or CASES[name][1]:
                runs = [run(name, contrast, seed, f"{folder}/run.pt") for seed in args.seeds]
                errors, fluxes, seconds, ratios = zip(*runs, strict=True)
                error, flux = statistics.median(errors), statistics.median(fluxes)
                print(
                    f"| {name} | {contrast:g} | {error:.1e} | {max(errors):.1e} "
                    f"| {flux:.1e} | {min(seconds):.0f} to {max(seconds):.0f} "
                    f"| {min(ratios):.2f} to {max(ratios):.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
