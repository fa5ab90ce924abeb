"""Values and derivatives of a network at many points.

A jet is a tensor [channel, output, point]. Channel 0 is the value. From order 1, channels 1..d
are the partial derivatives. At order 2 the last channel is the Laplacian, or A : D² if a matrix
field A is given as `metric`, of shape (d, d, n).
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .architectures import MLP, TINY, ResNet, singular_sets


def evaluate(
    network: torch.nn.Module, points: Tensor, order: int, metric: Tensor | None = None
) -> Tensor:
    """The jet of a network at (n, d) points, differentiable in the weights."""
    # A subclass may have its own forward(), which only autograd follows.
    if type(network) is ResNet:
        return through_resnet(network, points, order, metric)
    if type(network) is MLP:
        *_, (_, jet) = through_mlp(network, points, order, metric)
        return jet
    return by_autograd(network, points, order, metric)


def by_autograd(
    function: Callable[[Tensor], Tensor], points: Tensor, order: int, metric: Tensor | None = None
) -> Tensor:
    """The jet of any function that treats each point on its own."""
    if order == 0:
        return function(points).reshape(len(points), -1).T[None]
    keep_graph = torch.is_grad_enabled()

    def gradient(values: Tensor) -> Tensor:
        if not values.requires_grad:
            return torch.zeros_like(x).T
        return torch.autograd.grad(values.sum(), x, create_graph=True, materialize_grads=True)[0].T

    with torch.enable_grad():
        x = points.detach().requires_grad_()
        columns = []
        for value in function(x).reshape(len(x), -1).T:
            rows = [value, *gradient(value)]
            if order == 2:
                hessian = torch.stack([gradient(row) for row in rows[1:]])
                second = (
                    hessian.diagonal().sum(1) if metric is None else (metric * hessian).sum((0, 1))
                )
                rows.append(second)
            columns.append(torch.stack(rows))
        jet = torch.stack(columns, dim=1)
    return jet if keep_graph else jet.detach()


def through_resnet(
    network: ResNet, points: Tensor, order: int, metric: Tensor | None = None
) -> Tensor:
    """The jet of a ResNet, by carrying the derivatives forward through its layers."""
    if order == 0:
        return network(points).T[None]
    count, dim = points.shape
    # A state is the value (n, width) and the derivatives (channels - 1, n, width).
    seeds = torch.eye(dim + order - 1, dim).to(points)
    state = branch = network.first(points), (seeds @ network.first.weight.T)[:, None]
    for index, layer in enumerate(network.hidden, start=1):
        z, dz = layer(branch[0]), torch.nn.functional.linear(branch[1], layer.weight)  # type: ignore[arg-type]
        slope = z.clamp(max=0).exp()
        derivatives = slope * dz
        if order == 2:
            partials = dz[:dim].expand(dim, count, -1)
            raised = partials if metric is None else torch.einsum("ijn,jnm->inm", metric, partials)
            derivatives[-1] += slope * (z < 0) * (partials * raised).sum(0)
        branch = torch.nn.functional.elu(z), derivatives
        if index % (network.depth - 1) == 0:
            state = branch = state[0] + branch[0], state[1] + branch[1]
    jet = torch.cat([network.last(state[0])[None], state[1] @ network.last.weight.T])
    return jet.transpose(1, 2)


def through_mlp(
    network: MLP, points: Tensor, order: int, metric: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    """The jets of the input and of the output of each affine layer of an MLP."""
    dim = points.shape[1]
    a = _mlp_inputs(network, points, metric)[: dim + order if order else 1]
    for layer in network.layers:
        z = torch.bmm(layer.weight.expand(len(a), -1, -1), a)  # type: ignore[operator]
        z[0] += layer.bias[:, None]  # type: ignore[index]
        yield a, z
        value, *derivatives = z.unbind()
        value = value.tanh()
        if order == 2:  # tanh'' = -2 tanh tanh'
            square = _inner(derivatives[:dim], derivatives[:dim], metric)
            derivatives[-1] = torch.addcmul(derivatives[-1], value, square, value=-2)
        slope = 1 - value * value
        a = torch.stack([value, *(slope * d for d in derivatives)])


def _inner(left: Sequence[Tensor], right: Sequence[Tensor], metric: Tensor | None) -> Tensor:
    """Σ Aᵢⱼ leftᵢ rightⱼ."""
    if metric is not None:
        right = [_inner(list(row), right, None) for row in metric]
    total = left[0] * right[0]
    for a, b in zip(left[1:], right[1:], strict=True):
        total = torch.addcmul(total, a, b)
    return total


def _mlp_inputs(network: MLP, points: Tensor, metric: Tensor | None) -> Tensor:
    """The order 2 jet of the coordinates and the inputs about corners and edges."""
    count, dim = points.shape
    unit = torch.eye(dim).to(points)[..., None].expand(dim, dim, count)
    a = unit if metric is None else metric
    parts = [torch.cat([points.T[None], unit, 0 * unit[:1]])]
    for low, high in singular_sets(network):
        x, across = (points - points.clamp(low, high)).T.contiguous(), low == high
        # Beside an edge, r does not change along it.
        trace = (a.diagonal() * (across | (x.T != 0))).sum(1)
        r2, ax = (x * x).sum(0) + TINY, (a * x).sum(1)
        along = (x * ax).sum(0) / r2
        root = r2.sqrt().sqrt()
        # ∇rᵖ = p rᵖ x / r² and A : D²rᵖ = p rᵖ (tr A + (p - 2) x·Ax / r²) / r², for p = ±½.
        up, down = (
            torch.cat(
                [power[None], p * power / r2 * torch.cat([x, (trace + (p - 2) * along)[None]])]
            )
            for p, power in ((0.5, root), (-0.5, 1 / root))
        )
        product_rule = torch.cat([0 * x[None], unit / root, -(ax / (root * r2))[None]])
        parts += [up[:, None], (down[:, None] * x + product_rule)[:, across]]
    return torch.cat(parts, dim=1)
