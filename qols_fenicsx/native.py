"""The C++ objects behind DOLFINx's Python ones. No other module touches them."""

from typing import Any

from dolfinx import fem


def native(wrapper: Any) -> Any:
    """The C++ object of a mesh, topology, element, space, Function or Constant."""
    return wrapper._cpp_object  # noqa: SLF001


def share_value(constant: fem.Constant, original: fem.Constant) -> None:
    """Make a constant read and write the value of another, which may be on another mesh."""
    constant._cpp_object = native(original)  # noqa: SLF001
