"""The paper's experiment: seven methods on the L-shape, trained by its Algorithm 1.

Each run is saved in the output folder as it goes, and is resumed from there if you start again.

    python benchmarks/neural_paper.py --output runs
    python benchmarks/neural_paper.py --output runs --methods qols1 --set nodes=3 weight_decay=0
    python benchmarks/neural_paper.py --output runs --methods qols1 --weights he --seed 1
"""

import argparse
import ast
import statistics
from collections.abc import Callable
from itertools import product
from pathlib import Path

import torch

from qols_fenicsx import nn

WEIGHTS = {"glorot": torch.nn.init.xavier_normal_, "he": torch.nn.init.kaiming_normal_}
# The outputs of the trial and of the test network.
OUTPUTS = {
    "qols1": (3, 2),
    "qols1-laplace": (3, 1),
    "qols2": (1, 3),
    "qols2-laplace": (1, 2),
    "deep-ritz": (1,),
    "pinn": (1,),
    "wan": (1, 1),
}


def networks(method: str, args: argparse.Namespace) -> dict[str, nn.ResNet]:
    """The paper's networks, with the initial weights and the precision that were asked for."""
    torch.manual_seed(args.seed)
    made = [nn.ResNet(2, outputs).to(getattr(torch, args.precision)) for outputs in OUTPUTS[method]]
    if args.weights in WEIGHTS:
        for layer in (
            m for network in made for m in (network.first, *network.hidden, network.last)
        ):
            WEIGHTS[args.weights](layer.weight)
            torch.nn.init.zeros_(layer.bias)
    return dict(zip(("network", "test_network"), made, strict=False))


def monte_carlo_epoch(problem: nn.Problem, method: str) -> float:
    """The CPU time of an epoch with the other rule, once the kernel is compiled."""
    history = nn.train(problem, method=method, epochs=41).history
    return (history[-1].cpu_seconds - history[0].cpu_seconds) / 40


def coarse_error(result: nn.Result, exact: Callable[[torch.Tensor], torch.Tensor]) -> float:
    """The squared error by the Gauss points of the 192 first cells, which miss the corner."""
    line = (torch.arange(16.0)[:, None] + 0.5 + torch.tensor([-1, 1]) / 12**0.5).ravel() / 8 - 1
    x = torch.cartesian_prod(line, line).double()
    x = x[(x[:, 0] < 0) | (x[:, 1] > 0)].requires_grad_()
    error = result.model.u(x).ravel() - exact(x)
    (gradient,) = torch.autograd.grad(error.sum(), x)
    return 3 * float((error.detach() ** 2 + (gradient**2).sum(1)).mean())


def squared_errors(result: nn.Result) -> dict[int, float]:
    """By epoch, where they were measured."""
    return {r.epoch: r.error**2 for r in result.history if r.error is not None}


def run(method: str, args: argparse.Namespace) -> nn.Result:
    problem, exact = nn.examples.l_shape(boxes=args.integration == "adaptive")
    choices = [args.integration, args.weights, args.precision, str(args.seed), *args.set]
    path = args.output / f"{'-'.join([method, *choices])}.pt"
    changes = {name: ast.literal_eval(text) for name, text in (s.split("=") for s in args.set)}
    result = nn.train(
        problem,
        method=method,
        optimizer=nn.AdamW(integration=args.integration, **changes),
        epochs=args.epochs,
        seed=args.seed,
        **networks(method, args),
        exact=exact,
        error_every=100,
        checkpoint=path,
        resume=path if path.exists() else None,
    )
    if result.status != "finished":
        raise SystemExit(f"{method}: {result}")
    last = result.history[-1]
    errors = list(squared_errors(result).values())
    late = statistics.median(errors[-max(len(errors) // 10, 1) :])
    cost = last.cpu_seconds / last.epoch / monte_carlo_epoch(problem, method)
    print(
        f"| {method} | {last.epoch} | {errors[-1]:.1e} | {late:.1e} | {min(errors):.1e} "
        f"| {coarse_error(result, exact):.1e} "
        f"| {result.estimator / last.error:.2f} | {last.cpu_seconds:.0f} | {cost:.2f} |",
        flush=True,
    )
    return result


def compare(results: dict[str, nn.Result]) -> None:
    """Print by what factor each QOLS method is below each older one."""
    squares = {method: squared_errors(result).values() for method, result in results.items()}
    for new, old in product(squares, repeat=2):
        if new.startswith("qols") and not old.startswith("qols"):
            factors = [a / b for a, b in zip(squares[old], squares[new], strict=True)]
            print(f"{old} over {new}: {factors[-1]:.0f} at the end, and at most {max(factors):.0f}")


def draw(results: dict[str, nn.Result], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
    for label, result in results.items():
        curve = zip(*squared_errors(result).items(), strict=True)
        axes.semilogy(*curve, "--" if label == "wan" else "-", label=label, lw=1)
    axes.set(xlabel="epoch", ylabel="squared $H^1$ error", title="Algorithm 1 on the L-shape")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, required=True, help="folder for the checkpoints")
    parser.add_argument("--methods", nargs="+", choices=nn.METHODS, default=nn.METHODS[:7])
    parser.add_argument("--epochs", type=int, default=15_000)
    parser.add_argument("--integration", choices=["adaptive", "monte-carlo"], default="adaptive")
    parser.add_argument("--set", nargs="+", default=[], help="settings of nn.AdamW, as NAME=VALUE")
    parser.add_argument("--weights", choices=["torch", *WEIGHTS], default="torch")
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path, help="where to draw error against epoch")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    print("Squared H1 errors: the last, the median over the last tenth of the run, and the least.")
    print("Coarse is the last, by the Gauss points of the adaptive rule's first cells.")
    print("The cost is that of an epoch, over that of an epoch with Monte Carlo integration.")
    print("| method | epochs | last | median | least | coarse | estimator/error | CPU s | cost |")
    results = {method: run(method, args) for method in args.methods}
    compare(results)
    if args.figure:
        draw(results, args.figure)


if __name__ == "__main__":
    main()
