"""What a formulation needs to weigh its residuals. Arrays have a row for each owned cell."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from qols_fenicsx.domains.domain import Domain, labelled_of
from qols_fenicsx.forms import quadrature_values
from qols_fenicsx.forms.boundary_field import BoundaryField, Part
from qols_fenicsx.forms.compilation import Constant, compile_form
from qols_fenicsx.forms.quadrature_values import is_uniform, side_means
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
    "circulating",
    "constant",
    "smallest",
    "tempered",
    "torsion",
    "unresolved",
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


def unresolved(domain: Domain, field: BoundaryField, rate: Expr, most: float) -> BoundaryField:
    """The field on the outer facets where a rate's mean times the cell's height exceeds `most`."""
    labelled = labelled_of(domain)
    sides = labelled.boundary
    products = side_means(labelled, rate, sides) * heights(labelled).ravel()[sides]
    rest = np.union1d(sides[~(products > most)], np.setdiff1d(field.sides, sides))
    return field.without(BoundaryField(domain.mesh, (Part(rest, rate),)))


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
    # Once φ enters the functional, it must not depend on the preconditioner.
    with closing(Workspace(labelled.comm)) as workspace:
        block = Block(workspace, labelled, labelled.space(("P", 1)), energy, vanishes_on.sides)
        for phi in _responses(block, ufl.TestFunction(block.space) * ufl.dx, (1e-2, 1e-11)):
            means = phi.x.array[block.space.dofmap.list[: len(labelled.names)]].mean(axis=1)
            if not anywhere(labelled.comm, means > 0.7 * at_least):
                break
    return np.fmax(at_least, means)


def circulating(domain: Domain, flow: Expr) -> np.ndarray:
    """Whether a cell lies on closed streamlines, where no function can rise along the flow.

    The function is the piecewise linear one whose slope along the flow is nearest to one. Around
    a closed streamline that slope has the mean zero, however coarse the mesh is.
    """
    labelled = labelled_of(domain)
    if is_uniform(flow):
        return np.zeros(len(labelled.names), dtype=bool)
    means = quadrature_values.cell_means(labelled, flow)
    speeds = np.linalg.norm(means, axis=1, keepdims=True)
    along = means / np.where(speeds > 0, speeds, 1)
    # The small terms only pick one of the functions that differ across the flow.
    weight = labelled.cellwise(along[:, :, None] * along[:, None] + 1e-3 * np.eye(labelled.dim))
    norm = H1Norm(weight, constant(domain, 1e-6 / domain.length_scale**2))
    with closing(Workspace(labelled.comm)) as workspace:
        block, direction = (
            Block(workspace, labelled, labelled.space(("P", 1)), norm),
            labelled.cellwise(along),
        )
        load = ufl.dot(direction, ufl.grad(ufl.TestFunction(block.space))) * ufl.dx
        (distance,) = _responses(block, load, (1e-8,))
    return (cell_means(domain, ufl.dot(direction, ufl.grad(distance))) < 0.5) & (speeds[:, 0] > 0)


def _responses(block: Block, load: ufl.Form, tolerances: Iterable[float]) -> Iterator[fem.Function]:
    """The Riesz lift of a load, solved for to each of these tolerances in turn."""
    workspace, values = block.workspace, block.vector(compile_form(load, 1))
    b, x = workspace.vector(values), workspace.vector(np.zeros(len(values)))
    ksp = workspace.keep(PETSc.KSP().create(workspace.comm))
    ksp.setOptionsPrefix(workspace.prefix)
    ksp.setOperators(block.matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setInitialGuessNonzero(True)
    precondition(ksp, block)
    for rtol in tolerances:
        ksp.setTolerances(rtol=rtol, atol=0, max_it=500)
        ksp.solve(b, x)
        if not np.isfinite(x.norm()):
            raise ConvergenceError("The weights of the norms are not finite: is the energy a norm?")
        yield block.function(x.array_r)
