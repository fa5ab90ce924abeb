"""Copies of callables that keep the present values of the variables which they read."""

import copy
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from dolfinx import fem

_LIBRARIES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
# Larger arrays and containers are shared, since each kept solution would hold a copy.
_MOST_ENTRIES, _MOST_ITEMS = 1_000_000, 1_000


def frozen(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A callable, or a value that one reads, as it is now.

    This follows globals, closures, defaults, containers and the attributes of a user's objects.
    Modules and the objects of installed libraries are shared, so the caller must still check
    that the copy has not changed.
    """
    copies = {} if copies is None else copies
    if id(value) not in copies:
        copies[id(value)] = value  # A value that contains itself ends here.
        copies[id(value)] = _copied(value, partial(frozen, copies=copies))
    return copies[id(value)]


def _copied(value: Any, freeze: Any) -> Any:
    match value:
        case np.ndarray() if value.size <= _MOST_ENTRIES:
            return value.copy()
        case fem.Constant():
            return fem.Constant(value.ufl_domain(), value.value.copy())
        case fem.Function():
            return value.copy()
        case list() | tuple() if type(value) in (list, tuple) and len(value) <= _MOST_ITEMS:
            return type(value)(map(freeze, value))
        case dict() if type(value) is dict and len(value) <= _MOST_ITEMS:
            return {key: freeze(item) for key, item in value.items()}
        case partial():
            return partial(freeze(value.func), *freeze(value.args), **freeze(value.keywords))
        case MethodType():
            return MethodType(freeze(value.__func__), freeze(value.__self__))
        case FunctionType() if _is_users(value):
            return _function(value, freeze)
    is_plain = not hasattr(value, "__del__") and hasattr(value, "__dict__")
    if is_plain and (type(value) is SimpleNamespace or any(map(_is_users, _methods(value)))):
        with suppress(TypeError, copy.Error):  # An object may refuse to be copied.
            twin = copy.copy(value)
            vars(twin).update({name: freeze(item) for name, item in vars(value).items()})
            return twin
    return value


def _function(function: FunctionType, freeze: Any) -> FunctionType:
    scope, code = function.__globals__, function.__code__
    read = {name: freeze(scope[name]) for name in _names(code) if name in scope}
    cells = tuple(CellType() for _ in code.co_freevars)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            cell.cell_contents = freeze(original.cell_contents)
    read |= {name: value for name, value in scope.items() if name.startswith("__")}
    twin = FunctionType(code, read, function.__name__, freeze(function.__defaults__), cells)
    twin.__kwdefaults__ = freeze(function.__kwdefaults__)
    vars(twin).update(vars(function))
    return twin


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _methods(value: object) -> list[FunctionType]:
    return [m for m in vars(type(value)).values() if isinstance(m, FunctionType)]


def _is_users(function: FunctionType) -> bool:
    is_ours = (function.__module__ or "").startswith("qols_fenicsx.")
    return not is_ours and not function.__code__.co_filename.startswith(_LIBRARIES)
