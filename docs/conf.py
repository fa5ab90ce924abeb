"""Sphinx's settings. The pages are plain Markdown, and what only the site needs is added here."""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "docs")]

project = "qols_fenicsx"
author = copyright = "The qols_fenicsx developers"
release = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = ["formulas", "myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
highlight_language = "none"  # A block that names no language is a program's output.

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def front_page(contents):
    """The README, with the lists of index.md as the sidebar."""
    readme = (ROOT / "README.md").read_text("utf-8")
    page = re.sub(r"\]\((?![a-z]+:|#)", "](../", readme).replace("](../docs/", "](")
    for section in contents.split("\n## ")[1:]:
        caption, entries = section.split("\n", 1)
        names = "\n".join(re.findall(r"\]\((\S+)\.(?:md|rst)\)", entries))
        page += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{names}\n```\n"
    return page


def with_listings(gallery):
    """The gallery, with each demo's code in place of the link to it."""
    listing = (
        "<details><summary><code>\\1</code></summary>\n\n"
        "```{literalinclude} \\2\n:language: python\n```\n\n</details>"
    )
    return re.sub(r"^\[(demo_\w+\.py)\]\((\S+)\)$", listing, gallery, flags=re.MULTILINE)


def extend_page(app, name, source):
    if name == "index":
        app.env.note_dependency(ROOT / "README.md")
        source[0] = front_page(source[0])
    elif name == "gallery":
        source[0] = with_listings(source[0])


def escape_bars(app, what, name, obj, options, lines):
    """In a docstring, |x| is an absolute value and not a substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda m: m[1] or r"\|", line) for line in lines]


def keep_colons(app, what, name, obj, options, lines):
    """Napoleon would take what a property's docstring says before a colon for its type."""
    if what == "property" and lines:
        lines[:1] = ["\\ ", "", lines[0]]


def hide_private_arguments(app, what, name, obj, options, signature, returns):
    """Show no constructor for a class that users only receive."""
    if what == "class" and obj.__name__ in ("Certificate", "Quantity", "Result", "Solution"):
        return "", None
    return signature and re.sub(r", _\w+=.*\)$", ")", signature), returns


def setup(app):
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("source-read", extend_page)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
