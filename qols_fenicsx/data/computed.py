"""Remembering which functions are solutions, and so have an error of their own."""

from collections.abc import Iterable
from weakref import WeakSet

from dolfinx import fem

from qols_fenicsx.data.foreign_field import ForeignField

_computed: WeakSet[fem.Function] = WeakSet()


def note_computed(fields: Iterable[fem.Function]) -> None:
    """Remember the fields of a solution."""
    _computed.update(fields)


def is_computed(terminal: object) -> bool:
    """Whether this is such a field, or the projection of one on another mesh."""
    return isinstance(terminal, ForeignField) or (
        isinstance(terminal, fem.Function) and terminal in _computed
    )
