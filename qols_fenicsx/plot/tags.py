"""A picture of a mesh's tagged facets and cells, each with its caption.

Captions stand on the part wherever there is room. What is hidden, small or crowded there gets a
tile of its own, in which the rest of the part is transparent. A small item is shown from nearby,
with the whole part in a corner.
"""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from dolfinx import mesh as dmesh

from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import collectively
from qols_fenicsx.plot import camera, screen
from qols_fenicsx.plot.surfaces import Surface, outer_facets, surface

# Sizes in pixels: of the sheet's width, a tile, and a caption's letter.
_WIDTH, _TILE, _LETTER = 1500, 300, (9, 18)
_DPI = 100
# Every tile draws the whole part again, so curved cells are cut into fewer triangles than usual.
_TRIANGLES = 10_000
# What spans less than the first share of its tile gets a close-up, in which it spans the second.
_SMALL, _CLOSE = 0.2, 0.3
_GREY, _HIGHLIGHT, _RIM = (0.88, 0.88, 0.88), "#f06000", "#d03000"


@dataclass(eq=False)
class _Item:
    """The cells or facets with one tag. Without a caption, those with none."""

    caption: str
    is_facet: bool
    points: np.ndarray
    pieces: np.ndarray
    colour: tuple[float, ...] = _GREY


def plot_tags(
    labelled: LabelledMesh,
    tags: tuple[dmesh.MeshTags | None, dmesh.MeshTags | None],
    captions: tuple[Mapping[int, str], Mapping[int, str]],
    path: screen.Destination,
) -> Path | None:
    """Draw the tags of the facets and of the cells. All ranks must call this; the first draws.

    Args:
        labelled: The mesh.
        tags: Those of the facets, and those of the cells.
        captions: For both, the text for each tag's value.
        path: A PNG file to write. Without it the picture is shown.
    """
    mesh, dim, target = labelled.mesh, labelled.dim, screen.png_path(path)
    size = len(labelled.names)
    facet_numbers = _numbers(tags[0], captions[0], labelled.cell_facets)
    cell_numbers = _numbers(tags[1], captions[1], np.arange(size))
    sides = np.union1d(labelled.boundary, np.flatnonzero(facet_numbers >= 0))
    owners, local = labelled.pairs(sides).T
    facets = surface(mesh, owners, local, {}, facet_numbers.ravel()[sides], _TRIANGLES)
    owners, local = np.arange(size), None
    if dim == 3:
        owners, local = outer_facets(mesh, owners, cell_numbers)
    cells = surface(mesh, owners, local, {}, cell_numbers[owners], _TRIANGLES)
    with collectively(mesh.comm):
        if facets and cells:
            if target is None:
                screen.check_screen()
            # Graphics cards work in single precision, so the mesh is moved to the unit box.
            low, extent = cells.points.min(axis=0), np.ptp(cells.points, axis=0)
            for part in (facets, cells):
                part.points = (part.points - low - extent / 2) / extent.max()
            items = _items(facets, captions[0], True) + _items(cells, captions[1], False)
            for item in items:
                if item.caption and not item.is_facet:
                    item.caption = f"{'region' if dim == 2 else 'solid'} {item.caption}"
            _show(_sheet(items, dim, target is None), target)
    return target


def _numbers(
    tags: dmesh.MeshTags | None, captions: Mapping[int, str], entities: np.ndarray
) -> np.ndarray:
    """The place of each entity's tag among the sorted ones, or -1."""
    if tags is None:
        return np.full(entities.shape, -1)
    numbers = np.full(max(entities.max(initial=0), tags.indices.max(initial=0)) + 1, -1)
    numbers[tags.indices] = np.searchsorted(sorted(captions), tags.values)
    return numbers[entities]


def _items(part: Surface, captions: Mapping[int, str], is_facet: bool) -> list[_Item]:
    colours = screen.optional("matplotlib").colormaps
    palette = (
        *colours["tab10"].colors[:7],
        *colours["tab10"].colors[8:],
        *colours["Dark2"].colors[:7],
    )
    palette = palette if is_facet else colours["Pastel1"].colors[:8]
    texts, items = [captions[tag] for tag in sorted(captions)], []
    for number in np.unique(part.tags):
        pieces = part.pieces[part.tags == number]
        used, slots = np.unique(pieces, return_inverse=True)
        item = _Item("", is_facet, part.points[used], slots.reshape(pieces.shape))
        if number >= 0:
            item.caption, item.colour = texts[number], palette[number % len(palette)]
        items.append(item)
    return items


def _sheet(items: list[_Item], dim: int, is_shown: bool) -> Any:
    """The Matplotlib figure: views of the whole, and below them the tiles."""
    on_view = [item for item in items if dim == 2 or item.is_facet]
    spans = np.ptp(np.concatenate([item.points for item in items]), axis=0)
    height = 750 if dim == 3 else int(np.clip(_WIDTH * spans[1] / spans[0], 300, 1000))
    views = _views(on_view, dim, (_WIDTH // (dim - 1), height))
    labels = [_labels(on_view, numbers, dim) for _, numbers in views]
    left = [item for item in items if item.caption and not any(item in found for found in labels)]
    tiles = _tiles(left, on_view, dim)

    across, row = _WIDTH // _TILE, _TILE + 3 * _LETTER[1]
    full = height + row * -(-len(tiles) // across)
    figure = screen.new_figure(is_shown, (_WIDTH / _DPI, full / _DPI), layout=None)

    def place(image: np.ndarray, x: int, y: int) -> Any:
        rows, columns = image.shape[:2]
        ax = figure.add_axes((x / _WIDTH, 1 - (y + rows) / full, columns / _WIDTH, rows / full))
        ax.imshow(image)
        ax.set_axis_off()
        return ax

    text = {"ha": "center", "fontsize": 11, "parse_math": False}
    for k, ((image, _), found) in enumerate(zip(views, labels, strict=True)):
        ax = place(image, k * image.shape[1], 0)
        for item, (y, x) in found.items():
            box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": item.colour, "lw": 1.5}
            ax.text(x, y, item.caption, va="center", bbox=box if item.is_facet else None, **text)
    for k, (item, (image, inset)) in enumerate(zip(left, tiles, strict=True)):
        ax = place(image, k % across * _TILE, height + k // across * row + 3 * _LETTER[1])
        kind = ("edge ", "face ")[dim - 2] if item.is_facet else ""
        lines = textwrap.wrap(kind + item.caption, _TILE // _LETTER[0], max_lines=3)
        ax.text(_TILE / 2, 0, "\n".join(lines), va="bottom", **text)
        if inset is not None:
            corner = ax.inset_axes((0.62, 0, 0.36, 0.36), xticks=[], yticks=[])
            corner.imshow(inset[0])
            corner.plot(*inset[1], "o", markersize=14, fillstyle="none", color=_HIGHLIGHT)
    return figure


def _show(figure: Any, target: Path | None) -> None:
    if target is None:
        screen.optional("matplotlib.pyplot").show()
    else:
        screen.save_figure(figure, target, _DPI)


def _add(scene: Any, item: _Item, is_lit: bool, **style: Any) -> Any:
    if item.pieces.shape[1] == 2:
        # A little towards the camera, in front of the regions.
        return screen.add_lines(
            scene, item.points + np.array([0, 0, 0.01]), item.pieces, line_width=6, **style
        )
    grid = screen.optional("pyvista").PolyData.from_regular_faces(item.points, item.pieces)
    style |= {"ambient": 0.45, "diffuse": 0.6} if is_lit else {"lighting": False}
    return scene.add_mesh(grid, render=False, **style)


def _add_outline(scene: Any, items: list[_Item], **style: Any) -> Any:
    """Add the rims and sharp edges of all items that are made of triangles."""
    pyvista = screen.optional("pyvista")
    points, segments, start = [], [], 0
    for item in (item for item in items if item.pieces.shape[1] == 3):
        # An interior facet comes once from each side, and the two turn either way.
        joined, slots = np.unique(item.points.round(9), axis=0, return_inverse=True)
        pieces = np.unique(np.sort(slots.ravel()[item.pieces]), axis=0)
        grid = pyvista.PolyData.from_regular_faces(joined, pieces).compute_normals()
        edges = grid.extract_feature_edges(40, manifold_edges=False)
        segments.append(edges.lines.reshape(-1, 3)[:, 1:] + start)
        start += edges.n_points
        points.append(edges.points)
    if start == 0:
        return None
    style = {"color": "#404040"} | style
    return screen.add_lines(scene, np.concatenate(points), np.concatenate(segments), **style)


def _shot(scene: Any, points: np.ndarray, direction: np.ndarray, share: float = 0.9) -> np.ndarray:
    """A picture in which the points fill a share of the window."""
    width, height = scene.window_size
    pixel = max(camera.pixel_size(points, direction, (width, height)) / share, 1e-8)
    camera.aim(scene, points, direction, height * pixel)
    scene.render()
    return scene.screenshot()


def _views(
    items: list[_Item], dim: int, size: tuple[int, int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each view its picture, and for each pixel the item there, counted from one."""
    directions = [camera.ABOVE] if dim == 2 else [camera.FRONT, -camera.FRONT]
    points = np.concatenate([item.points for item in items])
    with screen.plotter(size, is_shown=False) as scene:
        for item in items:
            _add(scene, item, dim == 3, color=item.colour)
        if dim == 3:
            scene.add_axes(viewport=(0, 0, 0.15, 0.15))
        _add_outline(scene, items)
        images = [_shot(scene, points, direction) for direction in directions]
    with screen.plotter(size, is_shown=False) as scene:
        scene.render_window.SetMultiSamples(0)
        scene.set_background("black")
        for number, item in enumerate(items, 1):
            _add(scene, item, False, color=f"#{number:06x}")
        numbers = [_shot(scene, points, d).astype(int) @ [2**16, 2**8, 1] for d in directions]
    return list(zip(images, numbers, strict=True))


def _labels(items: list[_Item], numbers: np.ndarray, dim: int) -> dict[_Item, np.ndarray]:
    """The pixel for each caption that fits on its item. Small items choose first."""
    boxes = scipy.ndimage.find_objects(numbers, len(items))
    areas = np.bincount(numbers.ravel(), minlength=len(items) + 1)[1:]
    is_taken, found = np.zeros(numbers.shape, dtype=bool), {}
    for k in np.argsort(areas):
        item, box = items[k], boxes[k]
        half = np.array([_LETTER[1] + 8, _LETTER[0] * len(item.caption) + 12]) // 2
        # A caption must leave most of its item to be seen.
        is_line = dim == 2 and item.is_facet
        if not item.caption or areas[k] < (18 * half.max() if is_line else 8 * half.prod()):
            continue
        depth = scipy.ndimage.distance_transform_edt(np.pad(numbers[box] == k + 1, 1))[1:-1, 1:-1]
        pixels = np.argwhere(depth >= (2 if is_line else 7))
        if not len(pixels):
            continue
        off_centre = np.linalg.norm(pixels - pixels.mean(axis=0), axis=1)
        order = np.argsort(0.05 * off_centre - (0 if is_line else depth[tuple(pixels.T)]))
        for pixel in pixels[order[:: len(order) // 200 + 1]] + [box[0].start, box[1].start]:
            low, high = pixel - half, pixel + half
            patch = is_taken[low[0] : high[0], low[1] : high[1]]
            if low.min() >= 0 and (high <= numbers.shape).all() and not patch.any():
                patch[:], found[item] = True, pixel
                break
    return found


def _tiles(
    items: list[_Item], whole: list[_Item], dim: int
) -> list[tuple[np.ndarray, tuple[np.ndarray, np.ndarray] | None]]:
    """For each item a picture. For a close-up, also one of the whole and the item's pixel in it."""
    if not items:
        return []
    points, tiles = np.concatenate([item.points for item in whole]), []
    direction = camera.FRONT if dim == 3 else camera.ABOVE
    frame = camera.frame_of(direction)
    seen = points @ frame[:2].T
    middle, span = (seen.min(axis=0) + seen.max(axis=0)) / 2, np.ptp(seen, axis=0).max()
    with screen.plotter((_TILE, _TILE), is_shown=False) as scene:
        for item in whole:
            if item.pieces.shape[1] == 3:
                _add(scene, item, dim == 3, color="#8090a0", opacity=0.1)
        _add_outline(scene, whole)
        for item in items:
            # In front of all else, and with a bold rim, which shows even where it is seen edge on.
            front = replace(
                item, points=item.points + frame[2] * (1 - (item.points @ frame[2]).min())
            )
            actors = [_add(scene, front, dim == 3, color=_HIGHLIGHT)]
            actors.append(_add_outline(scene, [front], color=_RIM, line_width=3))
            image, inset, own = _shot(scene, points, direction), None, item.points @ frame[:2].T
            if np.ptp(own, axis=0).max() < _SMALL * span:
                inset = image, _TILE * (0.5 + 0.9 * (own.mean(axis=0) - middle) / span * [1, -1])
                image = np.array(_shot(scene, item.points, direction, _CLOSE))
                image[:, :6] = image[:, -6:] = 255
            tiles.append((image, inset))
            scene.remove_actor([actor for actor in actors if actor], render=False)
    return tiles
