"""DeepXDE's usual PINN, with Adam and then L-BFGS, beside Gauss-Newton for the same CPU time.

The network is that of DeepXDE's own L-shape example, and on the L-shape so are the points.

    python benchmarks/neural_deepxde.py cube-5 --seconds 20
"""

import argparse
import os
import time
from functools import partial
from unittest import mock

import neural_problems as problems
import torch

from qols_fenicsx import nn

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde


class Until(dde.callbacks.Callback):
    """Stop training when the process has used this much CPU time."""

    def __init__(self, deadline):
        super().__init__()
        self.deadline = deadline

    def on_epoch_end(self):
        if time.process_time() > self.deadline:
            self.model.stop_training = True


def l_shape():
    """Our problem and its solution, and for DeepXDE the domain, the source and the points."""
    # The Polygon of DeepXDE 1.15 fails on NumPy 2.5.
    polygon = dde.geometry.Rectangle([-1, -1], [1, 1]) - dde.geometry.Rectangle([0, -2], [2, 0])
    return *nn.examples.l_shape(), polygon, lambda x: 0, dict(num_domain=1200, num_boundary=120)


def cube():
    """The same in five dimensions, where we start with as many points."""

    def source(x):
        return 5 * (torch.sin(x.sum(1, keepdim=True)) - 2)

    domain = dde.geometry.Hypercube([0] * 5, [1] * 5)
    return *problems.cube(5), domain, source, dict(num_domain=1000, num_boundary=1000)


def deepxde(example, seconds, weight, seed):
    """The trained solution, and the number of steps."""
    _, exact, domain, source, points = example
    dde.config.set_random_seed(seed)
    start = time.process_time()
    condition = dde.icbc.DirichletBC(
        domain, lambda x: exact(torch.as_tensor(x)).numpy()[:, None], lambda _, on: on
    )

    def residual(x, u):
        return sum(dde.grad.hessian(u, x, i=i, j=i) for i in range(domain.dim)) + source(x)

    data = dde.data.PDE(domain, residual, condition, **points)
    model = dde.Model(data, dde.nn.FNN([domain.dim, 50, 50, 50, 50, 1], "tanh", "Glorot uniform"))
    options = dict(display_every=10**9, verbose=0)
    model.compile("adam", lr=1e-3, loss_weights=[1, weight], verbose=0)
    model.train(iterations=10**9, callbacks=[Until(start + seconds / 2)], **options)
    # The deadline is looked at between calls of L-BFGS, so keep them short.
    dde.optimizers.set_LBFGS_options(maxiter=10**9, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=100, fun_per_step=125)
    model.compile("L-BFGS", loss_weights=[1, weight], verbose=0)
    model.train(callbacks=[Until(start + seconds)], **options)
    network = model.net.double()
    return lambda x: network(x)[:, 0], model.train_state.step


def ours(example, seconds, seed):
    with mock.patch("time.perf_counter", time.process_time):
        result = nn.train(
            example[0], method="qols2", optimizer="gauss-newton", seconds=seconds, seed=seed
        )
    return result.u, len(result.history)


def main():
    examples = {"l-shape": l_shape, "cube-5": cube}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("example", choices=examples)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument(
        "--weights", type=float, nargs="+", default=[1, 100], help="of the boundary loss"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    example = problem, exact, *_ = examples[args.example]()
    size = nn.h1_error(problem.domain, lambda x: 0 * exact(x), exact)
    solvers = {f"DeepXDE, weight {w:g}": partial(deepxde, weight=w) for w in args.weights}
    deepxde(example, 0.1, 1, args.seed)  # torch imports much on an optimiser's first step
    print("| solver | relative H1 error | steps | CPU s |")
    for name, solver in (solvers | {"qols2, Gauss-Newton": ours}).items():
        start = time.process_time()
        u, steps = solver(example, args.seconds, seed=args.seed)
        seconds = time.process_time() - start
        error = nn.h1_error(problem.domain, u, exact) / size
        print(f"| {name} | {error:.1e} | {steps} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
