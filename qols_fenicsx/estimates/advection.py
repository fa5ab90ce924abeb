"""What strong advection adds to an estimate: layers and eddies, which two degrees miss alike."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from qols_fenicsx import weights
from qols_fenicsx.domains.domain import labelled_of
from qols_fenicsx.engine.record import Result
from qols_fenicsx.forms.quadrature_values import cell_means, on_sides
from qols_fenicsx.formulations.elliptic import resolvable
from qols_fenicsx.mesh.labelled import LabelledMesh
from qols_fenicsx.parallel import largest, total
from qols_fenicsx.problems.elliptic import EllipticProblem
from qols_fenicsx.problems.elliptic_forms import equation_of
from qols_fenicsx.results import Quantity, blended, shares
from qols_fenicsx.spaces.norms import H1Norm

LAYER = "the mesh does not resolve a boundary layer of the flow"
# A layer lower than this share of u is the solver's noise.
_NOISE = 1e-7


def transport_norm(problem: EllipticProblem) -> H1Norm:
    """The norm whose errors pollute a goal: the energy without a flow, and L2 in a strong one."""
    domain, b, c = problem.domain, problem.advection, problem.reaction
    rate = np.sqrt(weights.cell_means(domain, ufl.dot(b, b))) / domain.length_scale
    peclet = rate * domain.length_scale**2 / weights.cell_means(domain, problem.diffusion)
    value = rate + np.abs(weights.cell_means(domain, 0 if c is None else c))
    gradient = weights.cellwise(domain, 1 / (1 + peclet)) * problem.diffusion
    return H1Norm(gradient, weights.cellwise(domain, value))


def with_circulation(
    found: Quantity, problem: EllipticProblem, solved: Result, is_value: bool
) -> Quantity:
    """An estimate that counts what circulating cells may hide. Other goals than u take its share.

    Only diffusion shapes u across closed streamlines. Cells that are too coarse to show it flatten
    u at any degree, but their residuals are then large beside the diffusion.
    """
    domain, b, labelled = problem.domain, problem.advection, labelled_of(problem.domain)
    a = weights.cell_means(domain, problem.diffusion)
    is_coarse = np.sqrt(weights.cell_means(domain, ufl.dot(b, b))) * weights.cell_sizes(domain) > a
    energies = weights.cell_means(domain, solved.indicators) ** 2
    squares = energies * (is_coarse & weights.circulating(domain, b)) / a
    hidden = np.sqrt(total(labelled.comm, squares) / domain.length_scale ** (labelled.dim - 2))
    size = largest(labelled.comm, np.abs(solved.fields["u"].x.array))
    if hidden <= _NOISE * size:
        return found
    return _widened(
        found, labelled, hidden * (1 if is_value else abs(found.value) / (size or 1)), squares
    )


def _widened(found: Quantity, labelled: LabelledMesh, extra: float, parts: np.ndarray) -> Quantity:
    """A bar with one more term, which the cells share in these proportions."""
    own = cell_means(labelled, found.indicators) ** 2 / (found.error or 1)
    error, local = found.error + extra, own + extra * parts / total(labelled.comm, parts)
    return replace(found, error=error, indicators=shares(labelled, error, local))


def with_layers(
    found: Quantity,
    problem: EllipticProblem,
    degree: int,
    solutions: Sequence[fem.Function],
    x: Sequence[float] | None,
    is_value: bool,
) -> Quantity:
    """An estimate that counts the layers, or that is unresolved if they may matter.

    Args:
        found: The estimate without them.
        problem: The problem.
        degree: The degree of its solution.
        solutions: That u, and the one of a degree more.
        x: The point, if the goal is at one.
        is_value: Whether the goal is u there, to which a layer adds at most its height.
    """
    labelled = labelled_of(problem.domain)
    given, enriched = (_heights(problem, degree, u, x) for u in solutions)
    height = max(largest(labelled.comm, enriched), 0)
    if height <= _NOISE * largest(labelled.comm, np.abs(solutions[0].x.array)):
        return found
    if is_value:
        return _widened(
            found, labelled, labelled.dim * height, enriched
        )  # They add up in a corner.
    if height < largest(labelled.comm, given) / 2:
        return found  # A mismatch that falls with the degree is an ordinary error.
    indicators = blended(found.error or 1, found.indicators, shares(labelled, 1, enriched**2))
    return replace(found, indicators=indicators, reason=LAYER, resolved=False)


def _heights(
    problem: EllipticProblem, degree: int, u: fem.Function, x: Sequence[float] | None
) -> np.ndarray:
    """For each owned cell, the height of the layer that u misses there; or what is left at x."""
    eq, labelled = equation_of(problem), labelled_of(problem.domain)
    heights, normal = np.zeros(len(labelled.names)), ufl.FacetNormal(labelled.mesh)
    for sides, condition, _ in weights.unresolved(
        eq.domain, eq.conditions, eq.layer_rate, resolvable(degree)
    ).parts:
        terms = eq.layer_height(condition, u, eq.flux(u)), eq.layer_rate, *normal
        values = on_sides(labelled, ufl.as_vector(terms), sides, 2 * degree + 2)
        height = np.abs(values[..., 0]).max(axis=1)
        if x is not None:
            corners = labelled.side_points(sides)[..., : labelled.dim] - x[: labelled.dim]
            across = np.abs(np.einsum("nvi,npi->nvp", corners, values[..., 2:])).min(axis=(1, 2))
            centres = corners.mean(axis=1)
            radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
            distances = np.maximum(across, np.linalg.norm(centres, axis=1) - radii)
            height = height * np.exp(-values[..., 1].min(axis=1) * distances)
        np.maximum.at(heights, labelled.cells_of(sides), height)
    return heights
