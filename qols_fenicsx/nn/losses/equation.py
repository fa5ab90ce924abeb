"""The parts of `-div(A∇w) + b·∇w + c w - g` as forms in the first output of a network."""

import torch
from torch import Tensor

from ..networks.forms import Field, Form, dot, second_derivative
from ..networks.jets import by_autograd
from ..problems.elliptic import RescaledElliptic


def flux(problem: RescaledElliptic, x: Tensor) -> list[Form]:
    """A∇w."""
    a, grad = problem.diffusion(x), Field.output(0, x.shape[1]).grad
    return [g * a for g in grad] if a.ndim == 1 else [dot(grad, row) for row in a]


def lower_order(problem: RescaledElliptic, x: Tensor) -> Form:
    """b·∇w + c w - g."""
    w, b = Field.output(0, x.shape[1]), problem.advection(x)
    form = w.value * problem.reaction(x) - problem.source(x)
    return form + dot(w.grad, b) if b else form


def strong_residual(problem: RescaledElliptic, x: Tensor) -> tuple[Form, Tensor | None]:
    """-div(A∇w) + b·∇w + c w - g, and the metric that its second derivative needs."""
    dim = x.shape[1]
    a, second, form = problem.diffusion(x), second_derivative(0, dim), lower_order(problem, x)
    if problem.diffusion_varies:
        with torch.no_grad():
            grads = by_autograd(lambda y: problem.diffusion(y).movedim(-1, 0), x, 1)[1:]
        div = (
            grads[:, 0] if a.ndim == 1 else torch.einsum("iijn->jn", grads.unflatten(1, (dim, dim)))
        )
        form = form - dot(Field.output(0, dim).grad, div)
    return (form - second * a, None) if a.ndim == 1 else (form - second, a)
