"""The parts of `-div(A∇w) + b·∇w + c w - g` as forms in the first output of a network."""

import itertools

import torch
from torch import Tensor

from .forms import Field, Form, dot, second_derivative
from .geometry import smooth_distance
from .jets import by_autograd
from .problem import Problem
from .quadrature import monte_carlo


def flux(problem: Problem, x: Tensor) -> list[Form]:
    """A∇w."""
    a, grad = problem._diffusion(x), Field.output(0, x.shape[1]).grad
    return [g * a for g in grad] if a.ndim == 1 else [dot(grad, row) for row in a]


def lower_order(problem: Problem, x: Tensor) -> Form:
    """b·∇w + c w - g."""
    w, b = Field.output(0, x.shape[1]), problem._advection(x)
    form = w.value * problem._reaction(x) - problem._source(x)
    return form + dot(w.grad, b) if b else form


def strong_residual(problem: Problem, x: Tensor) -> tuple[Form, Tensor | None]:
    """-div(A∇w) + b·∇w + c w - g, and the metric that its second derivative needs."""
    dim = x.shape[1]
    a, second, form = problem._diffusion(x), second_derivative(0, dim), lower_order(problem, x)
    if callable(problem._a):
        grads = _diffusion_jet(problem, x)[1:]
        div = (
            grads[:, 0] if a.ndim == 1 else torch.einsum("iijn->jn", grads.unflatten(1, (dim, dim)))
        )
        form = form - dot(Field.output(0, dim).grad, div)
    return (form - second * a, None) if a.ndim == 1 else (form - second, a)


def _diffusion_jet(problem: Problem, x: Tensor) -> Tensor:
    with torch.no_grad():
        return by_autograd(lambda y: problem._diffusion(y).movedim(-1, 0), x, 1)


def check_smooth_diffusion(problem: Problem) -> None:
    """Refuse a diffusion that autograd's gradient does not account for.

    The strong form overlooks a jump in A, and would converge to the solution of another problem.
    """
    if not callable(problem._a):
        return
    advice = (
        "This method needs a continuous diffusion, written in torch operations. Use method='qols1', "
        "or optimizer='adamw' with any method but pinn."
    )
    domain, generator = problem.domain, torch.Generator().manual_seed(0)
    x = monte_carlo(domain._cells, 4000, generator).points
    step = torch.randn(x.shape, dtype=x.dtype, generator=generator)
    step *= (smooth_distance(domain._faces, x)[0] / step.norm(dim=1))[:, None]
    # Bisect random segments towards any change that the gradient misses: a jump does not shrink.
    for _ in range(16):
        step = step / 2
        try:
            jets = [_diffusion_jet(problem, x + k * step) for k in range(3)]
        except RuntimeError as error:
            raise ValueError(f"diffusion cannot be differentiated ({error}). {advice}") from error
        first, second = (
            (b[0] - a[0] - ((a[1:] + b[1:]) * step.T[:, None]).sum(0) / 2).norm(dim=0)
            for a, b in itertools.pairwise(jets)
        )
        missed = first.maximum(second) / jets[1][0].norm(dim=0)
        x = x + step * (second > first)[:, None]
    # A function that was detached from autograd misses little, but has no gradient anywhere.
    if missed.max() > (1e-3 if jets[1][1:].any() else 1e-12):
        where = ", ".join(f"{c:.3g}" for c in domain._from_reference(x[missed.argmax()]).tolist())
        raise ValueError(f"diffusion jumps, or has no gradient, near ({where}). {advice}")
