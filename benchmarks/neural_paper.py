"""The paper's experiment: seven methods on the L-shape, trained by its Algorithm 1.

Each run is saved in the output folder as it goes, and is resumed from there if you start again.

    python benchmarks/neural_paper.py --output runs
    python benchmarks/neural_paper.py --output runs --rules --epochs 1000 --methods qols1 pinn
"""

import argparse
import statistics
from pathlib import Path

import torch

from qols_fenicsx import nn


def run(method: str, integration: str, args: argparse.Namespace) -> nn.Result:
    problem, exact = nn.examples.l_shape(boxes=args.rules)
    path = args.output / f"{'boxes' if args.rules else 'polygon'}-{method}-{integration}.pt"
    result = nn.train(
        problem,
        method=method,
        optimizer=nn.AdamW(integration=integration),
        epochs=args.epochs,
        exact=exact,
        checkpoint=path,
        resume=path if path.exists() else None,
    )
    if result.status != "finished":
        raise SystemExit(f"{method}: {result}")
    last = result.history[-1]
    errors = [r.error**2 for r in result.history if r.error is not None]
    late = statistics.median(errors[-max(len(errors) // 10, 1) :])
    print(
        f"| {method} | {integration} | {last.epoch} | {errors[-1]:.1e} | {late:.1e} "
        f"| {min(errors):.1e} | {result.estimator / last.error:.2f} "
        f"| {last.cpu_seconds:.0f} | {last.seconds:.0f} |",
        flush=True,
    )
    return result


def draw(results: dict[str, nn.Result], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
    for label, result in results.items():
        records = [r for r in result.history if r.error is not None]
        axes.semilogy([r.epoch for r in records], [r.error**2 for r in records], label=label, lw=1)
    axes.set(xlabel="epoch", ylabel="squared $H^1$ error", title="Algorithm 1 on the L-shape")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--output", type=Path, required=True, help="folder for the checkpoints")
    parser.add_argument("--methods", nargs="+", choices=nn.METHODS, default=nn.METHODS)
    parser.add_argument("--epochs", type=int, default=15_000)
    parser.add_argument("--rules", action="store_true", help="compare the two integration rules")
    parser.add_argument("--figure", type=Path, help="where to draw error against epoch")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    print("Squared H1 errors: the last, the median over the last tenth of the run, and the least.")
    print("| method | rule | epochs | last | median | least | estimator/error | CPU s | wall s |")
    results = {}
    for method in args.methods:
        for rule in ["monte-carlo", "adaptive"] if args.rules else ["monte-carlo"]:
            results[f"{method}, {rule}" if args.rules else method] = run(method, rule, args)
    if args.figure:
        draw(results, args.figure)


if __name__ == "__main__":
    main()
