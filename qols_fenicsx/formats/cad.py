"""STEP, BREP and .geo files, which Gmsh meshes in a process of its own.

Gmsh has one global session, which the user may have open. It also ends the process on some faults,
and on a script's `Exit`.
"""

import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from qols_fenicsx.formats import step
from qols_fenicsx.formats.msh import read_msh
from qols_fenicsx.formats.records import MeshFile, contents, decoded


def read_cad(path: Path, size: float | None, order: int | None) -> MeshFile:
    """Mesh a CAD file, or raise a ValueError with Gmsh's reason.

    Args:
        path: The file.
        size: The largest size of a cell, or None for a coarse mesh.
        order: The order of the cells, or None for the default.
    """
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError(f'Reading {path} needs Gmsh: pip install ".[cad]".')
    suffix, warnings = path.suffix.lower(), []
    legend: step.Legend = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A script is run where it is, for what it includes. Of a shape, Gmsh gets a checked copy.
        source = folder / ("part.brep" if suffix == ".brep" else "part.step")
        text = decoded(contents(path))
        if suffix == ".geo":
            source = path.absolute()
        elif suffix == ".brep":
            _check_brep(text)
            source.write_text(text, encoding="utf-8")
        else:
            step.check_complete(text)
            if units := step.other_units(text):
                warnings.append(f"its lengths were converted from {units} to millimetres")
            source.write_text(text, encoding="utf-8")
            copy, legend = step.painted(text)
            (folder / "painted.step").write_text(copy, encoding="utf-8")
        job = {"source": str(source), "size": size, "order": order, "legend": legend}
        report = _run(job, folder)
        file = read_msh(folder / "mesh.msh")
    for dim, number, names in report["names"]:
        if names := [name for name in names if suffix == ".geo" or step.is_name(name)]:
            file.names[dim, number] = names
    file.warnings += warnings + report["warnings"]
    return file


def _check_brep(text: str) -> None:
    """Raise unless every shape has its closing star. OpenCASCADE would wait for it forever."""
    if "CASCADE Topology" not in text[:200]:
        raise ValueError("it is not an OpenCASCADE BREP file in text form")
    count = re.search(r"TShapes (\d+)\s", text)
    has_root = re.match(r"\s*[-+ie]\d+ \d", text.rpartition("*")[2])
    if not count or int(count[1]) != text.count("*") or not has_root:
        raise ValueError("it is cut off, or holds no shape")


def _run(job: dict, folder: Path) -> dict:
    """The report that `meshing.py` leaves in the folder, beside its mesh."""
    (folder / "job.json").write_text(json.dumps(job))
    command = [sys.executable, "-P", str(Path(__file__).with_name("meshing.py")), str(folder)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    result = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    if not (folder / "report.json").exists():
        last = decoded(result.stderr).strip().rpartition("\n")[2]
        if last.startswith(("OSError", "ImportError")):
            raise ImportError(f"Gmsh is installed, but cannot be loaded. {last}")
        if result.returncode == 0 and job["source"].lower().endswith(".geo"):
            raise ValueError("it ends Gmsh before the mesh is taken: remove its Exit command")
        raise ValueError(f"Gmsh crashed on it, with status {result.returncode}. {last}")
    report = json.loads((folder / "report.json").read_text())
    if "error" in report:
        raise ValueError(report["error"])
    return report
