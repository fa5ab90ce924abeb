"""One side of the min-max problem: a network with its AdamW state."""

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from ..networks import jets, kernel
from ..networks.forms import Form, Quadratic, order


def flatten(network: torch.nn.Module) -> Tensor:
    """Make the trainable parameters views of one vector, and return it."""
    parameters = [p for p in network.parameters() if p.requires_grad]
    flat = torch.cat([p.detach().reshape(-1) for p in parameters])
    torch.nn.utils.vector_to_parameters(flat, parameters)
    return flat


class Player:
    """A network that is trained on quadratics in its jet, through the C kernel if possible."""

    def __init__(self, network: torch.nn.Module) -> None:
        self.network = network
        self.parameters = [p for p in network.parameters() if p.requires_grad]
        self.flat = flatten(network)
        self.state = {
            "parameters": self.flat,
            "mean": torch.zeros_like(self.flat),
            "square": torch.zeros_like(self.flat),
            "steps": torch.zeros(()),
        }
        self.kernel = kernel.Kernel(network, self.flat) if kernel.available(network) else None  # type: ignore[arg-type]

    def jet(self, points: Tensor, forms: list[Form], metric: Tensor | None = None) -> Tensor:
        """As much of the jet as some forms need, on the CPU and detached."""
        points, needed = points.to(self.flat), order(forms, points.shape[1])
        if self.kernel and metric is None:
            return self.kernel.jet(points, needed)
        metric = None if metric is None else metric.to(points)
        with torch.no_grad():
            return jets.evaluate(self.network, points, needed, metric).cpu()

    def gradient(self, quadratic: Quadratic) -> Tensor:
        """The gradient in the parameters."""
        if self.kernel and quadratic.metric is None:
            return self.kernel.gradient(quadratic)
        with torch.enable_grad():
            jet = jets.evaluate(self.network, quadratic.points, quadratic.order, quadratic.metric)
            parts = torch.autograd.grad(quadratic(jet), self.parameters, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in parts])

    def descend(self, objective: list[Quadratic], steps: int, rate: float, decay: float) -> None:
        """Take AdamW steps on a sum of quadratics, with a learning rate and a weight decay."""
        objective = [part for part in objective if any(form.terms for form in part.forms)]
        for _ in range(steps):
            gradient = torch.stack([self.gradient(part) for part in objective]).sum(0)
            adamw(
                [self.flat],
                [gradient],
                [self.state["mean"]],
                [self.state["square"]],
                [],
                [self.state["steps"]],
                foreach=False,
                amsgrad=False,
                beta1=0.9,
                beta2=0.999,
                lr=rate,
                weight_decay=decay,
                eps=1e-8,
                maximize=False,
            )
