"""Draw the manual's pictures anew from the demos: ./run python docs/draw_images.py [DEMO...]"""

import runpy
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent
# For each demo: the image, the variable that holds its solution, and what `plot` is given.
FIELDS = {
    "bracket": ("bracket", "solution", "von_mises", "Von Mises stress in MPa"),
    "brinkman": ("brinkman", "solution", "u", "Speed"),
    "chip": ("chip", "temperature", "u", "Temperature in °C"),
    "cylinder": ("cylinder", "solution", "u", "Speed"),
    "heat": ("heat", "solution", "u", "Temperature in °C"),
    "junction": ("junction", "solution", "u", "Speed"),
    "sink": ("cad", "solution", "u", "Temperature in °C"),
    "stokes": ("channel_velocity", "channel", "u", "Speed"),
}
# The images that a demo writes itself, with its name for each.
COPIES = {
    "cad": ("cad_domain", "cad_domain"),
    "fichera": ("fichera", "fichera_indicators"),
    "formulations": ("formulations", "formulations"),
    "mixed_corner": ("mixed_corner", "mixed_corner"),
}


def draw(demo):
    script = str(DOCS.parent / "demos" / f"demo_{demo}.py")
    with tempfile.TemporaryDirectory() as folder:
        sys.argv = [script, "--output", folder]
        variables = runpy.run_path(script, run_name="__main__")
        if demo in FIELDS:
            image, solution, what, title = FIELDS[demo]
            variables[solution].plot(what, DOCS / "images" / image, title=title)
        if demo in COPIES:
            image, written = COPIES[demo]
            shutil.copyfile(f"{folder}/{written}.png", DOCS / "images" / f"{image}.png")


if __name__ == "__main__":
    for demo in sys.argv[1:] or sorted(FIELDS | COPIES):
        draw(demo)
