"""A Sphinx extension that turns formulas into MathML, which a browser shows with no script."""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.errors import SphinxError

_CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)


class FormulaError(SphinxError):
    category = "Formula error"


def mathml(node, *, is_block):
    try:
        return _CONVERTER.convert_with_local_state(node.astext(), displaystyle=is_block)
    except LatexError as error:
        raise FormulaError(f"{node.source}:{node.line}: {error} in ${node.astext()}$") from None


def visit_inline(translator, node):
    translator.body.append(mathml(node, is_block=False))
    raise nodes.SkipNode


def visit_block(translator, node):
    start = translator.starttag(node, "div", CLASS="formula")
    translator.body.append(f"{start}{mathml(node, is_block=True)}</div>\n")
    raise nodes.SkipNode


def check_tables(app, name, source):
    """Markdown reads a table's bars before its formulas, so a norm would become a modulus."""
    for number, line in enumerate(source[0].splitlines(), 1):
        formulas = re.sub(r"`[^`]*`", "", line).split("$")[1:-1:2]
        if line.lstrip().startswith("|") and any("|" in formula for formula in formulas):
            raise FormulaError(
                f"{name}:{number}: a formula in a table cannot hold a bar. "
                r"Write \lVert u \rVert for a norm, and \lvert u \rvert for a modulus."
            )


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    app.connect("source-read", check_tables)
    return {"parallel_read_safe": True}
