"""What a formulation needs to weigh its residuals. Arrays have a row for each owned cell."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.forms.boundary_field import BoundaryField
from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.geometry.domain import Domain, labelled_of
from qols_fenicsx.la.preconditioners import precondition
from qols_fenicsx.la.saddle_point import ConvergenceError
from qols_fenicsx.mesh.aspect_ratios import heights
from qols_fenicsx.mesh.labelled import cell_points, measures
from qols_fenicsx.parallel import anywhere, largest, total
from qols_fenicsx.petsc import Workspace
from qols_fenicsx.spaces import norms
from qols_fenicsx.spaces.blocks import Block
from qols_fenicsx.spaces.norms import H1Norm, HdivNorm

__all__ = [
    "cell_means",
    "cell_sizes",
    "cellwise",
    "constant",
    "smallest",
    "tempered",
    "torsion",
    "width",
]


def constant(domain: Domain, value: float) -> fem.Constant:
    """A number as a Constant, so that another value compiles nothing."""
    return Constant(domain.mesh, np.float64(value))


def cell_means(domain: Domain, weight: float | Expr) -> np.ndarray:
    """The mean of a scalar on each cell; for a matrix, that of its eigenvalues."""
    return norms.scalar_weights(labelled_of(domain), weight)


def cell_sizes(domain: Domain) -> np.ndarray:
    """The least height of each cell."""
    return heights(labelled_of(domain)).min(axis=1)


def cellwise(domain: Domain, values: np.ndarray) -> fem.Function:
    """The piecewise constant Function with these values."""
    return labelled_of(domain).cellwise(values)


def smallest(domain: Domain, values: np.ndarray) -> float:
    """The least value on any rank."""
    return -largest(domain.mesh.comm, -values)


def width(domain: Domain) -> float:
    """Twice the volume over the surface: the thickness of a plate, or the width of a channel."""
    labelled = labelled_of(domain)
    volume = total(labelled.comm, measures(cell_points(labelled.mesh)))
    return 2 * volume / total(labelled.comm, measures(labelled.side_points(labelled.boundary)))


def tempered(domain: Domain, norm: HdivNorm) -> HdivNorm:
    """The norm with its factor for tiny cells worked into `divergence`, for use in a residual."""
    return norms.tempered(labelled_of(domain), norm)


def torsion(
    domain: Domain, energy: H1Norm, vanishes_on: BoundaryField, at_least: np.ndarray | float = 0
) -> np.ndarray:
    """The cell means of the torsion function φ of an energy, in piecewise linears.

    φ is the response to a unit source: energy(φ, v) = ∫ v. Since it is a positive supersolution,
    ∫ v²/φ ≤ energy(v, v), whatever the shape and the materials.

    Args:
        domain: The domain.
        energy: The energy, which must be a norm.
        vanishes_on: A field on the part of the boundary where φ and v are zero.
        at_least: A floor for the result. Where it wins everywhere, a rough solve is enough.
    """
    labelled = labelled_of(domain)
    workspace = Workspace(labelled.comm)
    try:
        space = labelled.space(("P", 1))
        block = Block(workspace, labelled, space, energy, vanishes_on.sides)
        load = block.vector(compile_form(ufl.TestFunction(space) * ufl.dx, 1))
        b, x = workspace.vector(load), workspace.vector(np.zeros(len(load)))

        ksp = workspace.keep(PETSc.KSP().create(labelled.comm))
        ksp.setOptionsPrefix(workspace.prefix)
        ksp.setOperators(block.matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(True)
        precondition(ksp, block)
        # Once φ enters the functional, it must not depend on the preconditioner.
        for rtol in (1e-2, 1e-11):
            ksp.setTolerances(rtol=rtol, atol=0, max_it=500)
            ksp.solve(b, x)
            if not np.isfinite(x.norm()):
                raise ConvergenceError("The torsion function is not finite: is the energy a norm?")
            values = block.function(x.array_r).x.array
            means = values[space.dofmap.list[: len(labelled.names)]].mean(axis=1)
            if not anywhere(labelled.comm, means > 0.7 * at_least):
                break
        return np.fmax(at_least, means)
    finally:
        workspace.close()
