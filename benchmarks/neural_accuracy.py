"""The error that training reaches on one core, in several suites of runs.

OMP_NUM_THREADS=1 python benchmarks/neural_accuracy.py l-shape polygons compare rough general
"""

import argparse
import tempfile
import time
from unittest import mock

import neural_problems as problems
import torch

from qols_fenicsx import nn


def run(name, example, *, method="qols2", optimizer="gauss-newton", **options):
    problem, exact = example()
    start = time.monotonic()
    # Bound the run by CPU time, so that runs compare fairly on a busy machine too.
    with mock.patch("time.perf_counter", time.process_time):
        result = nn.train(problem, method=method, optimizer=optimizer, **options)
    wall = time.monotonic() - start
    error = nn.h1_error(problem.domain, result.u, exact, resolution=2)
    size = nn.h1_error(problem.domain, lambda x: 0 * exact(x), exact)
    last = result.history[-1]
    print(
        f"| {name} | {error**2:.1e} | {error / size:.1e} | {result.estimator / error:.2f} "
        f"| {last.epoch} | {last.cpu_seconds:.0f} | {wall:.0f} |",
        flush=True,
    )
    return result


def l_shape():
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(3):
            run(
                f"seed {seed}",
                nn.examples.l_shape,
                seconds=60,
                seed=seed,
                checkpoint=f"{folder}/{seed}",
            )
        run("seed 0, resumed", nn.examples.l_shape, seconds=240, resume=f"{folder}/0")


def polygons():
    for example in (problems.notch, problems.t_shape, problems.dart, problems.mixed):
        run(example.__name__, example, seconds=60)


def compare():
    """Change one thing at a time. With Gauss-Newton, wan is qols2 with an L2 penalty."""
    for penalty in (20, 500, 50_000):
        settings = nn.GaussNewton(penalty=penalty)
        run(
            f"wan, α = {penalty}", nn.examples.l_shape, method="wan", optimizer=settings, seconds=60
        )
    for method in ("pinn", "qols1"):
        run(method, nn.examples.l_shape, method=method, seconds=60)
    plain = nn.GaussNewton(corner_inputs=False)
    run("qols2, no corner inputs", nn.examples.l_shape, optimizer=plain, seconds=60)
    run("qols2, AdamW", nn.examples.l_shape, optimizer="adamw", seconds=60)


def rough():
    for name, settings in {
        "fixed test space": nn.GaussNewton(),
        "adapt_test_space": nn.GaussNewton(adapt_test_space=True),
        "singular_vertices": nn.GaussNewton(singular_vertices=[(0.3, -1)]),
    }.items():
        run(name, problems.rough_data, optimizer=settings, epochs=100)


def general():
    options = dict(optimizer="adamw", epochs=1000)
    run("transport, qols2, Gauss-Newton", problems.transport, epochs=40)
    run("transport, qols1", problems.transport, method="qols1", **options)
    run(
        "five dimensions, qols2-laplace",
        lambda: problems.cube(5),
        method="qols2-laplace",
        **options,
    )
    model = run(
        "Stokes, qols1", problems.stokes, method="qols1", optimizer="adamw", epochs=5000
    ).model
    x = torch.quasirandom.SobolEngine(2, scramble=True, seed=1).draw(2**14, dtype=torch.float64)
    error = model.pressure(x).detach() - problems.stokes_pressure(x)
    print(f"Stokes pressure: squared L2 error {error.square().mean():.1e}")


def main():
    suites = {f.__name__.replace("_", "-"): f for f in (l_shape, polygons, compare, rough, general)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="+", choices=suites)
    chosen = parser.parse_args().suites
    torch.set_num_threads(1)
    print("| run | squared H1 error | relative error | estimator/error | epochs | CPU s | wall s |")
    for name in chosen:
        suites[name]()


if __name__ == "__main__":
    main()
