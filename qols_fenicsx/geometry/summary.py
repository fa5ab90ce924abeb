"""The keys of a domain's facets and cells, as a table in text or HTML, and as captions."""

from collections import defaultdict
from collections.abc import Mapping
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np

from qols_fenicsx.geometry.tag_sizes import Faces, TagSizes

# A table is a list of rows, of which the first is its head.
type Table = list[tuple[str, ...]]


def selections(sizes_of_tags: TagSizes, groups: Mapping[Any, Any]) -> dict[Any, tuple]:
    """The tags that each key selects, numbers first. A group hides the tag with its number."""
    present = set(sizes_of_tags.values.tolist())
    keys = {**{tag: tag for tag in present}, **groups}
    order = sorted(keys, key=lambda key: (isinstance(key, str), key))
    return {key: tuple(sorted(present & set(np.ravel(keys[key]).tolist()))) for key in order}


def captions(sizes_of_tags: TagSizes, groups: Mapping[Any, Any]) -> dict[int, str]:
    """For each tag, the keys that select it."""
    keys: dict[int, list[str]] = {tag: [] for tag in sizes_of_tags.values.tolist()}
    for key, tags in selections(sizes_of_tags, groups).items():
        for tag in tags:
            keys[tag].append(_spelt(key))
    return {tag: ", ".join(found) for tag, found in keys.items()}


def table(
    sizes_of_tags: TagSizes, groups: Mapping[Any, Any], has_sizes: bool, kinds: Mapping[int, str]
) -> Table:
    """A row for each set of tags that has a key: its keys, its entities and their size.

    A single tag of facets also gets its kind, centre and normal. A CAD model knows the `kinds`.
    """
    keys = defaultdict(list)
    for key, tags in selections(sizes_of_tags, groups).items():
        keys[tags].append(_spelt(key))
    entity, faces = (
        "facet" if sizes_of_tags.faces else "cell",
        sizes_of_tags.faces if has_sizes else None,
    )
    head = (
        f"{entity} keys",
        f"{entity}s",
        ("length", "area", "volume")[sizes_of_tags.tags.dim - 1],
    )
    rows: Table = [(*head, "kind", "centre", "normal") if faces else head]
    for tags, found in keys.items():
        chosen = np.flatnonzero(np.isin(sizes_of_tags.values, tags))
        size = f"{sizes_of_tags.sizes[chosen].sum():.6g}" if has_sizes else "?"
        rows.append((", ".join(found), f"{sizes_of_tags.counts[chosen].sum():,.0f}", size))
        if faces and len(tags) == 1:
            width = sizes_of_tags.sizes[chosen[0]] ** (1 / sizes_of_tags.tags.dim)
            rows[-1] += _described(faces, chosen[0], width, kinds.get(tags[0]))
    return rows


def _described(faces: Faces, slot: int, width: float, kind: str | None) -> tuple[str, str, str]:
    """The kind, centre and normal of a face. The normal of a curved one is its mean, if any."""
    centre, normal, axis = faces.centres[slot], faces.normals[slot], faces.axes[slot]
    length = np.linalg.norm(normal)
    if axis.any():
        kind = kind or ("line", "plane")[len(axis) - 2]
        sign = np.sign(axis @ normal) if length > 0.999 else np.sign(axis[np.abs(axis).argmax()])
        direction = ("" if length > 0.999 else "±") + _vector(sign * axis, 3)
    else:
        direction = "~" + _vector(normal / length, 2) if length > 0.3 else ""
    return kind or "not flat", _vector(centre, 3 - int(np.floor(np.log10(width)))), direction


def _vector(x: np.ndarray, decimals: int) -> str:
    return f"({', '.join(f'{value:.10g}' for value in x.round(decimals) + 0.0)})"


def as_text(headline: str, tables: list[Table]) -> str:
    """The tables in aligned columns."""
    rows = [row for rows in tables for row in rows]
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    lines = [
        "".join(f"  {a:{side}{n}}" for a, side, n in zip(row, "<>><<<", widths, strict=False))
        for row in rows
    ]
    return "\n".join([headline, *map(str.rstrip, lines)])


def as_html(headline: str, tables: list[Table]) -> str:
    """The same for a notebook."""
    rows = [
        "".join(f"<{kind}>{escape(entry)}</{kind}>" for entry in row)
        for rows in tables
        for kind, row in zip(["th"] + ["td"] * len(rows), rows, strict=False)
    ]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    # These classes keep MathJax from reading a name with dollars as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(headline)}</p>'
        f"<table>{body}</table></div>"
    )


def _spelt(key: Any) -> str:
    """A key as it is typed."""
    return repr(str(key)) if isinstance(key, str) else str(key)
