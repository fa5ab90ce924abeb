"""The site's formulas become MathML, and one that would be shown wrongly stops the build."""

import io
from pathlib import Path

import pytest

pytest.importorskip("math_core", reason="the site needs the docs extra")

from sphinx.application import Sphinx
from sphinx.errors import SphinxError
from sphinx.util.docutils import docutils_namespace


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "docs")

    def build(text):
        (tmp_path / "index.md").write_text(f"# Page\n\n{text}\n", "utf-8")
        settings = {"extensions": ["formulas", "myst_parser"], "html_math_renderer": "mathml"}
        settings["myst_enable_extensions"] = ["dollarmath"]
        site = tmp_path / "site"
        with docutils_namespace():
            Sphinx(tmp_path, None, site, site / "trees", "html", settings, io.StringIO()).build()
        return (site / "index.html").read_text("utf-8")

    return build


def test_formulas_need_no_script(build):
    page = build("$$\n\\tfrac12 \\|u\\|\n$$\n\n| a |\n| --- |\n| $\\lVert u \\rVert$ |")
    assert page.count("<math") == 2 and page.count("‖") == 4 and "<mfrac" in page
    assert "mathjax@" not in page


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (r"$\nosuch u$", r"index\.md:3.*nosuch"),
        ("$$\n\\frac{1}{2\n$$", r"index\.md:3"),
        ("| a |\n| --- |\n| $\\|u\\|$ |", "index:5.*lVert"),
    ],
)
def test_a_bad_formula_stops_the_build(build, text, cause):
    with pytest.raises(SphinxError, match=cause):
        build(text)
