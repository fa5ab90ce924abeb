"""The keys by which users select facets and materials, beyond tags, names and predicates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Union:
    """What `union` returns."""

    keys: tuple

    def __repr__(self) -> str:
        return f"union({', '.join(map(repr, self.keys))})"


@dataclass(frozen=True)
class OuterFaces:
    """What `Domain.faces_of` returns."""

    material: "Material"

    def __repr__(self) -> str:
        return f"faces_of({self.material!r})"


type Material = int | str | Union
type Key = Material | OuterFaces | Callable[[np.ndarray], np.ndarray]


def union(*keys: Key) -> Union:
    """One key for several faces, or for several materials. A `total` is spread over all of it."""
    if not keys or not all(map(is_key, keys)):
        raise TypeError(f"union needs tags, group names or predicates, one by one, not {keys!r}.")
    members = (key.keys if isinstance(key, Union) else (key,) for key in keys)
    return Union(tuple(dict.fromkeys(key for own in members for key in own)))


def is_material(key: object) -> bool:
    """Whether this can be the key of some cells."""
    if isinstance(key, Union):
        return all(map(is_material, key.keys))
    return isinstance(key, (int, np.integer, str))


def is_key(key: object) -> bool:
    """Whether this can be the key of some facets."""
    return isinstance(key, (int, np.integer, str, Union, OuterFaces)) or callable(key)


def has_predicate(key: Key) -> bool:
    """Whether what a key selects depends on the mesh's vertices."""
    return any(map(callable, key.keys)) if isinstance(key, Union) else callable(key)
