"""The preconditioner of a saddle point, composed from those of its blocks."""

import dataclasses
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.field_splits import Preconditioned, coupled, side_by_side
from qols_fenicsx.la.ldlt import factorised
from qols_fenicsx.la.preconditioners import part, use_function
from qols_fenicsx.la.saddle_point import SaddlePoint
from qols_fenicsx.spaces.blocks import Block

# The share of its norm that is added to the first unknown's block of C.
_NORM_SHARE = 0.6


def of_trials(system: SaddlePoint) -> Preconditioned:
    """The preconditioner of C + Bᵀ M⁻¹ B: a block factorisation with the coupling in C.

    The pivot is the first unknown's block of C, plus a share of its norm for what the dual
    residuals add. The norms of the other unknowns stand for their Schur complement.
    """
    workspace, prefix = system.workspace, system.workspace.prefix
    (first, block), *others = system.trials.items()
    rest = {name: part(other) for name, other in others}
    is_coupled = any((first, name) in system.entries for name in rest)
    is_stiff = (
        system.stiff
        and not workspace.is_tuned(f"fieldsplit_{first}_")
        and cholesky.suits_stiff(block)
    )
    pivot = part(block)
    if is_coupled or is_stiff:
        matrix = workspace.scaled(block.matrix, 1 if is_stiff else _NORM_SHARE)
        matrix.axpy(-1, system.entry(first, first))
        adopted = dataclasses.replace(block)
        adopted.adopt(matrix)
        # The pivot's error enters the Schur complement too. On parts, a strong cycle saves a
        # quarter of the iterations.
        pivot = _with_stiff_rows(system, first, matrix) if is_stiff else part(adopted, strong=True)
    if not is_coupled:
        return side_by_side(workspace, prefix, {first: pivot, **rest})
    row = [workspace.scaled(system.entry(first, name), -1) for name in rest]
    if len(rest) > 1:
        rest = {"other-trials": side_by_side(workspace, prefix, rest)}
        row = [workspace.nest([row])]
    return coupled(workspace, prefix, {first: pivot, **rest}, *row)


def of_all(system: SaddlePoint, tests: Sequence[str]) -> Preconditioned:
    """That, beside the preconditioners of the test spaces that were not eliminated."""
    if not tests:
        return of_trials(system)
    blocks = {name: block for name in tests if isinstance(block := system.tests[name], Block)}
    parts = {name: part(block, cholesky.suits_test(block)) for name, block in blocks.items()}
    parts["all-trials"] = of_trials(system)
    return side_by_side(system.workspace, system.workspace.prefix, parts)


def _with_stiff_rows(system: SaddlePoint, name: str, pivot: PETSc.Mat) -> Preconditioned:
    """The exact inverse of the pivot plus what the stiff residuals add to it."""
    workspace, size = system.workspace, system.trials[name].size
    before = sum(system.fields[row].size for row in system.stiff)

    def precondition(ksp: PETSc.KSP) -> None:
        entries = system.entries | {(name, name): workspace.scaled(pivot, -1)}
        whole = dataclasses.replace(system, entries=entries)
        workspace.set_defaults(prefix := f"{ksp.getOptionsPrefix()}stiff_", cholesky.QUASI_DEFINITE)
        solve = factorised(whole, [*system.stiff, name], prefix)
        use_function(
            ksp, workspace, lambda b: -solve(np.pad(b, (before, 0)))[before : before + size]
        )

    return Preconditioned(pivot, precondition)
