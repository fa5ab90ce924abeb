"""The line on a terminal that says what a long solve is doing."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx.common import Timer

from qols_fenicsx.mesh.labelled import LabelledMesh

# A solve is long after this many seconds, or from the start on a mesh of so many cells.
_SECONDS, _CELLS = 1.0, 30_000


class Status:
    """One line of standard error, which is erased at the end. Only a terminal gets it."""

    def __init__(self, labelled: LabelledMesh):
        self._is_seen = labelled.comm.rank == 0 and sys.stderr is not None and sys.stderr.isatty()
        self._delay = 0 if labelled.num_cells >= _CELLS else _SECONDS
        self._start, self._width = time.perf_counter(), 0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Show a phase, and time it as DOLFINx's task "qols <name>"."""
        self.show(name)
        with Timer(f"qols {name}"):
            yield

    def iteration(self, number: int, residual: float, wanted: float) -> None:
        """Show how far the iteration is."""
        self.show(f"iteration {number}, residual {residual:.1e} of {wanted:.0e}")

    def erase(self) -> None:
        """Leave the line empty."""
        if self._width:
            print("\r" + " " * self._width, end="\r", file=sys.stderr, flush=True)
            self._width = 0

    def show(self, text: str) -> None:
        """Show any text."""
        seconds = time.perf_counter() - self._start
        if self._is_seen and seconds >= self._delay:
            line = f"qols, {seconds:.0f} s: {text}".ljust(self._width)
            print("\r" + line, end="", file=sys.stderr, flush=True)
            self._width = len(line)
