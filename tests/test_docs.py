"""The manual's examples run, and its links lead somewhere.

Blocks fenced as `python` run, page by page in one namespace.
"""

import re
from pathlib import Path

import pytest

import qols_fenicsx as qols
from qols_fenicsx.plot.screen import can_render

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def examples(page):
    """The page's examples, padded so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in FENCED.finditer(text)
        if block[1] == "python"
    ]


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


# The neural pages need torch, which the finite element tests do without.
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p != README and not p.name.startswith("neural") and examples(p)],
    ids=lambda p: p.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    if page.name == "tutorial.md":
        pytest.importorskip("gmsh")
    if page.name == "files.md" and not can_render():
        pytest.skip("PyVista needs a display or libEGL")
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page, "exec"), namespace)


def test_the_readme_example_encloses_what_the_readme_prints(monkeypatch, capsys):
    """It is run to a tenth of its accuracy, which the first mesh gives."""
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    monkeypatch.chdir(ROOT)
    example = examples(README)[0]
    assert example.strip() == (ROOT / "demos" / "demo_sink.py").read_text("utf-8").strip()
    exec(compile(example.replace("accuracy=1e-4", "accuracy=1e-3"), README, "exec"), {})
    line = r"^(\S+) ± (\S+) \(guaranteed(?:; the mesh's shape may add \S+)?\)$"
    (value, error), (shown, shown_error) = (
        map(float, re.search(line, text, re.MULTILINE).groups())
        for text in (capsys.readouterr().out, README.read_text(encoding="utf-8"))
    )
    assert abs(value - shown) + shown_error <= error <= 1e-3 * value


def test_the_readmes_script_prints_what_the_readme_says(capsys):
    example = examples(README)[1]
    assert example.strip() == (ROOT / "demos" / "demo_assess.py").read_text("utf-8").strip()
    exec(compile(example, README, "exec"), {})
    assert f"\n{capsys.readouterr().out}" in README.read_text("utf-8")


def test_the_index_has_every_page_and_the_gallery_every_demo():
    index, gallery = (prose(ROOT / "docs" / name) for name in ("index.md", "gallery.md"))
    assert [p.name for p in PAGES if p.stem != "index" and f"{p.name})" not in index] == []
    assert [p.name for p in ROOT.glob("demos/demo_*.py") if f"{p.name})" not in gallery] == []


def test_the_architecture_names_files_that_exist():
    files = [str(path) for path in ROOT.glob("qols_fenicsx/**/*.py")] + ["tests/test_layers.py"]
    text = prose(ROOT / "docs" / "architecture.md")
    named = re.findall(r"`([\w/]+\.py)`", text)
    layers = {path.stem for path in ROOT.glob("qols_fenicsx/[a-z]*") if path.name != "py.typed"}
    assert [layer for layer in layers if f"`{layer}`" not in text] == []
    assert named and [n for n in named if not any(f"/{f}".endswith(f"/{n}") for f in files)] == []


def test_the_reference_has_every_public_name():
    text = "".join(p.read_text(encoding="utf-8") for p in ROOT.glob("docs/reference/*.rst"))
    documented = re.findall(r"^\.\. auto\w+:: (?:qols_fenicsx\.)?(\w+)$", text, re.MULTILINE)
    assert set(qols.__all__) - set(documented) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_relative_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`]*`", "", prose(page)))
    relative = [link for link in links if not re.match(r"[a-z]+:", link)]
    assert [link for link in relative if not leads_somewhere(page, link)] == []
