"""Preconditioners for several fields at once, as PETSc field splits that may nest.

The options of a field start with `<prefix>fieldsplit_<name>_`, however deep it lies.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from petsc4py import PETSc

from qols_fenicsx.petsc import Workspace


@dataclass(frozen=True, eq=False)
class Preconditioned:
    """A positive definite matrix, and the function that gives its solver a preconditioner."""

    matrix: PETSc.Mat
    precondition: Callable[[PETSc.KSP], None]


def side_by_side(
    workspace: Workspace, prefix: str, parts: Mapping[str, Preconditioned]
) -> Preconditioned:
    """The block diagonal of these parts. Parts with one matrix share their preconditioner."""
    rows = [[part.matrix if i == j else None for j in parts] for i, part in parts.items()]
    matrix = workspace.nest(rows) if len(parts) > 1 else rows[0][0]

    def precondition(ksp: PETSc.KSP) -> None:
        pc = workspace.keep(ksp.getPC())
        if len(parts) == 1:
            # PETSc's field split needs two fields.
            pc.setType(PETSc.PC.Type.KSP)
            _fill(workspace, prefix, [pc.getKSP()], parts)
            ksp.setFromOptions()
            return
        _split(workspace, pc, matrix, parts, PETSc.PC.CompositeType.ADDITIVE)
        ksp.setFromOptions()
        pc.setUp()
        if pc.getType() == PETSc.PC.Type.FIELDSPLIT:
            _fill(workspace, prefix, pc.getFieldSplitSubKSP(), parts)

    return Preconditioned(matrix, precondition)


def coupled(
    workspace: Workspace, prefix: str, parts: Mapping[str, Preconditioned], coupling: PETSc.Mat
) -> Preconditioned:
    """The block factorisation of [[A, E], [Eᵀ, S + Eᵀ A⁻¹ E]], for two parts A and S.

    It solves with A, S and A again, and is positive definite whatever the coupling E is.
    """
    first, second = (part.matrix for part in parts.values())
    matrix = workspace.nest([[first, coupling], [workspace.transposed(coupling), second]])

    def precondition(ksp: PETSc.KSP) -> None:
        pc = workspace.keep(ksp.getPC())
        _split(workspace, pc, matrix, parts, PETSc.PC.CompositeType.SCHUR)
        pc.setFieldSplitSchurFactType(PETSc.PC.FieldSplitSchurFactType.FULL)
        ksp.setFromOptions()
        pc.setUp()
        _fill(workspace, prefix, pc.getFieldSplitSubKSP(), parts)

    return Preconditioned(matrix, precondition)


def _split(
    workspace: Workspace, pc: PETSc.PC, matrix: PETSc.Mat, names: Iterable[str], kind: int
) -> None:
    pc.setType(PETSc.PC.Type.FIELDSPLIT)
    pc.setFieldSplitType(kind)
    rows, columns = matrix.getNestISs()
    for index_set in (*rows, *columns):
        workspace.keep(index_set)
    pc.setFieldSplitIS(*zip(names, rows, strict=True))


def _fill(
    workspace: Workspace,
    prefix: str,
    solvers: Iterable[PETSc.KSP],
    parts: Mapping[str, Preconditioned],
) -> None:
    done: dict[int, PETSc.PC] = {}
    for solver, (name, part) in zip(solvers, parts.items(), strict=True):
        workspace.keep(solver)
        solver.setOptionsPrefix(f"{prefix}fieldsplit_{name}_")
        solver.setOperators(part.matrix)
        solver.setType(PETSc.KSP.Type.PREONLY)
        if part.matrix.handle in done:
            solver.setPC(done[part.matrix.handle])
        else:
            part.precondition(solver)
            done[part.matrix.handle] = workspace.keep(solver.getPC())
