"""Any network, as a function of float64 points on the CPU."""

import copy

import torch
from torch import Tensor

from .architectures import MLP, ResNet


def in_double(network: torch.nn.Module) -> torch.nn.Module:
    """A network that gives the same values, from and to float64 tensors on the CPU."""
    if type(network) in (MLP, ResNet):
        return copy.deepcopy(network).cpu().double()
    # A user's network may hold tensors that double() would miss.
    return _Converted(network)


class _Converted(torch.nn.Module):
    def __init__(self, network: torch.nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, points: Tensor) -> Tensor:
        return self.network(points.to(next(self.network.parameters()))).to(points)
