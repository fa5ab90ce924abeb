"""Imports point down the layers only."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "qols_fenicsx"
BELOW = {
    "parallel": [],
    "mesh": ["parallel"],
    "forms": ["mesh"],
    "output": ["mesh"],
    "solvers": ["forms"],
    "least_squares": ["solvers"],
    "formulations": ["least_squares"],
    "marking": ["mesh"],
    "solution": ["least_squares", "output"],
    "solving": ["solution"],
    "adaptivity": ["solving", "marking"],
    "examples": ["formulations", "solution"],
    "cli": ["examples", "adaptivity"],
    "nn": [],
}
FOREIGN = {"formulations": {"petsc4py", "mpi4py"}, "mesh": {"petsc4py"}, "nn": {"dolfinx", "ufl"}}


def reachable(layer):
    return {layer}.union(*map(reachable, BELOW[layer]))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "qols_fenicsx.nn" if node.level and "nn" in path.parts else node.module
            yield from ([*module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            assert top not in FOREIGN.get(layer, ()), path
            assert top != "torch" or layer == "nn", path
            if top == "qols_fenicsx" and rest:
                assert rest[0] in reachable(layer), path


@pytest.mark.parametrize("missing", ["dolfinx", "mpi4py"])
def test_a_missing_dependency_names_its_extra(missing):
    script = f"import sys; sys.modules[{missing!r}] = None; import qols_fenicsx as qols; qols.solve"
    result = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True)
    assert 'pip install ".[binary]"' in result.stderr.decode()
