"""Imports within the neural module point one way, whether or not they run."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "qols_fenicsx" / "nn"
BELOW = {
    "settings": [],
    "files": [],
    "geometry": [],
    "quadrature": ["geometry"],
    "networks": ["settings", "geometry"],
    "problems": ["quadrature"],
    "examples": ["problems"],
    "losses": ["problems", "networks"],
    "output": ["losses", "files"],
    "residuals": ["losses"],
    "optimizers": ["residuals"],
    "training": ["optimizers", "output"],
}


def reachable(layer):
    return {layer}.union(*map(reachable, BELOW[layer]))


def import_graph(root):
    """For each module below root, the modules there that it imports."""
    paths = {p.relative_to(root).with_suffix("").parts: p for p in root.rglob("*.py")}
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level <= len(module), f"{path} imports from outside nn"
                source = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
                for alias in node.names:
                    options = [(*source, alias.name), source, (*source, "__init__")]
                    graph[module].add(next(option for option in options if option in paths))
            elif isinstance(node, ast.Import | ast.ImportFrom):
                assert "qols_fenicsx" not in ast.unparse(node), f"{path} has an absolute import"
    return graph


def test_imports_point_down():
    graph = import_graph(PACKAGE)
    del graph[("__init__",)]
    assert {module[0] for module in graph} == set(BELOW)
    for module, imported in graph.items():
        assert {other[0] for other in imported} <= reachable(module[0]), module


def test_there_is_no_circle():
    graph = import_graph(PACKAGE)
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_a_circle_under_type_checking_would_be_found(tmp_path):
    (tmp_path / "a.py").write_text("from . import b")
    (tmp_path / "b.py").write_text("if TYPE_CHECKING:\n    from .a import Name")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path)).prepare()
