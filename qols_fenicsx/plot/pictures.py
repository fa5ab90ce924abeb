"""Pictures of fields and meshes, in PyVista."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx import mesh as dmesh

from qols_fenicsx.forms import evaluation
from qols_fenicsx.forms.sites import Sites, check_simplices, degree_of, named_functions
from qols_fenicsx.parallel import collectively, gathered, largest
from qols_fenicsx.plot import camera, colours, screen, sections
from qols_fenicsx.plot.convergence import plot_convergence
from qols_fenicsx.plot.screen import Destination, can_render, has_display
from qols_fenicsx.plot.sections import Cut, Plane
from qols_fenicsx.plot.surfaces import Surface, visible_surface

__all__ = ["can_render", "has_display", "plot", "plot_convergence", "plot_mesh"]

# A deformed shape moves by at most this share of its size.
_DEFORMATION = 0.12
# Sizes in pixels: of one view of a solid, the strips for title and colour bar, and a mark's radius.
_VIEW, _STRIP, _MARK = (700, 540), 80, 7


@dataclass
class _View:
    """A surface, the direction from which it is seen, its caption, and the point to mark on it."""

    surface: Surface
    direction: np.ndarray
    caption: str
    mark: np.ndarray | None


def plot(
    fields: Mapping[str, fem.Function],
    indicators: fem.Function,
    what: str = "u",
    path: Destination = None,
    *,
    mark: npt.ArrayLike | None = None,
    cut: Cut = None,
    title: str | None = None,
    label: str | None = None,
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
        mark: A point of the mesh, which gets a red dot. True marks the peak of a scalar "u".
        cut: The axis across which a solid is cut, alone or with the plane's position.
        title: The text above the picture, in place of the field's name.
        label: The text on the colour bar, such as "Temperature in °C".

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
    if title is None:
        title = f"{what} (magnitude)" if what in functions and functions[what].ufl_shape else what
        title = "" if label and what in functions else title
    remark = "marked"
    if mark is True:
        mark, remark = _peak(functions[what]) if what == "u" else (None, "")
    return _draw(mesh, sampled, what, path, (title, remark, label or ""), mark, cut)


def plot_mesh(
    mesh: dmesh.Mesh,
    path: Destination = None,
    *,
    mark: npt.ArrayLike | None = None,
    cut: Cut = None,
    title: str = "mesh",
) -> Path | None:
    """Draw a DOLFINx mesh, as `plot` does."""
    check_simplices(mesh)
    return _draw(mesh, {}, "mesh", path, (title, "marked", ""), mark, cut)


def _peak(u: fem.Function) -> tuple[np.ndarray | None, str]:
    """The place of the largest of a scalar's samples in the cells, and what to call it."""
    mesh = u.function_space.mesh
    if u.ufl_shape:
        return None, ""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    kind, degree = mesh.basix_cell(), max(degree_of(u), 1)
    lattice = basix.create_lattice(kind, degree, basix.LatticeType.equispaced, True)
    sites = Sites(mesh, cells, lattice[None], np.zeros(len(cells), dtype=int))
    values = sites.values(u).ravel()
    most, least = largest(mesh.comm, values), -largest(mesh.comm, -values)
    if not most - least > 1e-9 * abs(most):
        return None, ""
    places = gathered(mesh.comm, sites.points()[values == most][:1])
    return np.concatenate(places)[0], f"peak of {most:.4g}"


def _draw(
    mesh: dmesh.Mesh,
    functions: Mapping[str, fem.Function],
    what: str,
    path: Destination,
    texts: tuple[str, str, str],
    mark: npt.ArrayLike | None,
    cut: Cut,
) -> Path | None:
    title, marked, label = texts
    target, dim = screen.png_path(path), mesh.topology.dim
    point, motion = (None, None) if mark is None else _marked(mesh, mark, functions)
    if dim == 2 and cut is not None:
        raise ValueError("cut is for a solid, and this mesh is 2D.")
    if dim == 3:
        plane = sections.cutting_plane(mesh, cut, point)
        face = sections.section(mesh, plane, functions)
    outside = visible_surface(mesh, functions)
    with collectively(mesh.comm):
        if outside:
            screen.optional("pyvista")
            if target is None:
                screen.check_screen()
            views = [_View(outside, camera.ABOVE, "", point)]
            if dim == 3 and face:
                views = _whole_and_cut(outside, face, plane, point)
            if not all(np.isfinite(a).all() for v in views for a in v.surface.values.values()):
                raise ValueError(f"Cannot plot {what!r}: it has values that are not finite.")
            remarks = [] if point is None else [f"{marked} at {_written(point, outside, dim)}"]
            if "displacement" in functions:
                remarks.insert(0, f"deformed by {_deform(views, motion):g} × u")
            _render(views, what, title, ", ".join(remarks), label, target)
    return target


def _marked(
    mesh: dmesh.Mesh, mark: npt.ArrayLike, functions: Mapping[str, fem.Function]
) -> tuple[np.ndarray, np.ndarray]:
    """The three coordinates of a point of the mesh, and its displacement."""
    given, dim = np.asarray(mark), mesh.topology.dim
    if given.dtype.kind not in "iuf" or given.shape not in ((dim,), (3,)):
        raise ValueError(f"mark must be a goal, its value or {dim} coordinates, not {mark!r}.")
    evaluation.locate(mesh, [given])
    point, motion = np.zeros((2, 3))
    point[: len(given)] = given
    if "displacement" in functions:
        motion[:dim] = evaluation.evaluate(functions["displacement"], [given])[0]
    return point, motion


def _written(coordinates: np.ndarray, outside: Surface, count: int) -> str:
    """The first coordinates, to about a thousandth of the part's size."""
    places = 3 - int(np.floor(np.log10(np.ptp(outside.points, axis=0).max())))
    text = ", ".join(f"{round(x, places) + 0:.12g}" for x in coordinates[:count].tolist())
    return f"({text})" if count > 1 else text


def _whole_and_cut(
    outside: Surface, face: Surface, plane: Plane, point: np.ndarray | None
) -> list[_View]:
    """A solid from a side on which the point shows, and from more nearly in front of its cut."""
    size, direction = np.ptp(outside.points, axis=0).max(), camera.FRONT
    if point is not None:
        direction = camera.facing(outside, point, 0.01 * size)
    side = np.sign(direction[plane.axis])
    is_kept = point is not None and side * plane.heights(point) < 1e-3 * size
    caption = f"cut at {'xyz'[plane.axis]} = {_written(np.array([plane.position]), outside, 1)}"
    return [
        _View(outside, direction, "", point),
        _View(
            sections.half(outside, face, plane, side),
            direction + side * np.eye(3)[plane.axis],
            caption,
            point if is_kept else None,
        ),
    ]


def _deform(views: list[_View], motion: np.ndarray | None) -> float:
    """Move points and marks by a round multiple of the displacement, and return that factor."""
    most = max(np.linalg.norm(v.surface.values["displacement"], axis=1).max() for v in views)
    if most == 0:
        return 1.0
    limit = _DEFORMATION * np.ptp(views[0].surface.points, axis=0).max() / most
    decade = 10 ** np.floor(np.log10(limit))
    factor = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= limit)
    for view in views:
        displacement = view.surface.values["displacement"]
        view.surface.points[:, : displacement.shape[1]] += factor * displacement
        if view.mark is not None:
            view.mark = view.mark + factor * motion
    return factor


def _render(
    views: list[_View], what: str, title: str, remarks: str, label: str, target: Path | None
) -> None:
    scale = None
    if "colour" in views[0].surface.values:
        scale = colours.scale_of([view.surface for view in views], what == "indicators")
        title += scale.remark if title else scale.remark.removeprefix(": ")

    # Graphics cards work in single precision, so the mesh is moved to the unit box.
    low, extent = views[0].surface.points.min(axis=0), np.ptp(views[0].surface.points, axis=0)
    for view in views:
        view.surface.points = (view.surface.points - low) / extent.max()
        view.mark = None if view.mark is None else (view.mark - low) / extent.max()

    # The rows are the title, the views and the colour bar.
    is_solid = len(views) > 1
    width, height = 1000, int(np.clip(900 * extent[1] / extent[0], 100, 760)) + 40
    if is_solid:
        width, height = _VIEW
    room = (width - 100, height - (100 if is_solid else 40))
    pixel = max(camera.pixel_size(view.surface.points, view.direction, room) for view in views)
    layout: dict[str, Any] = {"shape": (3, len(views)), "row_weights": [_STRIP, height, _STRIP]}
    layout["groups"] = [(row, np.s_[:]) for row in (0, 2)]
    size = width * len(views), height + 2 * _STRIP
    with screen.plotter(size, is_shown=target is None, **layout) as scene:
        _add_centred(scene, f"{title}\n{remarks}".strip(), size[0], 11)
        for column, view in enumerate(views):
            scene.subplot(1, column)
            actor = _add_surface(scene, view.surface, scale, is_solid)
            if view.mark is not None:
                dot = screen.optional("pyvista").Sphere(radius=_MARK * pixel, center=view.mark)
                scene.add_mesh(dot, color="red", lighting=False)
            if is_solid:
                scene.add_axes(viewport=(0, 0, 0.18, 0.22))
                _add_centred(scene, view.caption, width, 10)
            camera.aim(scene, view.surface.points, view.direction, height * pixel)
        if scale is not None:
            scene.subplot(2, 0)
            _add_bar(scene, actor, scale)
            if label:
                _add_centred(scene, label, size[0], 11)
        screen.deliver(scene, target)


def _add_centred(scene: Any, text: str, width: int, font_size: int) -> None:
    # VTK's own font has no Greek letters.
    font = screen.optional("matplotlib.font_manager").findfont("DejaVu Sans")
    actor = scene.add_text(
        text, position=(width // 2, 10), font_size=font_size, font_file=str(font)
    )
    actor.GetTextProperty().SetJustificationToCentered()


def _add_surface(scene: Any, surface: Surface, scale: colours.Scale | None, is_solid: bool) -> Any:
    points, values = surface.points, surface.values.get("colour")
    style: dict[str, Any] = {"ambient": 0.5, "diffuse": 0.55} if is_solid else {"lighting": False}
    if scale is None or values is None:
        style["color"] = "white"
    else:
        style |= {"scalars": colours.scalars(values), "cmap": "viridis", "show_scalar_bar": False}
        style |= {"clim": scale.ticks[[0, -1]], "log_scale": scale.is_logarithmic}
    grid = screen.optional("pyvista").PolyData.from_regular_faces(points, surface.pieces)
    actor = scene.add_mesh(grid, **style)
    lines = surface.creases
    if scale is None or scale.is_logarithmic:
        lines = np.concatenate([lines, surface.outlines])
    if len(lines):
        # A face that slopes away from the camera would hide half the width of a line.
        actor.mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(1.5, 1)
        screen.add_lines(scene, points, lines, color="#203050")
    if not is_solid and scale is not None and values is not None and values.shape[1:] == (2,):
        _add_arrows(scene, points, values, bright=np.quantile(scale.ticks, 0.7))
    return actor


def _add_bar(scene: Any, actor: Any, scale: colours.Scale) -> None:
    place = {"position_x": 0.15, "position_y": 0.46, "width": 0.7, "height": 0.54}
    bar = scene.add_scalar_bar(
        "", mapper=actor.mapper, fmt=f"%.{scale.digits}g", label_font_size=18, **place
    )
    bar.SetCustomLabels(screen.optional("pyvista").convert_array(scale.ticks))
    bar.SetUseCustomLabels(True)


def _add_arrows(
    plotter: Any, points: np.ndarray, vectors: np.ndarray, bright: float, across: int = 28
) -> None:
    """Show the direction of a planar field at the sample nearest each node of a coarse grid.

    Where its magnitude is above `bright`, the colours are light and the arrows dark.
    """
    nodes = np.floor(points[:, :2] * across * (1 - 1e-9))
    distance = np.linalg.norm(points[:, :2] * across - nodes - 0.5, axis=1)
    order = np.argsort(distance)
    chosen = order[np.unique((nodes @ [across, 1])[order], return_index=True)[1]]
    lengths = np.linalg.norm(vectors[chosen], axis=1)
    # On a wall the field vanishes, and its direction is that of the error.
    is_moving, is_bright = lengths > 0.01 * np.median(lengths), lengths > bright
    for colour, own in (("white", is_moving & ~is_bright), ("#203050", is_moving & is_bright)):
        arrows = np.pad(vectors[chosen[own]] / lengths[own, None], ((0, 0), (0, 1))) * 0.7 / across
        if own.any():
            tails = points[chosen[own]] - arrows / 2
            plotter.add_arrows(tails, arrows, color=colour, lighting=False)
