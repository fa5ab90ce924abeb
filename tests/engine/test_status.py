"""A long solve reports on a terminal, and nowhere else."""

import sys

import qols_fenicsx as qols
from qols_fenicsx.engine import status_line


def test_a_terminal_sees_the_phases_and_then_an_empty_line(monkeypatch, capsys):
    monkeypatch.setattr(status_line, "_CELLS", 0)
    qols.solve(qols.examples.l_shape())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    qols.solve(qols.examples.l_shape())
    *lines, last, end = capsys.readouterr().err.split("\r")
    for word in ("assembly", "preconditioner", "iteration 3, residual", "estimator"):
        assert any(word in line for line in lines)
    assert last.isspace() and end == ""
