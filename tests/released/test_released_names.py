"""Every public name of each release is there, and takes every call that it took then.

A line of a list is a name, with its parameters if it can be called. A release lists
what it added. Never edit the lists.
Two methods of `Goal` take an internal object, which the package passes by position alone.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest

LISTS = sorted(Path(__file__).parent.glob("*/names.txt"))
LINES = [line for path in LISTS for line in path.read_text("utf-8").splitlines()]


def check_calls(released, present):
    """Raise a TypeError unless `present` binds the arguments that `released` did, and as it did."""
    parameters = released.parameters.values()
    for kind in {p.kind for p in parameters if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}:
        if kind not in {p.kind for p in present.parameters.values()}:
            raise TypeError(f"it takes no {kind.description} arguments")
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    unnamed = [None for p in parameters if p.kind == p.POSITIONAL_ONLY]
    present.bind(*unnamed, **{p.name: None for p in named})
    present.bind(*unnamed, **{p.name: None for p in named if p.default is p.empty})
    in_order = [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD]
    if list(present.bind_partial(*unnamed, *in_order).arguments)[len(unnamed) :] != in_order:
        raise TypeError(f"its first parameters are not {in_order}")


def check(module, entry):
    name, bracket, parameters = entry.partition("(")
    owner, _, member = name.rpartition(".")
    owner = getattr(module, owner) if owner else module
    if dataclasses.is_dataclass(owner) and member in {f.name for f in dataclasses.fields(owner)}:
        return
    found = getattr(owner, member)
    if bracket:
        check_calls(
            inspect.signature(eval(f"lambda {parameters[:-1]}: 0")), inspect.signature(found)
        )


@pytest.mark.parametrize("name", sorted({line.partition(":")[0] for line in LINES}))
def test_names_and_parameters(name):
    if ".nn" in name:
        pytest.importorskip("torch")
    module, broken = importlib.import_module(name), []
    for entry in (line.partition(":")[2] for line in LINES if line.startswith(f"{name}:")):
        try:
            check(module, entry)
        except (AttributeError, TypeError) as error:
            broken.append(f"{entry}: {error}")
    assert not broken, "\n".join(broken)


@pytest.mark.parametrize(
    "changed",
    [lambda a: 0, lambda b, a=0: 0, lambda a, b: 0, lambda a, *, b=0: 0, lambda a, b=0, *, c: 0],
)
def test_a_changed_signature_is_noticed(changed):
    with pytest.raises(TypeError):
        check_calls(inspect.signature(lambda a, b=0: 0), inspect.signature(changed))
