"""A network together with the change of units around it."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor


class Model(torch.nn.Module):
    """A trained solution, in the user's coordinates and units.

    Calling it maps (n, d) points to (n, outputs): u, followed by the flux of a first-order method,
    or by the pressure and the vorticity of a Stokes problem. Points may be a tensor, an array or
    a list. Results are differentiable in the points, and have their precision and device.

    Attributes:
        network: The network itself, which works in reference coordinates.
        fields: The name and the number of outputs of each field, in order.
    """

    centre: Tensor
    length: Tensor
    scale: Tensor
    offset: Tensor

    def __init__(self, network: torch.nn.Module, dim: int, fields: dict[str, int]) -> None:
        super().__init__()
        self.network, self.fields = network, fields
        outputs = sum(fields.values())
        for name, size in dict(centre=dim, length=1, scale=outputs, offset=outputs).items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    def forward(self, points: Tensor | ArrayLike) -> Tensor:
        """All outputs, (n, outputs)."""
        if not isinstance(points, Tensor) or not points.is_floating_point():
            points = torch.as_tensor(points, dtype=torch.float64)
        if points.ndim != 2 or points.shape[1] != len(self.centre):
            raise ValueError(
                f"points must have shape (n, {len(self.centre)}), not {tuple(points.shape)}."
            )
        # Shift in double precision: a small domain may be far from the origin.
        x = (points.to(self.centre) - self.centre) / self.length
        y = self.network(x.to(next(self.network.parameters())))
        return (y.reshape(len(x), len(self.scale)) * self.scale + self.offset).to(points)

    def u(self, points: Tensor | ArrayLike) -> Tensor:
        """The solution (n,), or the velocity (n, d) of a Stokes problem."""
        return self._field("u", points).squeeze(1)

    def flux(self, points: Tensor | ArrayLike) -> Tensor:
        """The approximation (n, d) to A∇u that a first-order method trains."""
        return self._field("flux", points)

    def pressure(self, points: Tensor | ArrayLike) -> Tensor:
        """The pressure (n,) of a Stokes problem."""
        return self._field("pressure", points).squeeze(1)

    def _field(self, name: str, points: Tensor | ArrayLike) -> Tensor:
        if name not in self.fields:
            raise ValueError(f"This model has no {name}, only {' and '.join(self.fields)}.")
        parts = self(points).split(list(self.fields.values()), dim=1)
        return dict(zip(self.fields, parts, strict=True))[name]
