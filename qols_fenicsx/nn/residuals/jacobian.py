"""Forms at many points, and their derivatives in the parameters point by point."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..networks import jets
from ..networks.architectures import MLP
from ..networks.forms import Form, order

_CHUNK = 1024  # points; keeps a layer's jet in the cache


@dataclass
class Rows:
    """Some forms at (n, d) points."""

    points: Tensor
    forms: list[Form]
    metric: Tensor | None = None

    @property
    def order(self) -> int:
        """The order of the jet that is needed."""
        return order(self.forms, self.points.shape[1])

    def chunks(self) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Slices of the points, with the points and the metric there."""
        for start in range(0, len(self.points), _CHUNK):
            part = slice(start, start + _CHUNK)
            yield part, self.points[part], None if self.metric is None else self.metric[..., part]


def values(network: torch.nn.Module, rows: Rows) -> Tensor:
    """The values of the forms, (forms, n)."""
    with torch.no_grad():
        parts = [jets.evaluate(network, x, rows.order, metric) for _, x, metric in rows.chunks()]
    jet = torch.cat(parts, dim=2)
    return torch.stack([form(jet) for form in rows.forms])


def jacobian(network: torch.nn.Module, rows: Rows, outputs: int) -> Tensor:
    """The derivatives of `values` in the trainable parameters, (parameters, forms, n)."""
    count, dim = rows.points.shape
    channels = dim + rows.order if rows.order else 1
    seeds = rows.points.new_zeros(len(rows.forms), channels, outputs, count)
    for seed, form in zip(seeds, rows.forms, strict=True):
        for slot, coefficient in form.terms.items():
            seed[slot] = coefficient
    size = sum(p.numel() for p in network.parameters() if p.requires_grad)
    result = seeds.new_empty(size, len(seeds), count)
    built_in = type(network) is MLP and all(p.requires_grad for p in network.parameters())
    for part, x, metric in rows.chunks():
        fill = _by_layers if built_in else _by_vmap
        fill(network, x, rows.order, metric, seeds[..., part], result[..., part])  # type: ignore[arg-type]
    return result


def _by_layers(
    network: MLP, x: Tensor, order: int, metric: Tensor | None, seeds: Tensor, out: Tensor
) -> None:
    """A layer's weights get the outer product of its input and the gradient in its output."""
    with torch.enable_grad():
        inputs, outputs = zip(*jets.through_mlp(network, x, order, metric), strict=True)
        sums = [(outputs[-1] * seed).sum() for seed in seeds]
    for form, total in enumerate(sums):
        gradients = torch.autograd.grad(total, outputs, retain_graph=True)
        start = 0
        for a, g in zip(inputs, gradients, strict=True):
            a, end = a.detach(), start + a.shape[1] * g.shape[1]
            product = g[0, :, None] * a[0]
            for channel in range(1, len(a)):
                product.addcmul_(g[channel, :, None], a[channel])
            out[start:end, form] = product.flatten(0, 1)
            start = end + g.shape[1]
            out[end:start, form] = g[0]


def _by_vmap(
    network: torch.nn.Module,
    x: Tensor,
    order: int,
    metric: Tensor | None,
    seeds: Tensor,
    out: Tensor,
) -> None:
    """Any network, by differentiating it at one point and mapping over the points."""
    parameters = {k: p.detach() for k, p in network.named_parameters() if p.requires_grad}

    def row(parameters: dict[str, Tensor], point: Tensor, a: Tensor, seed: Tensor) -> Tensor:
        def f(y: Tensor) -> Tensor:
            return torch.func.functional_call(network, parameters, (y[None],)).reshape(-1)

        jet = [f(point)[None]]
        if order >= 1:
            jet.append(torch.func.jacrev(f)(point).T)
        if order == 2:
            jet.append((torch.func.jacrev(torch.func.jacrev(f))(point) * a).sum((1, 2))[None])
        return (torch.cat(jet) * seed).sum()

    if metric is None:
        metric = torch.eye(x.shape[1], dtype=x.dtype)[..., None].expand(-1, -1, len(x))
    with torch.no_grad():
        for form, seed in enumerate(seeds):
            parts = torch.vmap(torch.func.grad(row), (None, 0, 2, 2))(parameters, x, metric, seed)
            out[:, form] = torch.cat([p.reshape(len(x), -1) for p in parts.values()], 1).T
