"""Checks for jumps that a network, or the strong form of the equation, cannot follow.

Autograd overlooks a jump in A or in ∇w. The strong residual could then vanish, and the estimator
with it, at the solution of another problem.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry.materials import materials
from ..geometry.patches import smooth_distance
from ..geometry.shape import Shape
from ..networks.architectures import MLP, ResNet
from ..networks.jets import by_autograd
from ..networks.precision import in_double
from ..problems.elliptic import RescaledElliptic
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


def unnamed_jump(problem: RescaledElliptic) -> str | None:
    """Where the diffusion jumps and no interface is, if anywhere. This needs no derivative."""
    if not problem.diffusion_varies:
        return None
    x, step = (
        problem.probes,
        _steps(problem.shape, problem.probes, torch.Generator().manual_seed(0)),
    )
    for _ in range(24):
        step = step / 2
        a = problem.diffusion(torch.cat([x, x + step, x + 2 * step])).reshape(-1, 3, len(x))
        changes = a.diff(dim=1).abs().amax(0) / a.abs().amax((0, 1))
        x = x + step * (changes[1] > changes[0])[:, None]
    jumps = changes.amax(0) > 1e-3
    if problem.levels:
        jumps &= materials(problem.levels, x - step) == materials(problem.levels, x + 2 * step)
    return _place(problem.shape, x[jumps][0]) if jumps.any() else None


def _steps(shape: Shape, x: Tensor, generator: torch.Generator) -> Tensor:
    """Random steps from some points, nearly to the boundary."""
    step = torch.randn(x.shape, dtype=x.dtype, generator=generator)
    return step * (smooth_distance(shape.faces, x)[0] / step.norm(dim=1))[:, None]


def _place(shape: Shape, x: Tensor) -> str:
    return ", ".join(f"{c:.3g}" for c in shape.from_reference(x).tolist())


def _find_jump(shape: Shape, function: Callable[[Tensor], Tensor]) -> str | None:
    """Bisect random segments towards any change that the gradient misses: a jump will not shrink.

    Returns:
        The coordinates of a jump, for a message, or None.
    """
    generator = torch.Generator().manual_seed(0)
    x = monte_carlo(shape.cells, 2000, generator).points
    step = _steps(shape, x, generator)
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
    return _place(shape, x[missed.argmax()])
