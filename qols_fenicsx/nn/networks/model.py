"""A network together with the change of units around it."""

import warnings
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..geometry.shape import Shape
from .kinks import Kinks

_BOUNDARY_WIDTH = 1e-6  # in reference coordinates
_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))


class Model(torch.nn.Module):
    """A trained solution, in the user's coordinates and units.

    Calling it maps (n, d) points to (n, outputs): u, followed by the flux of a first-order method,
    or by the pressure and the vorticity of a Stokes problem. Points may be a tensor, an array or
    a list. Results for a tensor are differentiable, and have its precision and device. The others
    have no gradient, so NumPy accepts them. Points outside the domain cause a warning.

    Attributes:
        network: The network itself, which works in reference coordinates.
        fields: The name and the number of outputs of each field, in order.
    """

    centre: Tensor
    length: Tensor
    scale: Tensor
    offset: Tensor
    _shape: Shape | None = None
    _kinks: Kinks | None = None

    def __init__(
        self,
        network: torch.nn.Module,
        dim: int,
        fields: dict[str, int],
        shape: Shape | None = None,
        kinks: Kinks | None = None,
    ) -> None:
        super().__init__()
        self.network, self.fields, self._shape = network, fields, shape
        self._kinks = kinks if kinks and kinks.levels else None
        outputs = sum(fields.values())
        for name, size in dict(centre=dim, length=1, scale=outputs, offset=outputs).items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))

    def forward(self, points: Tensor | ArrayLike) -> Tensor:
        """All outputs, (n, outputs)."""
        return self._outputs(points, with_flux=True)

    def _outputs(self, points: Tensor | ArrayLike, with_flux: bool) -> Tensor:
        """Across interfaces the flux costs far more than u, and its columns may be left wrong."""
        if not isinstance(points, Tensor):
            with torch.no_grad():
                return self._outputs(torch.from_numpy(np.array(points, dtype=float)), with_flux)
        if not points.is_floating_point():
            points = points.double()
        if points.ndim != 2 or points.shape[1] != len(self.centre):
            raise ValueError(
                f"points must have shape (n, {len(self.centre)}), not {tuple(points.shape)}."
            )
        # Shift in double precision: a small domain may be far from the origin.
        x = (points.to(self.centre) - self.centre) / self.length
        self._warn_if_outside(x, torch.finfo(points.dtype).eps)
        inputs = self._kinks.inputs(x.cpu()) if self._kinks else x
        y = self.network(inputs.to(next(self.network.parameters())))
        if self._kinks and not with_flux:
            y = y[:, : len(self.scale)] if y.ndim == 2 else y
        elif self._kinks and "flux" in self.fields:
            jet = y.T[None].cpu()
            y = torch.stack([jet[0, 0], *(q(jet) for q in self._kinks.trial(x.cpu()).q)], 1).to(x)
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

    def _warn_if_outside(self, x: Tensor, precision: float) -> None:
        is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if self._shape is None or is_traced or not len(x):
            return
        try:
            x = torch.from_numpy(x.detach().cpu().numpy())
        except RuntimeError:  # Within vmap and the other transforms, points have no values.
            return
        rounding = precision * (1 + float(self._shape.centre.abs().max()) / self._shape.length)
        if (outside := self._shape.excludes(x, _BOUNDARY_WIDTH + 2 * rounding)).any():
            first = ", ".join(f"{c:g}" for c in self._shape.from_reference(x[outside][0]))
            warnings.warn(
                f"{int(outside.sum())} of {len(x)} points are outside the domain, such as "
                f"({first}). The network was not trained there, so its values mean nothing.",
                RuntimeWarning,
                skip_file_prefixes=_LIBRARIES,
            )

    def _field(self, name: str, points: Tensor | ArrayLike) -> Tensor:
        if name not in self.fields:
            raise ValueError(f"This model has no {name}, only {' and '.join(self.fields)}.")
        outputs = self._outputs(points, name == "flux") if self._kinks else self(points)
        parts = outputs.split(list(self.fields.values()), dim=1)
        return dict(zip(self.fields, parts, strict=True))[name]
