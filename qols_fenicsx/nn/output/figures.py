"""Pictures of a solution and its residual, in Matplotlib."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..files import PathLike, write_whole
from ..geometry.shape import Shape, coordinates
from ..losses.loss import Loss
from ..networks import jets
from ..networks.forms import order
from ..networks.model import Model
from ..networks.precision import in_double

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = 200  # along each axis


def plot(
    loss: Loss,
    model: Model,
    path: PathLike | None,
    axes: tuple[int, int],
    through: ArrayLike | None,
) -> "Figure":
    """Draw a model that was trained on a loss. See `Result.plot`."""
    try:
        from matplotlib import pyplot
        from matplotlib.figure import Figure
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'plot needs Matplotlib. Install the plot extra: pip install ".[plot]"', name=error.name
        ) from error

    shape = loss.problem.shape
    varying = [0] if shape.dim == 1 else list(axes)
    x = _slice(shape, varying, through)
    inside = shape.contains(x)
    if not inside.any():
        raise ValueError(f"The slice through {through!r} misses the domain.")
    panels = _fields(loss, model, x[inside])
    points = shape.from_reference(x)
    ticks = [points[:, axis].unique() for axis in varying]

    # A figure of pyplot's stays alive until it is closed, so only a window gets one.
    create = pyplot.figure if path is None else Figure
    figure = create(figsize=(4.6 * len(panels), 4), layout="constrained")
    for index, (title, values) in enumerate(panels.items(), start=1):
        pixels = torch.full((len(x),), torch.nan, dtype=x.dtype).masked_scatter(inside, values)
        panel = figure.add_subplot(1, len(panels), index, title=title, xlabel=f"$x_{varying[0]}$")
        if shape.dim == 1:
            panel.plot(ticks[0].numpy(), pixels.numpy())
            continue
        # The residual spans many decades near a corner.
        logarithmic = title == "|residual|" and bool((values > 0).any())
        image = panel.pcolormesh(
            *(tick.numpy() for tick in ticks),
            pixels.reshape(_PIXELS, _PIXELS).T.numpy(),
            norm="log" if logarithmic else None,
            vmin=1e-4 * float(values.max()) if logarithmic else None,
        )
        panel.set(ylabel=f"$x_{varying[1]}$", aspect="equal")
        figure.colorbar(image)
    if fixed := [axis for axis in range(shape.dim) if axis not in varying]:
        figure.suptitle(", ".join(f"$x_{{{axis}}}$ = {points[0, axis]:g}" for axis in fixed))
    if path is None:
        pyplot.show()
    else:
        target, image_file = Path(path if Path(path).suffix else f"{path}.png"), io.BytesIO()
        figure.savefig(image_file, format=target.suffix[1:], dpi=110)
        write_whole(target, image_file.getvalue())
    return figure


def _slice(shape: Shape, varying: list[int], through: ArrayLike | None) -> Tensor:
    """The centres of the pixels, in reference coordinates."""
    if len(set(varying) & set(range(shape.dim))) != len(varying) or len(varying) != min(
        shape.dim, 2
    ):
        raise ValueError(f"axes must be two different numbers from 0 to {shape.dim - 1}.")
    if through is None:
        point = shape.cells.bounds[shape.cells.measures.argmax()].mean(0)
    elif (point := coordinates(through, "through")).shape == (shape.dim,):
        point = shape.to_reference(point)
    else:
        raise ValueError(f"through must be a point with {shape.dim} coordinates.")
    low, high = shape.faces.bounds.flatten(0, 1).aminmax(dim=0)
    t = (torch.arange(_PIXELS, dtype=low.dtype) + 0.5) / _PIXELS
    grid = torch.cartesian_prod(*(low[axis].lerp(high[axis], t) for axis in varying))
    x = point.repeat(len(grid), 1)
    x[:, varying] = grid.reshape(len(x), -1)
    return x


def _fields(loss: Loss, model: Model, x: Tensor) -> dict[str, Tensor]:
    """What is drawn, by its title and in the user's units, at some reference points."""
    points, network = loss.problem.shape.from_reference(x), in_double(model.network)
    with torch.no_grad():
        u = model.u(points)
        fields = {"u": u} if u.ndim == 1 else {"|u|": u.norm(dim=1), "p": model.pressure(points)}
    if reason := loss.smoothness_defect(network):
        warnings.warn(f"The residual is not drawn: it {reason}.", RuntimeWarning, stacklevel=4)
        return fields
    parts = []
    for chunk in x.split(4096):
        _, forms, metric = loss.strong(chunk)
        inputs = loss.kinks.inputs(chunk)
        with torch.no_grad():
            jet = jets.evaluate(network, inputs, order(forms, inputs.shape[1]), metric)
        parts.append(torch.stack([form(jet) for form in forms]).norm(dim=0))
    return fields | {
        "|residual|": loss.equation_unit * loss.problem.flux_size(x) * torch.cat(parts)
    }
