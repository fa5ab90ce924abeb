"""The saddle point of a displacement or velocity with its pressure."""

import dataclasses

from petsc4py import PETSc

from qols_fenicsx.la import cholesky
from qols_fenicsx.la.block_system import BlockSystem
from qols_fenicsx.la.conjugate_gradients import pinned
from qols_fenicsx.la.defect_correction import Linear
from qols_fenicsx.la.direct import Direct
from qols_fenicsx.la.field_splits import Preconditioned, side_by_side
from qols_fenicsx.la.iteration import Iteration
from qols_fenicsx.la.preconditioners import part

# This share of the pressures' Gram matrix makes the factorised matrix quasi-definite, so that it
# needs no pivoting. Defect correction takes it out again.
_SHIFT, _SHIFT_WITH_PIVOTING = 1e-9, 1e-13


def taylor_hood(system: BlockSystem, factorise: bool, is_patient: bool) -> Linear:
    """A factorisation, or MINRES under multigrid for u and the mass matrix for the pressure.

    Args:
        system: The system, whose block of u is positive definite.
        factorise: Whether to factorise it with pivoting, whatever its size.
        is_patient: Whether a slow iteration goes on.
    """
    workspace, block, gram = system.workspace, pinned(system, "u"), system.trials["pressure"].matrix
    regular = {("u", "u"): block.matrix}
    if factorise or (cholesky.suits_saddle_point(block) and not workspace.is_tuned("")):
        compliance = workspace.keep(system.entries["pressure", "pressure"].copy())
        compliance.axpy(-(_SHIFT_WITH_PIVOTING if factorise else _SHIFT), gram)
        if not factorise:
            options = cholesky.QUASI_DEFINITE | cholesky.ordering(block)
            workspace.set_defaults(workspace.prefix, options)
        regular["pressure", "pressure"] = compliance
        return Direct(system, regular, "direct" if factorise else "minres")

    def incomplete(ksp: PETSc.KSP) -> None:
        workspace.set_defaults(ksp.getOptionsPrefix(), {"pc_type": "bjacobi", "sub_pc_type": "icc"})
        ksp.setFromOptions()

    parts = {"u": part(block), "pressure": Preconditioned(gram, incomplete)}
    operator = dataclasses.replace(system, entries=system.entries | regular).submatrix(parts, parts)
    norm = side_by_side(workspace, workspace.prefix, parts)
    return Iteration(system, "minres", operator, norm, is_patient)
