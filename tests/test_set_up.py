"""`./run` and the suite on a machine without Gmsh's libraries. The system's tools are stand-ins."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from system_libraries import LIBRARIES

ROOT = Path(__file__).parents[1]
GMSH, EGL = (packages for _, packages in LIBRARIES.values())
INSTALL = "apt-get install -y --no-install-recommends"


@pytest.fixture
def run(tmp_path):
    """Run a copy of the script as some user, with a package manager that only keeps a log."""
    tools, log = tmp_path / "tools", tmp_path / "log"

    def script(path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)

    for name in ("run", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    script(tools / "uname", 'case $1 in -s) echo Linux ;; *) echo "Linux x86_64" ;; esac')
    script(tools / "getconf", "echo glibc 2.36")
    script(
        tmp_path / ".venv/bin/python", f'case "$*" in *gmsh*|*CDLL*) test -e "{tmp_path}/ok"; esac'
    )
    # Nothing else is on PATH, so no real package manager can be reached.
    for name in ("bash", "cat", "cksum", "dirname"):
        (tools / name).symlink_to(shutil.which(name))

    def run(user, manager, effect=f': >"{tmp_path}/ok"'):
        script(tools / "id", f"echo {user}")
        script(tools / manager, f'echo "{manager} $*" >>"{log}"; {effect}')
        log.write_text("")
        command = [tmp_path / "run", "bash", "-c", "echo ran"]
        done = subprocess.run(command, env={"PATH": str(tools)}, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == (0, "ran\n"), done.stderr
        return done.stderr, log.read_text()

    return run


def test_root_gets_the_libraries_once(run):
    said, log = run(0, "apt-get")
    assert log == f"apt-get update -qq\n{INSTALL} -qq {GMSH} {EGL}\n" and "need" not in said
    assert run(0, "apt-get") == ("", "")


def test_other_users_get_the_command(run):
    said, log = run(1000, "apt-get")
    assert said.endswith(f"sudo apt-get update && sudo {INSTALL} {GMSH} {EGL}\n") and not log


@pytest.mark.parametrize(
    ("manager", "effect", "advice"),
    [
        ("apt-get", "exit 100", f": apt-get update && {INSTALL} {GMSH}"),
        ("apt-get", "exit 0", "still cannot be used"),
        ("dnf", "exit 0", ": dnf install -y mesa-libGLU"),
        ("pacman", "exit 0", f"Debian's {GMSH}"),
    ],
)
def test_what_is_not_installed_is_said(run, manager, effect, advice):
    assert advice in run(0, manager, effect)[0]


def test_the_image_and_the_manual_name_the_same_packages():
    for name in ("docker/Dockerfile", "docs/install.md"):
        text = (ROOT / name).read_text("utf-8")
        assert GMSH in text and EGL in text


def test_a_run_on_several_cores_ends_with_what_it_skipped(tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: ' + 'cannot open')")
    (tmp_path / "test_import.py").write_text("import gmsh")
    (tmp_path / "test_calls.py").write_text(
        "import pytest\n"
        "def test_cad(): import gmsh\n"
        "def test_picture(): pytest.skip('PyVista needs a display or libEGL')\n"
        "def test_other(): assert False\n"
    )
    command = [sys.executable, "-m", "pytest", "-ra", "-p", "system_libraries", "-n", "1"]
    paths = os.pathsep.join(map(str, (tmp_path, ROOT, ROOT / "tests")))
    environment = os.environ | {"PYTHONPATH": paths}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    cad, pictures, counts = done.stdout.splitlines()[-3:]
    assert cad.endswith(GMSH) and pictures.endswith(EGL) and "1 failed, 3 skipped" in counts
