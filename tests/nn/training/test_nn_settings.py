import math

import pytest
import torch

from qols_fenicsx import nn

SQUARE = nn.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(method="qols3"), "method must be one of qols1"),
        (dict(method="deep-ritz"), "advection"),
        (dict(optimizer="sgd"), "optimizer must be"),
        (dict(epochs=0), "epochs must be a positive integer"),
        (dict(seconds=math.inf), "seconds must be a positive number"),
        (dict(seed=None), "seed must be an integer"),
        (dict(device="abacus"), "Cannot use device 'abacus'"),
        (dict(checkpoint="no/such/folder/run.pt"), "folder that exists"),
        (dict(network=torch.nn.Linear(2, 1)), r"to \(n, 3\) .* gave \(11, 1\)"),
        (dict(network=torch.nn.Linear(3, 3)), r"must map points \(n, 2\)"),
        (dict(network=torch.nn.Tanh()), "no trainable parameters"),
        (dict(method="pinn", test_network=torch.nn.Linear(2, 1)), "no test network"),
        (dict(exact=lambda x: x.detach()[:, 0]), "torch operations"),
    ],
)
def test_train(options, message):
    problem = nn.Problem(SQUARE, advection=(1, 0), dirichlet=0.0)
    with pytest.raises(ValueError, match=message):
        nn.train(problem, **{"epochs": 1, **options})


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (nn.AdamW, dict(integration="simpson")),
        (nn.AdamW, dict(learning_rate=-1)),
        (nn.AdamW, dict(interior_points=0.5)),
        (nn.GaussNewton, dict(points=10**5)),
        (nn.GaussNewton, dict(singular_vertices=(0, 0))),
    ],
)
def test_settings(kind, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kind(**options)
