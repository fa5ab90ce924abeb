"""The keys of a domain's facets and cells, as a table in text or HTML, and as captions."""

from collections import defaultdict
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

from qols_fenicsx.domains.census import Census

# A table is a list of rows, of which the first is its head.
type Table = list[tuple[str, ...]]


def selections(census: Census, groups: Mapping[Any, Any]) -> dict[Any, tuple]:
    """The tags that each key selects, numbers first. A group hides the tag with its number."""
    present = set(census.values.tolist())
    keys = {**{tag: tag for tag in present}, **groups}
    order = sorted(keys, key=lambda key: (isinstance(key, str), key))
    return {key: tuple(sorted(present & set(np.ravel(keys[key]).tolist()))) for key in order}


def captions(census: Census, groups: Mapping[Any, Any]) -> dict[int, str]:
    """For each tag, the keys that select it."""
    keys: dict[int, list[str]] = {tag: [] for tag in census.values.tolist()}
    for key, tags in selections(census, groups).items():
        for tag in tags:
            keys[tag].append(_spelt(key))
    return {tag: ", ".join(found) for tag, found in keys.items()}


def table(census: Census, groups: Mapping[Any, Any], entity: str, has_sizes: bool) -> Table:
    """A row for each set of tags that has a key: its keys, its entities and their size."""
    keys = defaultdict(list)
    for key, tags in selections(census, groups).items():
        keys[tags].append(_spelt(key))
    rows = [(f"{entity} keys", f"{entity}s", ("length", "area", "volume")[census.tags.dim - 1])]
    for tags, found in keys.items():
        chosen = np.isin(census.values, tags)
        size = f"{census.sizes[chosen].sum():.6g}" if has_sizes else "?"
        rows.append((", ".join(found), f"{census.counts[chosen].sum():,.0f}", size))
    return list(rows)


def as_text(headline: str, tables: list[Table]) -> str:
    """The tables in aligned columns."""
    rows = [row for rows in tables for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"  {a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in rows]
    return "\n".join([headline, *lines])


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
