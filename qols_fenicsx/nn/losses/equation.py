"""The parts of `-div(A∇w) + b·∇w + c w - g` as forms in the first output of a network."""

import torch
from torch import Tensor

from ..networks.forms import Field, Form, dot, second_derivative
from ..networks.jets import by_autograd
from ..problems.elliptic import RescaledElliptic


def flux(problem: RescaledElliptic, w: Field, x: Tensor) -> list[Form]:
    """A∇w."""
    a = problem.diffusion(x)
    return [g * a for g in w.grad] if a.ndim == 1 else [dot(w.grad, row) for row in a]


def lower_order(problem: RescaledElliptic, w: Field, x: Tensor) -> Form:
    """b·∇w + c w - g."""
    b = problem.advection(x)
    form = w.value * problem.reaction(x) - problem.source(x)
    return form + dot(w.grad, b) if b else form


def strong_residual(problem: RescaledElliptic, x: Tensor) -> tuple[Form, Tensor | None]:
    """-div(A∇w) + b·∇w + c w - g, and the metric that its second derivative needs."""
    dim = x.shape[1]
    w, second = Field.output(0, dim), second_derivative(0, dim)
    a, form = problem.diffusion(x), lower_order(problem, w, x)
    if problem.diffusion_varies:
        with torch.no_grad():
            grads = by_autograd(lambda y: problem.diffusion(y).movedim(-1, 0), x, 1)[1:]
        div = (
            grads[:, 0] if a.ndim == 1 else torch.einsum("iijn->jn", grads.unflatten(1, (dim, dim)))
        )
        form = form - dot(w.grad, div)
    return (form - second * a, None) if a.ndim == 1 else (form - second, a)
