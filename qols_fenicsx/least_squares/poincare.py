"""A weight for which Poincaré's inequality holds, whatever the shape and the materials."""

from petsc4py import PETSc

import numpy as np
import ufl

from qols_fenicsx.forms.boundary import BoundaryField
from qols_fenicsx.forms.compiling import compile_form
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import anywhere
from qols_fenicsx.solvers.blocks import Block
from qols_fenicsx.solvers.norms import H1Norm
from qols_fenicsx.solvers.petsc import Workspace
from qols_fenicsx.solvers.preconditioners import precondition


def at_least_torsion(
    labelled: LabelledMesh, energy: H1Norm, clamped: BoundaryField, floor: np.ndarray
) -> np.ndarray:
    """On each owned cell, the larger of `floor` and the torsion function φ of an energy.

    φ is the response to a unit source: energy(φ, v) = ∫ v. Since it is a positive supersolution,
    ∫ v²/φ ≤ energy(v, v) for every v that vanishes where the domain is clamped.
    """
    workspace = Workspace(labelled.comm)
    try:
        space = labelled.space(("P", 1))
        block = Block(workspace, labelled, space, energy, clamped.facets)
        form = compile_form(ufl.TestFunction(space) * ufl.dx, 1)
        load = block.vector(form)
        b, x = workspace.vector(load), workspace.vector(np.zeros(len(load)))

        ksp = workspace.keep(PETSc.KSP().create(labelled.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(block.matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(True)
        precondition(ksp, block)
        # A rough solve mostly shows that the floor wins. Otherwise φ enters the functional, and
        # must not depend on the preconditioner.
        for rtol in (1e-2, 1e-11):
            ksp.setTolerances(rtol=rtol, atol=0, max_it=500)
            ksp.solve(b, x)
            torsion = block.function(x.array_r)
            means = torsion.x.array[space.dofmap.list[: len(floor)]].mean(axis=1)
            if not anywhere(labelled.comm, means > 0.7 * floor):
                break
        return np.fmax(floor, means)
    finally:
        workspace.close()
