"""Where a picture goes: to a file, a window or a notebook. And whether it can be drawn at all."""

import ctypes
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numpy as np

from qols_fenicsx.atomic_files import replacing

type Destination = str | os.PathLike[str] | None


def optional(module: str) -> ModuleType:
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


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel."""
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def check_screen() -> None:
    """Raise unless a picture can be shown."""
    if not (has_display() or in_notebook() or optional("pyvista").OFF_SCREEN):
        raise RuntimeError("There is no display. Pass path='picture.png' to draw to a file.")


def png_path(path: Destination) -> Path | None:
    """The file that a picture is written to."""
    if path is None:
        return None
    name = os.path.expanduser(path)
    return Path(name if Path(name).suffix.lower() == ".png" else f"{name}.png")


@contextmanager
def plotter(size: tuple[int, int], *, is_shown: bool, **layout: Any) -> Iterator[Any]:
    """A PyVista plotter, in a window only if it is to be shown outside a notebook."""
    pyvista = optional("pyvista")
    if not can_render():
        raise RuntimeError(
            "Drawing without a display needs EGL: apt install libegl1 libgl1-mesa-dri"
        )
    if not has_display() and _loads("libEGL.so.1"):
        # Otherwise VTK tries X first, and warns that it failed.
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    # conda's EGL looks for the system's drivers alone, and VTK crashes if there are none.
    own = Path(sys.base_prefix, "share/glvnd/egl_vendor.d")
    if own.is_dir() and not os.path.isdir("/usr/share/glvnd/egl_vendor.d"):
        os.environ.setdefault("__EGL_VENDOR_LIBRARY_DIRS", str(own))
    made = pyvista.Plotter(
        off_screen=None if is_shown and not in_notebook() else True,
        notebook=False,
        window_size=list(size),
        border=False,
        **layout,
    )
    try:
        yield made
    finally:
        made.close()


def add_lines(scene: Any, points: np.ndarray, segments: np.ndarray, **style: Any) -> Any:
    """Add segments to a plotter, in front of the surfaces that they lie in."""
    pyvista = optional("pyvista")
    lines = pyvista.PolyData(points, lines=pyvista.CellArray.from_regular_cells(segments))
    actor = scene.add_mesh(lines, lighting=False, **style)
    actor.mapper.SetResolveCoincidentTopologyToPolygonOffset()
    return actor


def deliver(scene: Any, target: Path | None) -> None:
    """Write a plotter's picture to a PNG file, or show it."""
    if target is None and not in_notebook():
        scene.show()
        return
    image = optional("PIL.Image").fromarray(scene.screenshot())
    if target is None:
        optional("IPython.display").display(image)
        return
    with replacing(target, MPI.COMM_SELF) as draft:
        image.save(draft, format="png")


def new_figure(
    is_shown: bool, size: tuple[float, float], layout: str | None = "constrained"
) -> Any:
    """A Matplotlib figure of this many inches, which pyplot holds only if it is to be shown."""
    if is_shown:
        return optional("matplotlib.pyplot").figure(figsize=size, layout=layout)
    return optional("matplotlib.figure").Figure(figsize=size, layout=layout)


def save_figure(figure: Any, path: str | os.PathLike[str], dpi: int = 150) -> None:
    """Write a Matplotlib figure in the format of the path's extension, or else as PNG."""
    target = Path(path)
    if target.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        target = Path(f"{path}.png")
    with replacing(target, MPI.COMM_SELF) as draft:
        figure.figure.savefig(draft, format=target.suffix[1:].lower(), dpi=dpi)
