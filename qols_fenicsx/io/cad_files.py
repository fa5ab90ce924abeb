"""STEP, BREP and .geo files, which Gmsh meshes in a process of its own.

Gmsh has one global session, which the user may have open. It also ends the process on some faults,
and on a script's `Exit`.
"""

import importlib.util
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qols_fenicsx.io.formats import step
from qols_fenicsx.io.formats.records import contents, decoded
from qols_fenicsx.io.mesher import messages
from qols_fenicsx.io.mesher.messages import WAYS, CrossingError, Job, Meshed, MeshingError

# Importing the package would start MPI, which fails in the child of a process of `mpiexec`.
_PROGRAM = f"""import runpy, sys
sys.modules["mpi4py"] = None
runpy.run_module("{__package__}.mesher", run_name="__main__")"""
# A terminal is told of the progress after this many seconds, and then this often.
_QUIET, _INTERVAL = 1.0, 0.25
# The widths of the slivers that are healed in turn, as shares of the model's diagonal.
_HEALING = 1e-5, 1e-4, 1e-3
_ADVICE = (
    "Try a smaller size. If that fails too, mend the model there in the CAD program: remove "
    "slivers and doubled faces, and let parts either touch exactly or stand clear"
)


@dataclass(frozen=True, eq=False)
class CadMesh:
    """A mesh of a CAD file, and what it takes to make another without that file.

    Attributes:
        path: The file.
        result: The mesh.
        script: The text of a .geo file.
    """

    path: Path
    result: Meshed
    script: str | None

    def finer(self, requests: np.ndarray, order: int | None) -> "CadMesh":
        """Mesh again, with more rows of three coordinates and the largest size near there."""
        if not (np.isfinite(requests).all() and (requests[:, 3] > 0).all()):
            raise ValueError("the points must be finite, and their sizes positive")
        job = self.result.job
        requests = np.concatenate([job.requests, requests])
        job = replace(job, order=order or job.order, requests=requests)
        with tempfile.TemporaryDirectory() as name:
            if self.script is not None:
                job = replace(job, source=_runnable(self.path, self.script, Path(name)))
            return replace(self, result=_meshed(job, Path(name), self.path))


def read_cad(path: Path, size: float | None, order: int | None) -> CadMesh:
    """Mesh a CAD file, or raise a ValueError that says why not.

    Args:
        path: The file.
        size: The largest size of a cell, or None for a coarse mesh.
        order: The order of the cells, or None for the default.
    """
    if importlib.util.find_spec("gmsh") is None:
        raise ImportError(f'Reading {path} needs Gmsh: pip install ".[cad]".')
    path, text, suffix = path.absolute(), decoded(contents(path)), path.suffix.lower()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if suffix == ".geo":
            source = _runnable(path, text, folder)
        elif suffix == ".brep":
            _check_brep(text := "".join(f"{line.rstrip()}\n" for line in text.split("\n")))
            (source := folder / "part.brep").write_text(text, encoding="utf-8")
        else:
            step.check_complete(text)
            (source := folder / "part.step").write_text(text, encoding="utf-8")
        result = _meshed(Job(source, size, order), folder, path)
    return CadMesh(path, result, text if suffix == ".geo" else None)


def _check_brep(text: str) -> None:
    """Raise unless every shape has its closing star. OpenCASCADE would wait for it forever."""
    if "CASCADE Topology" not in text[:200]:
        raise ValueError("it is not an OpenCASCADE BREP file in text form")
    count = re.search(r"TShapes (\d+)\s", text)
    has_root = re.match(r"\s*[-+ie]\d+ \d", text.rpartition("*")[2])
    if not count or int(count[1]) != text.count("*") or not has_root:
        raise ValueError("it is cut off, or holds no shape")


def _runnable(path: Path, script: str, folder: Path) -> Path:
    """A file with this script, from which the files that it includes are found.

    That is its own file if Gmsh can read that, and its last line has an end. Otherwise it is a
    copy among links to everything in its folder and in those above.
    """
    is_plain = path.is_file() and path.read_bytes().replace(b"\r\n", b"\n") == script.encode()
    if is_plain and script.endswith("\n"):
        return path
    path = path.parent.resolve() / path.name
    copy = folder / "mirror" / path.relative_to(path.anchor)
    copy.parent.mkdir(parents=True)
    copy.write_text(script + "\n", encoding="utf-8")
    if re.search(r"\b(Include|Merge|ShapeFromFile|ListFromFile|FileName)\b", script):
        for original, mirror in zip(path.parents, copy.parents, strict=False):
            for entry in original.glob("*"):
                if not (mirror / entry.name).exists():
                    (mirror / entry.name).symlink_to(entry)
    return copy


def _meshed(job: Job, folder: Path, path: Path) -> Meshed:
    """The result of the first of the mesher's ways that gives one."""
    first, *others = (replace(job, attempt=(job.attempt + i) % WAYS) for i in range(WAYS))
    try:
        return _run(first, folder, path)
    except MeshingError as error:
        failure = error
    if isinstance(failure, CrossingError):
        # Faces that cross however finely they are meshed need only another mesher of faces.
        others = others[1:2]
    if isinstance(job.source, Path) and path.suffix.lower() != ".geo":
        others = [replace(first, merges=True), *others, replace(others[-1], merges=True)]
        others += [replace(first, healing=share) for share in _HEALING]
    for other in others:
        with suppress(MeshingError):
            return _run(other, folder, path)
    raise ValueError(f"Gmsh found no valid mesh: {failure}. {_ADVICE}")


def _run(job: Job, folder: Path, path: Path) -> Meshed:
    messages.send(folder / messages.JOB, job)
    (folder / messages.RESULT).unlink(missing_ok=True)
    command = [sys.executable, "-P", "-c", _PROGRAM, str(folder)]
    roots = [*map(str, sys.path), str(Path(__file__).parents[2])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(roots)}
    # The mesher ends when its standard input closes.
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=log
        ) as mesher,
    ):
        status = _watched(mesher, folder, path)
    if (folder / messages.RESULT).exists():
        outcome = messages.receive(folder / messages.RESULT)
        if isinstance(outcome, ValueError):
            raise outcome
        return outcome
    last = decoded((folder / "log").read_bytes()).strip().rpartition("\n")[2]
    doing = _step(folder)
    if not doing and last.startswith(("OSError", "ImportError")):
        raise ImportError(f"Gmsh is installed, but cannot be loaded. {last}")
    if status == 0 and path.suffix.lower() == ".geo":
        raise ValueError("it ends Gmsh before the mesh is taken: remove its Exit command")
    if status == -signal.SIGPROF:
        raise MeshingError(f"it got stuck while {doing}")
    crash = f"Gmsh crashed while {doing or 'starting'}, with status {status}. {last}".rstrip(". ")
    raise (ValueError if doing in ("", messages.READING) else MeshingError)(crash)


def _step(folder: Path) -> str:
    """What the mesher is doing."""
    file = folder / messages.STEP
    return file.read_text() if file.exists() else ""


def _watched(mesher: subprocess.Popen, folder: Path, path: Path) -> int:
    """Wait for the mesher's status, and meanwhile keep a line on the terminal up to date."""
    if not (sys.stderr and sys.stderr.isatty()):
        return mesher.wait()
    start, line = time.monotonic(), ""
    try:
        while True:
            try:
                return mesher.wait(_INTERVAL if line else _QUIET)
            except subprocess.TimeoutExpired:
                line = f"{path.name}: {_step(folder)}, {time.monotonic() - start:.0f} s"
                print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
    finally:
        if line:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
