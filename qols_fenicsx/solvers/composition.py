"""The preconditioner of a saddle point, composed from those of its blocks."""

import dataclasses
from collections.abc import Sequence

from qols_fenicsx.solvers import cholesky
from qols_fenicsx.solvers.preconditioners import part
from qols_fenicsx.solvers.saddle_point import SaddlePoint
from qols_fenicsx.solvers.splits import Part, coupled, side_by_side
from qols_fenicsx.spaces.blocks import Block

# The share of its norm that is added to the first unknown's block of C.
_NORM_SHARE = 0.6


def of_trials(system: SaddlePoint) -> Part:
    """The preconditioner of C + Bᵀ M⁻¹ B: a block factorisation with the coupling in C.

    The pivot is the first unknown's block of C, plus a share of its norm for what the dual
    residuals add. The norms of the other unknowns stand for their Schur complement.
    """
    workspace, prefix = system.workspace, system.workspace.prefix
    (first, block), *others = system.trials.items()
    if not any((first, name) in system.entries for name, _ in others):
        return side_by_side(workspace, prefix, {n: part(b) for n, b in system.trials.items()})

    matrix = workspace.scaled(block.matrix, _NORM_SHARE)
    matrix.axpy(-1, system.entries[first, first])
    pivot = dataclasses.replace(block)
    pivot.adopt(matrix)
    rest = {name: part(other) for name, other in others}
    row = [workspace.scaled(system.entry(first, name), -1) for name in rest]
    if len(rest) > 1:
        rest = {"other-trials": side_by_side(workspace, prefix, rest)}
        row = [workspace.nest([row])]
    return coupled(workspace, prefix, {first: part(pivot), **rest}, *row)


def of_all(system: SaddlePoint, tests: Sequence[str]) -> Part:
    """That, beside the preconditioners of the test spaces that were not eliminated."""
    if not tests:
        return of_trials(system)
    blocks = {name: block for name in tests if isinstance(block := system.tests[name], Block)}
    parts = {name: part(block, cholesky.suits_test(block)) for name, block in blocks.items()}
    parts["all-trials"] = of_trials(system)
    return side_by_side(system.workspace, system.workspace.prefix, parts)
