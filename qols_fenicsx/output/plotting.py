"""Pictures of fields and meshes in PyVista, and of convergence in Matplotlib."""

import ctypes
import importlib
import os
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.output.replacing import replacing
from qols_fenicsx.output.sampling import named_functions
from qols_fenicsx.output.surfaces import Surface, visible_surfaces
from qols_fenicsx.parallel import collectively

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Destination = str | os.PathLike[str] | None


def plot(
    fields: Mapping[str, fem.Function],
    indicators: fem.Function,
    what: str = "u",
    path: Destination = None,
) -> Path | None:
    """Draw a field, the indicators or the mesh. All ranks must call this; the first one draws.

    Vectors and tensors are coloured by their magnitude. A 3D mesh is shown whole and cut open.

    Args:
        fields: The functions, by name.
        indicators: The error indicators on the same mesh.
        what: The name of a field, "indicators" or "mesh".
        path: A PNG file to write, which needs no display. Without it a window opens.

    Returns:
        The file that was written, if any.
    """
    functions = named_functions(fields, indicators)
    if what not in (*functions, "mesh"):
        raise ValueError(f"Cannot plot {what!r}. Choose from {[*functions, 'mesh']}.")
    return _draw(indicators.function_space.mesh, functions.get(what), what, path)


def plot_mesh(mesh: dmesh.Mesh, path: Destination = None) -> Path | None:
    """Draw a DOLFINx mesh, as `plot` does."""
    return _draw(mesh, None, "mesh", path)


def plot_convergence(
    histories: Mapping[str, Sequence[Any]],
    *,
    slopes: Sequence[float] = (),
    path: Destination = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the estimator against the number of unknowns. This does not communicate.

    Args:
        histories: For each curve's label, records that have `.dofs` and `.estimator`.
        slopes: Rates `s` of reference lines `N^-s`. Each goes under the curve closest in rate.
        path: A picture file to write, in the format of its extension or else as PNG.
        ax: Axes to draw in. With neither `ax` nor `path`, a window opens.

    Returns:
        The axes.
    """
    curves = {
        label: np.array([(level.dofs, level.estimator) for level in history], dtype=float)
        for label, history in histories.items()
    }
    if not curves or not all(map(len, curves.values())):
        raise ValueError("plot_convergence needs at least one history, and a level in each.")
    pyplot = None
    if ax is None and path is None:
        pyplot = _optional("matplotlib.pyplot")
        ax = pyplot.figure(layout="constrained").add_subplot()
    elif ax is None:
        ax = _optional("matplotlib.figure").Figure(layout="constrained").add_subplot()

    for label, curve in curves.items():
        ax.loglog(*curve.T, marker="o", markersize=3, label=label)
    for slope in slopes:
        _reference_line(ax, abs(slope), list(curves.values()))
    ax.set(xlabel="unknowns $N$", ylabel="estimator")
    ax.grid(alpha=0.3)
    ax.legend()

    if path is not None:
        figure: Any = ax.figure
        target = Path(path)
        if target.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            target = Path(f"{path}.png")
        with replacing(target, MPI.COMM_SELF) as draft:
            figure.figure.savefig(draft, format=target.suffix[1:].lower(), dpi=150)
    if pyplot:
        pyplot.show()
    return ax


def _reference_line(ax: "Axes", rate: float, curves: list[np.ndarray]) -> None:
    tails = [curve[(len(curve) - 1) // 2 :] for curve in curves]
    tails = [tail for tail in tails if tail[-1, 0] > tail[0, 0] and (tail > 0).all()]
    if not tails:
        return
    rises = np.log([tail[-1] / tail[0] for tail in tails])
    dofs, estimators = tails[np.argmin(np.abs(rises[:, 1] / rises[:, 0] + rate))].T
    line = 0.7 * np.min(estimators * dofs**rate) * dofs**-rate
    ax.loglog(dofs[[0, -1]], line[[0, -1]], color="0.4", linestyle="--", linewidth=1)
    fraction = Fraction(rate).limit_denominator(12)
    ax.annotate(
        f"$N^{{-{fraction if abs(fraction - rate) < 1e-9 else format(rate, 'g')}}}$",
        (np.sqrt(dofs[0] * dofs[-1]), np.sqrt(line[0] * line[-1])),
        ha="right",
        va="top",
        color="0.3",
    )


def _optional(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Plotting needs {module.partition('.')[0]} ({error}). "
            'Install the `plot` extra: pip install ".[plot]"'
        ) from error


def has_display() -> bool:
    """Whether a window can open."""
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def can_render() -> bool:
    """Whether VTK has something to draw with. Where it has not, it crashes the process."""
    return has_display() or any(map(_loads, ("libEGL.so.1", "libOSMesa.so.8")))


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def _draw(
    mesh: dmesh.Mesh, function: fem.Function | None, name: str, path: Destination
) -> Path | None:
    target = None
    if path is not None:
        target = Path(path if Path(path).suffix.lower() == ".png" else f"{path}.png")
    surfaces = visible_surfaces(mesh, function)
    with collectively(mesh.comm):
        if surfaces:
            _render(surfaces, mesh.topology.dim, name, target)
    return target


def _render(surfaces: list[Surface], dim: int, name: str, target: Path | None) -> None:
    pyvista = _optional("pyvista")
    if not can_render():
        raise RuntimeError(
            "Drawing without a display needs EGL: apt install libegl1 libgl1-mesa-dri"
        )
    in_notebook = "ipykernel" in sys.modules
    if target is None and not (has_display() or pyvista.OFF_SCREEN or in_notebook):
        raise RuntimeError("There is no display. Pass path='picture.png' to draw to a file.")
    if not has_display() and _loads("libEGL.so.1"):
        # Otherwise VTK tries X first, and warns that it failed.
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")

    # Graphics cards work in single precision, so the mesh is moved to the unit box.
    low, extent = surfaces[0].points.min(axis=0), np.ptp(surfaces[0].points, axis=0)
    height = 700 if dim == 3 else int(np.clip(900 * extent[1] / extent[0], 100, 760)) + 200
    plotter = pyvista.Plotter(
        shape=(1, len(surfaces)),
        off_screen=True if target else None,
        window_size=[1000 if dim == 2 else 700 * len(surfaces), height],
        border=False,
    )
    try:
        title, style = _style(surfaces, name)
        plotter.add_text(title, font_size=11)
        style |= {"ambient": 0.35, "diffuse": 0.7} if dim == 3 else {"lighting": False}
        for column, surface in enumerate(surfaces):
            plotter.subplot(0, column)
            points = (surface.points - low) / extent.max()
            grid = pyvista.PolyData.from_regular_faces(points, surface.triangles)
            scalars = None if surface.values is None else _scalars(surface.values)
            plotter.add_mesh(grid, scalars=scalars, **style)
            if dim == 3:
                plotter.add_axes()
            elif surface.values is not None and surface.values.shape[1:] == (2,):
                _add_arrows(plotter, points, surface.values)
        _aim(plotter, extent / extent.max(), dim)
        if target is None:
            plotter.show()
        else:
            image = _optional("PIL.Image").fromarray(plotter.screenshot())
            with replacing(target, MPI.COMM_SELF) as draft:
                image.save(draft, format="png")
    finally:
        plotter.close()


def _scalars(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _style(surfaces: list[Surface], name: str) -> tuple[str, dict[str, Any]]:
    """The picture's title, and the keywords of `add_mesh` that set the colours."""
    sampled = [(s, s.values) for s in surfaces if s.values is not None]
    if not sampled:
        return name, {"color": "white", "show_edges": True, "edge_color": "#203050"}
    scalars = np.concatenate([_scalars(values) for _, values in sampled])
    if not np.isfinite(scalars).all():
        raise ValueError(f"Cannot plot {name!r}: it has values that are not finite.")
    title = name if sampled[0][1].ndim == 1 else f"{name} (magnitude)"
    bar = {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "fmt": "%.4g"}
    bar |= {"title": "", "label_font_size": 16}
    style: dict[str, Any] = {"cmap": "viridis", "scalar_bar_args": bar}
    if name == "indicators" and scalars.max() > 0:
        limits = max(scalars[scalars > 0].min(), 1e-6 * scalars.max()), scalars.max()
        return title, style | {"clim": limits, "log_scale": True, "show_edges": True}

    # A singularity would take the whole colour scale for a spot too small to see.
    areas, means = [], []
    for surface, values in sampled:
        edges = np.diff(surface.points[surface.triangles], axis=1)
        areas.append(np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1))
        means.append(_scalars(values)[surface.triangles].mean(axis=1))
    bulk = np.quantile(
        np.concatenate(means), [0.002, 0.998], weights=np.concatenate(areas), method="inverted_cdf"
    )
    low, high = scalars.min(), scalars.max()
    if high - low <= 1e-9 * abs(high):
        # Do not paint the round-off of a constant.
        margin = 0.1 * abs(high) or 1.0
        low, high = low - margin, high + margin
    elif high - low > 3 * (bulk[1] - bulk[0]) > 1e-6 * abs(bulk[1]):
        title += f": from {low:.4g} to {high:.4g}, beyond the colour scale"
        low, high = bulk
    return title, style | {"clim": [v if abs(v) > 1e-6 * (high - low) else 0 for v in (low, high)]}


def _add_arrows(plotter: Any, points: np.ndarray, vectors: np.ndarray, across: int = 28) -> None:
    """Show the direction of a planar field at the sample nearest each node of a coarse grid."""
    nodes = np.floor(points[:, :2] * across * (1 - 1e-9))
    distance = np.linalg.norm(points[:, :2] * across - nodes - 0.5, axis=1)
    order = np.argsort(distance)
    chosen = order[np.unique((nodes @ [across, 1])[order], return_index=True)[1]]
    lengths = np.linalg.norm(vectors[chosen], axis=1, keepdims=True)
    chosen, lengths = chosen[lengths[:, 0] > 0], lengths[lengths[:, 0] > 0]
    arrows = np.pad(vectors[chosen] / lengths, ((0, 0), (0, 1))) * 0.7 / across
    if len(chosen):
        plotter.add_arrows(points[chosen] - arrows / 2, arrows, color="white", lighting=False)


def _aim(plotter: Any, extent: np.ndarray, dim: int) -> None:
    if dim == 3:
        plotter.link_views()
        plotter.subplot(0, 0)
        plotter.view_vector((1.0, 0.7, 0.55))
        plotter.camera.zoom(0.82)
        return
    plotter.view_xy()
    plotter.enable_parallel_projection()
    # Fill the window, but leave a strip at the bottom for the colour bar.
    width, height = plotter.window_size
    pixel = max(extent[0] / (width - 100), extent[1] / (height - 160))
    centre = np.array([extent[0] / 2, extent[1] / 2 - 20 * pixel, 0])
    plotter.camera.focal_point, plotter.camera.position = centre, np.add(centre, (0, 0, 2))
    plotter.camera.parallel_scale = height * pixel / 2
    plotter.reset_camera_clipping_range()
