"""The time of an epoch of Algorithm 1 for QOLS1, against a plain autograd implementation.

python benchmarks/neural_epoch.py
"""

import argparse
import os
import statistics
import time
import warnings
from unittest import mock

import numpy as np
import torch

from qols_fenicsx import nn

CORNERS = torch.tensor([(0.0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1), (0, 0)])
SQUARES = torch.tensor([(0.0, 0), (-1, 0), (-1, -1)])


def plain_epochs(exact, epochs):
    """Algorithm 1 as printed: every step computes the whole loss, with autograd derivatives."""
    trial, test = nn.ResNet(2, 3), nn.ResNet(2, 2)
    descent = torch.optim.AdamW(trial.parameters())
    ascent = torch.optim.AdamW(test.parameters(), maximize=True)
    sides = CORNERS.diff(dim=0)
    lengths = sides.norm(dim=1)
    normals = torch.stack([sides[:, 1], -sides[:, 0]], dim=1) / lengths[:, None]

    def grad(values, x):
        return torch.autograd.grad(values.sum(), x, create_graph=True)[0]

    def div(field, x):
        return grad(field[:, 0], x)[:, 0] + grad(field[:, 1], x)[:, 1]

    def loss(x, y, normal):
        w, q = trial(x).split([1, 2], dim=1)
        v = test(x)
        inside = ((q - grad(w, x)) ** 2 - v**2).sum(1) + div(q, x) ** 2 - div(v, x) ** 2
        outside = (trial(y)[:, 0] - exact(y)) * (test(y) * normal).sum(1)
        return 3 * inside.mean() / 2 + 8 * outside.mean()

    for _ in range(epochs):
        start = time.process_time(), time.perf_counter()
        x = (SQUARES[torch.randint(3, (4000,))] + torch.rand(4000, 2)).requires_grad_()
        side = torch.multinomial(lengths, 1000, replacement=True)
        y = CORNERS[side] + torch.rand(1000, 1) * sides[side]
        for optimizer, network in [(descent, trial)] + 10 * [(ascent, test)]:
            optimizer.zero_grad()
            loss(x, y, normals[side]).backward(inputs=list(network.parameters()))
            optimizer.step()
        yield time.process_time() - start[0], time.perf_counter() - start[1]


def our_epochs(problem, epochs, compiler):
    with mock.patch.dict(os.environ, CC=compiler), warnings.catch_warnings():
        if compiler == "false":
            warnings.filterwarnings("ignore", "Could not compile")
        history = nn.train(problem, method="qols1", epochs=epochs, progress=False).history
    times = np.array([(record.cpu_seconds, record.seconds) for record in history])
    return np.diff(times, axis=0, prepend=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="each times 5 epochs of each")
    rounds = parser.parse_args().rounds
    torch.set_num_threads(1)
    problem, exact = nn.examples.l_shape()
    contenders = {
        "plain autograd": lambda: plain_epochs(exact, 6),
        "qols_fenicsx.nn, without a C compiler": lambda: our_epochs(problem, 6, "false"),
        "qols_fenicsx.nn": lambda: our_epochs(problem, 6, os.environ.get("CC") or "cc"),
    }
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, epochs in contenders.items():
            times[name] += list(epochs())[1:]  # the first epoch warms up
    print("| median of an epoch | CPU ms | wall ms | CPU time over that of plain autograd |")
    plain = statistics.median(cpu for cpu, _ in times["plain autograd"])
    for name, samples in times.items():
        cpu, wall = map(statistics.median, zip(*samples, strict=True))
        print(f"| {name} | {1e3 * cpu:.0f} | {1e3 * wall:.0f} | {cpu / plain:.2f} |")


if __name__ == "__main__":
    main()
