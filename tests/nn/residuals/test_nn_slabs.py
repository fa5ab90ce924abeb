import itertools
import math

import pytest
import torch

from qols_fenicsx import nn
from qols_fenicsx.nn.losses.elliptic import EllipticLoss
from qols_fenicsx.nn.problems.rescaled import rescaled_of
from qols_fenicsx.nn.quadrature.rules import sobol
from qols_fenicsx.nn.residuals.blocks import evaluate
from qols_fenicsx.nn.residuals.slabs import slab_block


@pytest.mark.parametrize(("dim", "waves", "parts"), [(3, 0, 1), (3, 1, 4), (3, 40, 1), (8, 3, 1)])
def test_an_eigenfunction_on_one_face_has_the_norm_of_its_least_extension(dim, waves, parts):
    # The extension is e cosh(μ(1 + x₀)) / cosh(2μ), however the face is cut into parts.
    def e(x):
        return torch.cos(waves * math.pi / 2 * (x[:, 1] + 1))

    cuts, rest = torch.linspace(-1, 1, parts + 1).tolist(), [1] * (dim - 2)
    boxes = [([-1, a, *(-c for c in rest)], [1, b, *rest]) for a, b in itertools.pairwise(cuts)]
    problem = rescaled_of(nn.Problem(nn.Boxes(boxes), dirichlet={lambda x: x[:, 0] > 0.999: e}))
    problem.amplitude, problem.offset = 1.0, 0.0
    zero = torch.nn.Linear(dim, 1, bias=False).double()
    torch.nn.init.zeros_(zero.weight)
    rule = sobol(problem.boundaries["dirichlet"].faces, 2**17)
    block = slab_block(EllipticLoss(problem, "qols2"), rule, torch.Generator())
    mu = math.hypot(1, waves * math.pi / 2)
    expected = mu * math.tanh(2 * mu) * 2 ** (dim - 1) / (2 if waves else 1)
    assert (evaluate(zero, [block]) ** 2).sum() == pytest.approx(expected, rel=0.05)
