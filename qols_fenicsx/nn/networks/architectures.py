"""The two built-in architectures."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..settings import check_positive

TINY = 1e-32  # added to r², so that the corner itself can be evaluated


class ResNet(torch.nn.Module):
    """The paper's residual network with ELU activations, ResNet(d, n, h, m, t).

    An affine map takes a point to `width` numbers. Each block passes them through `depth - 1`
    activated layers and adds the outcome to its input. An affine map gives the outputs.

    Args:
        inputs: The dimension d of the domain.
        outputs: The number n of outputs.
        width: The width m.
        blocks: The number t of blocks.
        depth: The depth h of a block, which counts its input.

    Attributes:
        sizes: These arguments, by name.
    """

    def __init__(
        self, inputs: int, outputs: int, *, width: int = 30, blocks: int = 4, depth: int = 2
    ) -> None:
        super().__init__()
        check_positive(int, inputs=inputs, outputs=outputs, width=width, blocks=blocks, depth=depth)
        if depth < 2:
            raise ValueError("depth counts a block's input too, so it must be at least 2.")
        self.depth = depth
        sizes = dict(inputs=inputs, outputs=outputs, width=width, blocks=blocks, depth=depth)
        self.sizes = {name: int(size) for name, size in sizes.items()}
        self.first = torch.nn.Linear(inputs, width)
        self.hidden = torch.nn.ModuleList(
            torch.nn.Linear(width, width) for _ in range(blocks * (depth - 1))
        )
        self.last = torch.nn.Linear(width, outputs)

    def forward(self, points: Tensor) -> Tensor:
        """Map (n, inputs) to (n, outputs)."""
        state = branch = self.first(points)
        for count, layer in enumerate(self.hidden, start=1):
            branch = torch.nn.functional.elu(layer(branch))
            if count % (self.depth - 1) == 0:
                state = branch = state + branch
        return self.last(state)


class MLP(torch.nn.Module):
    """A narrow tanh network in double precision. With four layers, Gauss-Newton's default.

    Args:
        inputs: The dimension of the domain.
        outputs: The number of outputs.
        width: The width of the hidden layers.
        layers: The number of hidden layers.
        corners: Points c, in reference coordinates. Each adds the inputs r^½ and (x - c) r^-½,
            with r = |x - c|, from which a few layers can build a corner singularity.
        edges: Pairs (lowest corner, highest corner) of flat, axis-parallel boxes, such as the
            edges of a solid. Each adds the same inputs, with c its nearest point, and only the
            components of x - c across it.

    Attributes:
        sizes: These arguments, by name.
    """

    corners: Tensor
    edges: Tensor

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        width: int = 12,
        layers: int = 7,
        corners: Sequence[Sequence[float]] = (),
        edges: Sequence[Sequence[Sequence[float]]] = (),
    ) -> None:
        super().__init__()
        check_positive(int, inputs=inputs, outputs=outputs, width=width, layers=layers)
        if any(len(corner) != inputs for corner in corners):
            raise ValueError(f"Each of the corners must have {inputs} coordinates.")
        if any([len(end) for end in edge] != [inputs] * 2 for edge in edges):
            raise ValueError(f"Each of the edges must be two points with {inputs} coordinates.")
        points = [[float(x) for x in corner] for corner in corners]
        boxes = [[[float(x) for x in end] for end in edge] for edge in edges]
        sizes = dict(inputs=inputs, outputs=outputs, width=width, layers=layers)
        self.sizes: dict[str, Any] = {name: int(size) for name, size in sizes.items()}
        self.sizes |= {"corners": points, "edges": boxes}
        self.register_buffer("corners", torch.tensor(points, dtype=torch.float64))
        self.register_buffer("edges", torch.tensor(boxes, dtype=torch.float64), persistent=False)
        if any((low > high).any() or (low < high).all() for low, high in self.edges):
            raise ValueError("Each of the edges must be flat, and have its lowest corner first.")
        extra = sum(1 + int((low == high).sum()) for low, high in singular_sets(self))
        widths = [inputs + extra, *[width] * layers, outputs]
        self.layers = torch.nn.ModuleList()
        for index, (fan_in, fan_out) in enumerate(itertools.pairwise(widths)):
            layer = torch.nn.Linear(fan_in, fan_out, dtype=torch.float64)
            gain = 0.1 if index == layers else 1.0
            torch.nn.init.normal_(layer.weight, std=gain * fan_in**-0.5)
            torch.nn.init.uniform_(layer.bias, -0.5 * gain, 0.5 * gain)
            self.layers.append(layer)

    def forward(self, points: Tensor) -> Tensor:
        """Map (n, inputs) to (n, outputs)."""
        features = [points]
        for low, high in singular_sets(self):
            # Across the set, clamp alone would have the wrong derivative where it changes nothing.
            offset = points - low.where(low == high, points.clamp(low, high))
            root = ((offset**2).sum(1, keepdim=True) + TINY) ** 0.25
            features += [root, offset[:, low == high] / root]
        state = torch.cat(features, dim=1)
        *hidden, last = self.layers
        for layer in hidden:
            state = torch.tanh(layer(state))
        return last(state)


def singular_sets(network: MLP) -> list[tuple[Tensor, Tensor]]:
    """The lowest and highest corner of each set that gives a network extra inputs."""
    edges = network.edges.to(network.corners)
    return [(corner, corner) for corner in network.corners] + [(low, high) for low, high in edges]
