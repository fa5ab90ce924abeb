"""How well the estimated error bars hold, on problems with known answers.

    python -m benchmarks.estimates {tuned,fresh} [FIRST LAST]

A seed draws a problem from one of the families, a goal and an accuracy. The run is that of a new
user, with the defaults of `adapt`. The margins were set on the tuned families, and the fresh ones
were written afterwards.
"""

import sys
import time
import warnings
from importlib import import_module
from typing import NamedTuple

import numpy as np

import qols_fenicsx as qols

MODULES = {"tuned": "benchmarks.estimate_families", "fresh": "benchmarks.estimate_trials"}


class Outcome(NamedTuple):
    name: str
    is_singular: bool
    solution: qols.Solution
    found: qols.Quantity
    exact: float
    has_warned: bool

    def ratio(self, level: int = -1) -> float:
        """The bar over the error."""
        own = self.solution.history[level]
        return (own.error + own.shape_error) / max(abs(own.value - self.exact), 1e-300)


def run(seed: int, which: str = "tuned") -> Outcome:
    module, random = import_module(MODULES[which]), np.random.default_rng(seed)
    turn, place = divmod(seed, len(module.FAMILIES))
    family, least = module.FAMILIES[place]
    problem, known = family(random)
    (goal, exact), accuracy = known[(turn + place) % len(known)], 10 ** random.uniform(least, -1.5)
    with warnings.catch_warnings(record=True, action="always") as warned:
        solution = qols.adapt(problem, goal=goal, accuracy=accuracy, progress=False)
    name = f"{seed:3d} {family.__name__:10} {type(goal).__name__:8} {getattr(goal, 'field', ''):9}"
    found, is_singular = solution.measure(goal), family in module.SINGULAR
    return Outcome(f"{name} {accuracy:.0e}", is_singular, solution, found, exact, bool(warned))


def main(which: str, first: int = 0, last: int = 80) -> None:
    ratios, singular = [], 0
    for seed in range(first, last):
        start, own = time.process_time(), run(seed, which)
        ratios += [] if own.has_warned else [own.ratio()]
        singular += own.is_singular
        levels = " ".join(f"{own.ratio(i):.2g}" for i in range(len(own.solution.history)))
        print(
            f"{own.name} {own.solution.dofs:7,d} unknowns {time.process_time() - start:5.1f} s, "
            f"bar over error by level: {levels}{', warned' * own.has_warned}",
            flush=True,
        )
    print(
        f"Of {last - first} runs, {singular} are strongly singular, {last - first - len(ratios)} "
        f"warned and {sum(ratio < 1 for ratio in ratios)} missed in silence. The bar over the "
        f"error is at least {min(ratios):.2f}, and {np.median(ratios):.1f} in the median."
    )


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
