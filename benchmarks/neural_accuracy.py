"""The error that Gauss-Newton reaches in a given CPU time on one core, in several suites of runs.

OMP_NUM_THREADS=1 python benchmarks/neural_accuracy.py penalties others wide rough
"""

import argparse
import time
from unittest import mock

import neural_problems as problems
import torch

from qols_fenicsx import nn


def run(name, example, seconds, method="qols2", estimate=True, network=None, **settings):
    problem, exact = example
    # Bound the run by CPU time, so that runs compare fairly on a busy machine too.
    with mock.patch("time.perf_counter", time.process_time):
        result = nn.train(
            problem,
            method=method,
            optimizer=nn.GaussNewton(**settings),
            seconds=seconds,
            network=network,
        )
    error = nn.h1_error(problem.domain, result.u, exact)
    size = nn.h1_error(problem.domain, lambda x: 0 * exact(x), exact)
    last, ratio = result.history[-1], f"{result.estimator / error:.2f}" if estimate else ""
    print(
        f"| {name} | {error**2:.1e} | {error / size:.1e} | {ratio} | {last.epoch} "
        f"| {last.cpu_seconds:.0f} |",
        flush=True,
    )


def penalties():
    """With Gauss-Newton, wan is qols2 with an L2 penalty in place of the dual norm."""
    for name, example, seconds in [
        ("L-shape", nn.examples.l_shape(), 10),
        ("Fichera", problems.fichera(), 25),
        ("waves in 5 dimensions", problems.waves(5), 10),
    ]:
        run(f"{name}, dual norm", example, seconds)
        for alpha in (1, 30, 1000):
            run(f"{name}, α = {alpha}", example, seconds, "wan", estimate=False, penalty=alpha)


def others():
    for example in (problems.notch, problems.t_shape, problems.dart, problems.mixed):
        run(example.__name__, example(), 20)
    run("transport", problems.transport(), 5)
    run("waves in 10 dimensions", problems.waves(10), 30)


def wide():
    torch.manual_seed(0)
    network = nn.MLP(10, 1, width=80, layers=1)
    run("waves in 10 dimensions, one wide layer", problems.waves(10), 30, network=network)


def rough():
    run("fixed test space", problems.rough_data(), 10)
    run("adapt_test_space", problems.rough_data(), 10, adapt_test_space=True)
    run("singular_vertices", problems.rough_data(), 10, singular_vertices=[(0.3, -1)])


def main():
    suites = {suite.__name__: suite for suite in (penalties, others, wide, rough)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=suites)
    chosen = parser.parse_args().suites
    torch.set_num_threads(1)
    print("| run | squared H1 error | relative error | estimator/error | steps | CPU s |")
    for name in chosen:
        suites[name]()


if __name__ == "__main__":
    main()
