"""Imports point down the layers only, and never in a circle."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qols_fenicsx as qols

PACKAGE = Path(__file__).parent.parent / "qols_fenicsx"
# What each layer stands on. It may also import whatever those may.
BELOW = {
    "native": [],
    "failures": [],
    "parallel": ["failures"],
    "atomic_files": ["parallel"],
    "petsc": ["parallel"],
    "mesh": ["native", "parallel"],
    "forms": ["mesh"],
    "data": ["forms"],
    "quadrature": ["data"],
    "spaces": ["quadrature", "petsc"],
    "la": ["spaces"],
    "plot": ["spaces", "atomic_files"],
    "output": ["plot"],
    "geometry": ["spaces"],
    "domains": ["geometry", "plot"],
    "io": ["domains"],
    "weights": ["la", "domains"],
    "engine": ["la", "domains"],
    "least_squares": ["engine"],
    "galerkin": ["engine"],
    "formulations": ["least_squares", "weights"],
    "problems": ["formulations", "galerkin", "intervals"],
    "discrete_problem": ["problems"],
    "intervals": [],
    "results": ["domains", "intervals"],
    "goals": ["discrete_problem", "results"],
    "bounds": ["goals"],
    "estimates": ["goals"],
    "assessment": ["bounds", "estimates"],
    "solution": ["assessment", "io"],
    "system": ["solution"],
    "solver": ["system"],
    "foreign_solution": ["solution"],
    "adaptivity": ["solver"],
    "vibration": ["adaptivity"],
    "transients": ["adaptivity"],
    "examples": ["solution"],
    "cli": ["examples", "adaptivity"],
    "nn": [],
}
FOREIGN = {
    "formulations": {"petsc4py", "mpi4py"},
    "problems": {"petsc4py", "mpi4py"},
    "bounds": {"petsc4py"},
    "estimates": {"petsc4py"},
    "goals": {"petsc4py"},
    "mesh": {"petsc4py"},
    "nn": {"dolfinx", "ufl"},
}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def reachable(layer):
    return {layer}.union(*map(reachable, BELOW[layer]))


def nodes(module):
    return ast.walk(ast.parse(MODULES[module].read_text()))


def imports(module):
    """Every imported name in full, those within functions and under TYPE_CHECKING included."""
    for node in nodes(module):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            folders = MODULES[module].relative_to(PACKAGE.parent).parts[: -node.level or 0]
            home = ".".join([*folders, *filter(None, [node.module])])
            yield from (f"{home}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    for module in MODULES:
        layer = module.split(".")[1]
        for top, *rest in (name.split(".") for name in imports(module)):
            assert top not in FOREIGN.get(layer, ()), module
            assert top != "torch" or layer == "nn", module
            if top == "qols_fenicsx" and rest:
                assert rest[0] in reachable(layer), module


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imports(module)}
        for module in MODULES
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_formulations_use_public_names_alone():
    for module in (name for name in MODULES if name.startswith("qols_fenicsx.formulations.")):
        for name in imports(module):
            if name.startswith("qols_fenicsx") and ".formulations." not in name:
                assert name.rpartition(".")[2] in qols.__all__, module
        members = (node for node in nodes(module) if isinstance(node, ast.Attribute))
        used = {member.attr for member in members if ast.unparse(member.value) == "weights"}
        assert used <= set(qols.weights.__all__), module


def questions_about_a_problem(tree):
    """The calls that test a problem's class or its attributes, and patterns that match a class."""
    for node in ast.walk(tree):
        if isinstance(node, ast.MatchClass) and "Problem" in ast.unparse(node.cls):
            yield ast.unparse(node.cls)
        elif isinstance(node, ast.Compare) and re.search(r"type\(\S*problem\) ", ast.unparse(node)):
            yield ast.unparse(node)
        elif isinstance(node, ast.Call) and node.args:
            name, text = ast.unparse(node.func), " ".join(map(ast.unparse, node.args))
            is_class = name in ("isinstance", "issubclass") and "Problem" in text
            if is_class or (name in ("hasattr", "getattr", "vars") and "problem" in text):
                yield ast.unparse(node)


def test_only_problems_ask_what_kind_a_problem_is():
    for text in (
        "isinstance(p, StokesProblem)",
        "hasattr(self.problem, 'held')",
        "type(problem) is X",
    ):
        assert list(questions_about_a_problem(ast.parse(text))) == [text]
    for module, path in MODULES.items():
        if module.split(".")[1] not in ("problems", "nn"):
            assert list(questions_about_a_problem(ast.parse(path.read_text()))) == [], module


def test_private_members_are_seldom_touched():
    texts = {module: path.read_text() for module, path in MODULES.items()}
    marked = [module for module, text in texts.items() for _ in range(text.count("SLF001"))]
    assert len(marked) <= 15
    assert not [module for module in marked if ".formulations." in module]
    assert [m for m, text in texts.items() if "_cpp_object" in text] == ["qols_fenicsx.native"]


def test_no_collective_pickles():
    """Those can hang, once a communicator was freed with an exception in flight."""
    pickling = {"allgather", "allreduce", "alltoall", "bcast", "exscan", "scan"}
    for module in MODULES:
        for node in nodes(module):
            if isinstance(node, ast.Attribute) and "comm" in ast.unparse(node.value).lower():
                assert node.attr not in pickling | {"gather", "scatter", "reduce"}, module


@pytest.mark.parametrize("missing", ["dolfinx", "mpi4py"])
def test_a_missing_dependency_names_its_extra(missing):
    script = f"import sys; sys.modules[{missing!r}] = None; import qols_fenicsx as qols; qols.solve"
    result = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True)
    assert 'pip install ".[binary]"' in result.stderr.decode()
