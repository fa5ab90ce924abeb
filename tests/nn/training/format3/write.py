"""How the checkpoint beside this file was written, by the commit that added it.

It tests that later releases read format 3, so do not write it again.
"""

import json
from pathlib import Path

import torch

from qols_fenicsx import nn

FOLDER = Path(__file__).parent
POINTS = [[3.0, 1.0], [3.3, 1.2], [2.1, 0.2], [3.9, 1.7]]


def level(x):
    return (x[:, 0] - 3) ** 2 + (x[:, 1] - 1) ** 2 - 0.3


def problem(interface=level):
    return nn.Problem(
        nn.Boxes([((2, 0), (4, 2))]),
        diffusion=lambda x: 5 - 4.5 * (level(x) < 0),
        dirichlet=lambda x: x[:, 0],
        interface=interface,
    )


OPTIONS = dict(method="qols1-weak", optimizer=nn.GaussNewton(points=100))

if __name__ == "__main__":
    torch.manual_seed(0)
    options = OPTIONS | dict(network=nn.MLP(4, 7, width=5, layers=2))
    saved = nn.train(problem(), epochs=3, checkpoint=FOLDER / "interface.pt", **options)
    losses = [record.loss for record in nn.train(problem(), epochs=5, **options).history]
    expected = {"outputs": saved.model(POINTS).tolist(), "losses": losses}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
