"""`./run`'s routes, and a machine without Gmsh's libraries. The system's tools are stand-ins."""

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


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def launch(tmp_path):
    """Run a copy of the script among tools that only keep a log. Gives its words, and the log."""
    tools, log = tmp_path / "tools", tmp_path / "log"
    for name in ("run", "pyproject.toml", "constraints.txt", "environment.yml"):
        shutil.copy(ROOT / name, tmp_path)
    script(tools / "uname", 'case $1 in -s) echo Linux ;; *) echo "Linux x86_64" ;; esac')
    script(tools / "getconf", "echo glibc 2.36")
    script(
        tmp_path / ".venv/bin/python", f'case "$*" in *gmsh*|*CDLL*) test -e "{tmp_path}/ok"; esac'
    )
    # Nothing else is on PATH, so no real package manager can be reached.
    for name in ("bash", "cat", "cksum", "cut", "dirname", "grep", "rm", "sed"):
        (tools / name).symlink_to(shutil.which(name))

    def launch(*flags, fails=False, **effects):
        for name, effect in effects.items():
            script(tools / name, f'echo "{name} $*" >>"{log}"; {effect}')
        log.write_text("")
        command = [tmp_path / "run", *flags, "bash", "-c", "echo ran"]
        done = subprocess.run(command, env={"PATH": str(tools)}, capture_output=True, text=True)
        assert (done.returncode, done.stdout) == ((1, "") if fails else (0, "ran\n")), done.stderr
        return done.stderr, log.read_text()

    return launch


@pytest.fixture
def run(launch, tmp_path):
    """The same as some user, with one package manager."""

    def run(user, manager, effect=f': >"{tmp_path}/ok"'):
        script(tmp_path / "tools/id", f"echo {user}")
        return launch(**{manager: effect})

    return run


@pytest.fixture
def conda(tmp_path):
    """What a stand-in for conda does: it leaves an environment whose Python agrees to all."""
    for folder in ("bin", "layer/bin"):
        script(tmp_path / "made" / folder / "python", "")
    (tmp_path / "ok").touch()
    return f'{shutil.which("cp")} -R "{tmp_path}/made/." "{tmp_path}/.conda"'


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_gives_each_extra_once_it_is_wanted(launch, conda, tool):
    said, log = launch(**{tool: conda})
    assert "using conda-forge's" in said and log.startswith(f"{tool} create")
    assert "--override-channels --channel conda-forge python=" in log and "nodefaults" not in log
    assert "slepc4py" in log and "gmsh" in log and "torch" not in log
    assert launch()[1] == ""
    log = launch("--with", "bench")[1]
    assert log.startswith(f"{tool} install") and "pytorch-cpu" in log


def test_a_fall_back_has_its_reason_and_lasts(launch, conda):
    said, _ = launch(micromamba="exit 1")
    assert "micromamba failed" in said and "using the community wheel" in said
    said, log = launch(micromamba=conda)
    assert "using the community wheel" in said and not log
    assert "using conda-forge's" in launch("--route", "conda")[0]
    assert "using conda-forge's" in launch()[0]


def test_a_forced_route_does_not_fall_back(launch, conda):
    assert "not on PATH" in launch("--route", "conda", fails=True)[0]
    assert "no DOLFINx" in launch("--route", "active", fails=True)[0]
    assert "--route takes" in launch("--route", "apt", fails=True)[0]
    said, log = launch("--route", "wheel", micromamba=conda)
    assert "using the community wheel" in said and not log


def test_an_active_dolfinx_comes_first(launch, conda, tmp_path):
    launch(micromamba=conda)
    layer = f'{shutil.which("mkdir")} -p "$4"; {shutil.which("cp")} -R "{tmp_path}/made/." "$4"'
    python = f'case "$*" in *"import dolfinx"*) echo 0.11.0 ;; "-m venv"*) {layer} ;; esac'
    said, log = launch(python3=python)
    assert "using the active DOLFINx" in said and "micromamba" not in log


def test_root_gets_the_libraries_once(run):
    said, log = run(0, "apt-get")
    assert log == f"apt-get update -qq\n{INSTALL} -qq {GMSH} {EGL}\n" and "need" not in said
    said, log = run(0, "apt-get")
    assert said.startswith("run: using") and said.count("\n") == 1 and not log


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


def test_the_manual_names_the_same_packages():
    text = (ROOT / "docs/install.md").read_text("utf-8")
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
