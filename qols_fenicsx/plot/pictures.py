"""Pictures of fields and meshes, in PyVista."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.fem.sites import check_simplices, named_functions
from qols_fenicsx.parallel import collectively
from qols_fenicsx.plot import screen
from qols_fenicsx.plot.convergence import plot_convergence
from qols_fenicsx.plot.screen import Destination, can_render, has_display
from qols_fenicsx.plot.surfaces import Surface, visible_surfaces

__all__ = ["can_render", "has_display", "plot", "plot_convergence", "plot_mesh"]

# A deformed shape moves by at most this share of its size.
_DEFORMATION = 0.12


def plot(
    fields: Mapping[str, fem.Function],
    indicators: fem.Function,
    what: str = "u",
    path: Destination = None,
) -> Path | None:
    """Draw a field, the indicators or the mesh. All ranks must call this; the first one draws.

    Vectors and tensors are coloured by their magnitude. A 3D mesh is shown whole and cut open.
    If the fields hold a "stress", the shape is deformed by "u", at the scale that the title gives.

    Args:
        fields: The functions, by name.
        indicators: The error indicators on the same mesh.
        what: The name of a field, "indicators" or "mesh".
        path: A PNG file to write, which needs no display. Without it the picture appears in the
            notebook, or in a window.

    Returns:
        The file that was written, if any.
    """
    functions = named_functions(fields, indicators)
    if what not in (*functions, "mesh"):
        raise ValueError(f"Cannot plot {what!r}. Choose from {[*functions, 'mesh']}.")
    mesh, sampled = indicators.function_space.mesh, {}
    if what in functions:
        sampled["colour"] = functions[what]
    if "stress" in fields and "u" in fields and fields["u"].ufl_shape == (mesh.geometry.dim,):
        sampled["displacement"] = fields["u"]
    return _draw(mesh, sampled, what, path)


def plot_mesh(mesh: dmesh.Mesh, path: Destination = None, *, title: str = "mesh") -> Path | None:
    """Draw a DOLFINx mesh, as `plot` does."""
    check_simplices(mesh)
    return _draw(mesh, {}, title, path)


def _draw(
    mesh: dmesh.Mesh, functions: Mapping[str, fem.Function], name: str, path: Destination
) -> Path | None:
    target = screen.png_path(path)
    surfaces = visible_surfaces(mesh, functions)
    with collectively(mesh.comm):
        if surfaces:
            _render(surfaces, mesh.topology.dim, name, target)
    return target


def _render(surfaces: list[Surface], dim: int, name: str, target: Path | None) -> None:
    pyvista = screen.optional("pyvista")
    if target is None:
        screen.check_screen()
    if not all(np.isfinite(values).all() for s in surfaces for values in s.values.values()):
        raise ValueError(f"Cannot plot {name!r}: it has values that are not finite.")
    title, style = _style(surfaces, name)
    style |= {"ambient": 0.35, "diffuse": 0.7} if dim == 3 else {"lighting": False}
    if "displacement" in surfaces[0].values:
        title += f"\ndeformed by {_deform(surfaces):g} × u"

    # Graphics cards work in single precision, so the mesh is moved to the unit box.
    low, extent = surfaces[0].points.min(axis=0), np.ptp(surfaces[0].points, axis=0)
    height = 700 if dim == 3 else int(np.clip(900 * extent[1] / extent[0], 100, 760)) + 200
    size = 1000 if dim == 2 else 700 * len(surfaces), height
    with screen.plotter(size, is_shown=target is None, columns=len(surfaces)) as plotter:
        plotter.add_text(title, font_size=11)
        for column, surface in enumerate(surfaces):
            plotter.subplot(0, column)
            points, values = (surface.points - low) / extent.max(), surface.values.get("colour")
            grid = pyvista.PolyData.from_regular_faces(points, surface.pieces)
            plotter.add_mesh(grid, scalars=None if values is None else _scalars(values), **style)
            if values is None or name == "indicators":
                screen.add_lines(plotter, points, surface.outlines, color="#203050")
            if dim == 3:
                plotter.add_axes()
            elif values is not None and values.shape[1:] == (2,):
                _add_arrows(plotter, points, values)
        _aim(plotter, extent / extent.max(), dim)
        screen.deliver(plotter, target)


def _deform(surfaces: list[Surface]) -> float:
    """Move the points by a round multiple of the displacement, and return that factor."""
    most = max(np.linalg.norm(s.values["displacement"], axis=1).max() for s in surfaces)
    if most == 0:
        return 1.0
    limit = _DEFORMATION * np.ptp(surfaces[0].points, axis=0).max() / most
    decade = 10 ** np.floor(np.log10(limit))
    factor = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= limit)
    for surface in surfaces:
        displacement = surface.values["displacement"]
        surface.points[:, : displacement.shape[1]] += factor * displacement
    return factor


def _scalars(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 1 else np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _style(surfaces: list[Surface], name: str) -> tuple[str, dict[str, Any]]:
    """The picture's title, and the keywords of `add_mesh` that set the colours."""
    sampled = [(s, s.values["colour"]) for s in surfaces if "colour" in s.values]
    if not sampled:
        return name, {"color": "white"}
    scalars = np.concatenate([_scalars(values) for _, values in sampled])
    title = name if sampled[0][1].ndim == 1 else f"{name} (magnitude)"
    bar = {"position_x": 0.15, "position_y": 0.02, "width": 0.7, "fmt": "%.4g"}
    bar |= {"title": "", "label_font_size": 16}
    style: dict[str, Any] = {"cmap": "viridis", "scalar_bar_args": bar}
    if name == "indicators" and scalars.max() > 0:
        limits = max(scalars[scalars > 0].min(), 1e-6 * scalars.max()), scalars.max()
        return title, style | {"clim": limits, "log_scale": True}

    # A singularity would take the whole colour scale for a spot too small to see.
    areas, means = [], []
    for surface, values in sampled:
        edges = np.diff(surface.points[surface.pieces], axis=1)
        areas.append(np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1))
        means.append(_scalars(values)[surface.pieces].mean(axis=1))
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
