"""Checks for the methods that use the strong form of the equation.

Autograd overlooks a jump in A or in ∇w. The strong residual could then vanish, and the estimator
with it, at the solution of another problem.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry.patches import smooth_distance
from ..geometry.shape import Shape
from ..networks.architectures import MLP, ResNet
from ..networks.jets import by_autograd
from ..networks.precision import in_double
from ..quadrature.rules import monte_carlo


def rough_datum(shape: Shape, name: str, datum: Callable[[Tensor], Tensor]) -> str | None:
    """Why a datum, whose values have the axis of the points last, cannot be differentiated."""
    need = f"needs a continuous {name}, written in torch operations"
    try:
        jump = _find_jump(shape, lambda x: datum(x).movedim(-1, 0))
    except RuntimeError as error:
        return f"{need}, but this one cannot be differentiated ({error})"
    return jump and f"{need}, but this one jumps, or has no gradient, near ({jump})"


def rough_network(shape: Shape, network: torch.nn.Module) -> str | None:
    """Why a network has no second derivatives."""
    if type(network) in (MLP, ResNet):
        return None
    double = in_double(network)

    def gradient(x: Tensor) -> Tensor:
        return torch.autograd.grad(double(x).sum(), x, create_graph=True)[0]

    jump = _find_jump(shape, gradient)
    return jump and (
        f"needs a smooth activation such as tanh, but the gradient of network jumps near ({jump}), "
        "as that of ReLU does"
    )


def _find_jump(shape: Shape, function: Callable[[Tensor], Tensor]) -> str | None:
    """Bisect random segments towards any change that the gradient misses: a jump will not shrink.

    Returns:
        The coordinates of a jump, for a message, or None.
    """
    generator = torch.Generator().manual_seed(0)
    x = monte_carlo(shape.cells, 2000, generator).points
    step = torch.randn(x.shape, dtype=x.dtype, generator=generator)
    step *= (smooth_distance(shape.faces, x)[0] / step.norm(dim=1))[:, None]
    for _ in range(16):
        step = step / 2
        with torch.no_grad():
            jets = by_autograd(function, torch.cat([x, x + step, x + 2 * step]), 1).chunk(3, dim=2)
        first, second = (
            (b[0] - a[0] - ((a[1:] + b[1:]) * step.T[:, None]).sum(0) / 2).norm(dim=0)
            for a, b in itertools.pairwise(jets)
        )
        x = x + step * (second > first)[:, None]
    missed = first.maximum(second)
    # A function that was detached from autograd misses little, but has no gradient anywhere.
    tolerance = 1e-3 if jets[1][1:].any() else 1e-12
    if missed.max() <= tolerance * jets[1][0].norm(dim=0).median():
        return None
    return ", ".join(f"{c:.3g}" for c in shape.from_reference(x[missed.argmax()]).tolist())
