"""Neural networks on the L-shape: the paper's comparison, and what Gauss-Newton adds.

We solve Laplace's equation on an L-shaped domain, with the boundary values of
u = r^(2/3) sin(2θ/3). The gradient of u is unbounded at the re-entrant corner. This is the example
in §7.2 of Monsuur, Smeets and Stevenson, arXiv:2412.05965.

The default run takes under two minutes. With --full, each method runs the paper's 15,000
epochs, which takes one to two hours.
"""

import argparse
import math

import matplotlib.pyplot as plt
import torch

from qols_fenicsx import nn

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--full", action="store_true", help="use the paper's settings")
parser.add_argument("--epochs", type=int, help="of Algorithm 1 (default: 300, or 15,000 if --full)")
parser.add_argument("--steps", type=int, default=50, help="of Gauss-Newton (default: 50)")
parser.add_argument("--methods", nargs="+", choices=nn.METHODS, default=nn.METHODS[:7])
parser.add_argument("--output", default="neural.png", help="the figure (default: neural.png)")
args = parser.parse_args()
torch.set_num_threads(1)  # the networks are too small to share out

# ## The problem
#
# Data are functions of an (n, 2) tensor of points. We measure the angle from the middle of the
# domain, so that its jump falls in the missing quadrant and not on the boundary.


def exact(x):
    theta = torch.atan2(-x[:, 0] - x[:, 1], x[:, 1] - x[:, 0]) + 0.75 * math.pi
    return x.norm(dim=1) ** (2 / 3) * torch.sin(2 / 3 * theta)


l_shape = nn.Polygon([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)])
problem = nn.Problem(l_shape, source=0.0, dirichlet=exact)

# ## Seven losses, one optimiser
#
# Deep Ritz, PINN and WAN penalise the boundary residual in L2, with a weight that must be tuned.
# The four QOLS losses measure it in the norm that belongs to H¹, by training a second network
# against the first. `nn.AdamW()` holds the paper's settings; the quick run takes a quarter of its
# points. Passing `exact` only records the errors: training does not use it. Early on, the
# penalty rules all three older methods, so their curves coincide.

settings = nn.AdamW() if args.full else nn.AdamW(interior_points=1000, boundary_points=250)
epochs = args.epochs or (15_000 if args.full else 300)
figure, (left, right) = plt.subplots(
    1, 2, figsize=(10, 4.2), width_ratios=(2, 1), layout="constrained"
)


def report(label, result, axes):
    records = [record for record in result.history if record.error is not None]
    style = {"deep-ritz": "--", "pinn": "-.", "wan": ":"}.get(label, "-")
    axes.semilogy([r.epoch for r in records], [r.error**2 for r in records], style, label=label)
    print(f"{label:20} squared H1 error {records[-1].error ** 2:.2e}")


for method in args.methods:
    result = nn.train(
        problem,
        method=method,
        optimizer=settings,
        epochs=epochs,
        exact=exact,
        error_every=max(1, min(epochs // 20, 50)),
    )
    report(method, result, left)

# ## One loss, a better optimiser
#
# With linear test spaces in place of the second network, the loss is a plain sum of squares, and
# Gauss-Newton applies. Its estimator needs no exact solution, and follows the true error.

result = nn.train(
    problem, method="qols2", optimizer="gauss-newton", epochs=args.steps, exact=exact, error_every=2
)
report("qols2, Gauss-Newton", result, right)
print(f"estimator / error = {result.estimator / result.history[-1].error:.2f}")

left.set(title="The paper's Algorithm 1", xlabel="epoch", ylabel="squared $H^1$ error")
right.set(title="QOLS2 by Gauss-Newton", xlabel="step")
left.legend(ncols=2)
figure.savefig(args.output, dpi=110)
print(f"wrote {args.output}")
