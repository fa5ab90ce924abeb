"""DeepXDE's usual PINN on the L-shape, with Adam and then L-BFGS, for a given CPU time.

The network and the points are those of DeepXDE's own L-shape example. Compare with
`neural_accuracy.py l-shape`, which measures the error by the same quadrature.

    python benchmarks/neural_deepxde.py --seconds 60
"""

import argparse
import os
import time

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


def run(seconds, weight, seed):
    problem, exact = nn.examples.l_shape()
    dde.config.set_random_seed(seed)
    start, wall = time.process_time(), time.perf_counter()
    # The Polygon of DeepXDE 1.15 fails on NumPy 2.5.
    polygon = dde.geometry.Rectangle([-1, -1], [1, 1]) - dde.geometry.Rectangle([0, -2], [2, 0])
    condition = dde.icbc.DirichletBC(
        polygon, lambda x: exact(torch.as_tensor(x)).numpy()[:, None], lambda _, on: on
    )

    def laplacian(x, u):
        return dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1)

    data = dde.data.PDE(polygon, laplacian, condition, num_domain=1200, num_boundary=120)
    model = dde.Model(data, dde.nn.FNN([2, 50, 50, 50, 50, 1], "tanh", "Glorot uniform"))
    options = dict(display_every=10**9, verbose=0)
    model.compile("adam", lr=1e-3, loss_weights=[1, weight], verbose=0)
    model.train(iterations=10**9, callbacks=[Until(start + seconds / 2)], **options)
    # The deadline is looked at between calls of L-BFGS, so keep them short.
    dde.optimizers.set_LBFGS_options(maxiter=10**9, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=100, fun_per_step=125)
    model.compile("L-BFGS", loss_weights=[1, weight], verbose=0)
    model.train(callbacks=[Until(start + seconds)], **options)
    cpu, wall = time.process_time() - start, time.perf_counter() - wall
    network = model.net.double()
    error = nn.h1_error(problem.domain, lambda x: network(x)[:, 0], exact, resolution=2)
    print(
        f"| {weight:g} | {error**2:.1e} | {model.train_state.step} | {cpu:.0f} | {wall:.0f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument(
        "--weights", type=float, nargs="+", default=[1, 100], help="of the boundary loss"
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| boundary weight | squared H1 error | steps | CPU s | wall s |")
    for weight in args.weights:
        run(args.seconds, weight, args.seed)


if __name__ == "__main__":
    main()
