"""A pytest plugin: skip what needs a system library that is missing, and say so at the end."""

import re
from functools import cache

import pytest

# By what they are for: the words by which skips name them, and Debian's packages.
LIBRARIES = {
    "CAD files": (
        r"Gmsh (lacks|does not load)",
        "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1",
    ),
    "pictures": (r"EGL|nothing to draw with", "libegl1 libgl1-mesa-dri"),
}


@cache
def symptoms():
    """For each library that is missing, what a failure says, and the reason to skip instead."""
    from qols_fenicsx.plot.screen import can_render

    found = {}
    try:
        import gmsh  # noqa: F401
    except OSError as error:
        found[str(error)] = f"Gmsh lacks a system library: {error}"
    except ImportError:
        pass  # Then the extra is missing, and the failure says so.
    if not can_render():
        found["Drawing without a display needs EGL"] = "PyVista needs a display or libEGL"
    return found


def skipped_if_lacking(report, path):
    """Tests meet Gmsh by imports, through `read_mesh` and in other processes. This sees all."""
    if report.failed:
        for symptom, reason in symptoms().items():
            if symptom in report.longreprtext:
                report.outcome, report.longrepr = "skipped", (str(path), 1, f"Skipped: {reason}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return skipped_if_lacking((yield), collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return skipped_if_lacking((yield), item.path)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter):
    """It reads the reports, since on several cores the tests ran in other processes."""
    result = yield
    reasons = [report.longrepr[2] for report in terminalreporter.stats.get("skipped", [])]
    for purpose, (words, packages) in LIBRARIES.items():
        if any(re.search(words, reason) for reason in reasons):
            terminalreporter.write_line(
                f"Tests of {purpose} were SKIPPED for lack of system libraries. On Debian or "
                f"Ubuntu: sudo apt-get install {packages}",
                yellow=True,
                bold=True,
            )
    return result
