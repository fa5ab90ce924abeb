"""How the checkpoints beside this file were written, by release 0.1.0 (commit 649cec4).

They test that later releases read format 1, so do not write them again.
"""

from pathlib import Path

import torch

from qols_fenicsx import nn

POINTS = [[-0.5, 0.5], [0.3, 0.2], [-0.1, -0.9]]


def runs():
    """The name of each checkpoint, its problem, and the keywords of `train`."""
    torch.manual_seed(0)
    polygon, boxes = (nn.examples.l_shape(boxes=boxes)[0] for boxes in (False, True))
    stokes = nn.StokesProblem(boxes.domain, force=(2.0, 0.0), velocity=lambda x: x.flip(1))
    sampled = nn.AdamW(interior_points=50, boundary_points=20, test_steps=2)
    adaptive = nn.AdamW(integration="adaptive", cells=12, refinements=4)

    def resnet(outputs):
        return nn.ResNet(2, outputs, width=4, blocks=1)

    own = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    mlp = nn.MLP(2, 1, width=4, layers=2, corners=[(0, 0)])
    newton = nn.GaussNewton(points=200)
    return {
        "adamw": (polygon, dict(optimizer=sampled, network=resnet(3), test_network=resnet(2))),
        "stokes": (stokes, dict(optimizer=sampled, network=resnet(4), test_network=resnet(6))),
        "adaptive": (boxes, dict(method="pinn", optimizer=adaptive, network=own)),
        "gauss-newton": (polygon, dict(method="qols2", optimizer=newton, network=mlp)),
    }


if __name__ == "__main__":
    import json

    folder, expected = Path(__file__).parent, {}
    for name, (problem, options) in runs().items():
        saved = nn.train(problem, epochs=3, checkpoint=folder / f"{name}.pt", **options)
        later = nn.train(problem, epochs=5, **options)
        losses = [record.loss for record in later.history]
        expected[name] = {"outputs": saved.model(POINTS).tolist(), "losses": losses}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
